//! Where on the bus each key was last invalidated, for judging the stamps of the shared tier.
//!
//! A set remembers its last few keys exactly, and of the rest only the newest offset. So a stamp is refused
//! wrongly only if more keys of its set than that have been invalidated since, and is never accepted wrongly.

use std::collections::VecDeque;

use fenceline_schemas::{Invalidation, Position};

use super::{Prefixes, echoes::Echoes};
use crate::{counts::Counter, hash::bucket_of, prefetch::prefetch, time::Moment};

const WAYS: usize = 7;
/// A lease that is older than this many bus records gives no stamp.
const MAX_TIMELINE: usize = 32 << 10;

/// One cache line of the set-associative table. Offsets count from the history's start.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Set {
    /// The newest offset among the keys that this set has dropped.
    forgotten: u32,
    /// Part of a key's hash, and its offset.
    keys: [(u32, u32); WAYS],
}

pub struct History {
    /// `None` while the bus is not being read.
    start: Option<Position>,
    sets: Vec<Set>,
    /// Stores bus offsets in the time fields of `Prefixes`.
    prefixes: Prefixes,
    /// When each recent offset had been applied, oldest first.
    timeline: VecDeque<(Moment, u64)>,
    pub echoes: Echoes,
}

impl History {
    pub fn new(bytes: usize, prefix_overflows: Counter) -> History {
        History {
            start: None,
            sets: vec![Set::default(); (bytes / 8 * 7 / size_of::<Set>()).max(1)],
            prefixes: Prefixes::new(bytes / 8, prefix_overflows),
            timeline: VecDeque::new(),
            echoes: Echoes::new(),
        }
    }

    /// Clears the history, which then knows nothing before `start`.
    pub fn restart(&mut self, start: Option<Position>, at: Moment) {
        self.sets.fill(Set::default());
        self.prefixes.forget(Moment::FOREVER, Moment::FOREVER);
        self.start = start;
        self.timeline = start.map(|start| (at, start.offset)).into_iter().collect();
    }

    pub fn prefetch(&self, hashes: &[u64]) {
        hashes.iter().for_each(|&hash| prefetch(&self.sets[bucket_of(hash, self.sets.len())]));
    }

    pub fn note(&mut self, invalidation: &Invalidation, hash: u64, position: Position) {
        let Some(start) = self.start else { return };
        if let Invalidation::Prefix { prefix } = invalidation {
            return self.prefixes.insert(prefix, Moment(position.offset), Moment::NEVER);
        }
        let place = bucket_of(hash, self.sets.len());
        let (set, offset) = (&mut self.sets[place], u32::try_from(position.offset - start.offset).unwrap_or(u32::MAX));
        let way = set.keys.iter_mut().min_by_key(|&&mut (key, at)| (key != hash as u32, at)).expect("a set has ways");
        let (key, at) = std::mem::replace(way, (hash as u32, offset));
        if key != hash as u32 {
            set.forgotten = set.forgotten.max(at);
        }
    }

    /// Records that everything up to `position` had been noted at `at`. The timeline is dropped before `horizon`.
    pub fn reach(&mut self, position: Position, at: Moment, horizon: Moment) {
        if self.start.is_none_or(|start| position.offset - start.offset >= u32::MAX.into()) {
            return self.restart(Some(position), at);
        }
        self.timeline.push_back((at, position.offset));
        while self.timeline.len() > MAX_TIMELINE || self.timeline.get(1).is_some_and(|&(at, _)| at < horizon) {
            self.timeline.pop_front();
        }
        self.echoes.reach(position);
    }

    /// How far the bus had been applied before that moment.
    pub fn position_at(&self, moment: Moment) -> Option<Position> {
        let index = self.timeline.partition_point(|&(at, _)| at < moment).checked_sub(1)?;
        Some(Position { offset: self.timeline[index].1, ..self.start? })
    }

    /// The position from which the key's invalidations are all known. An older stamp cannot be validated.
    pub fn complete_from(&self, hash: u64) -> Option<Position> {
        let reach = if self.exact(hash).is_some() { 0 } else { self.sets[bucket_of(hash, self.sets.len())].forgotten };
        self.start.map(|start| Position { offset: start.offset + u64::from(reach), ..start })
    }

    /// The key's last known invalidation. One by this pod that has no position yet counts as later than every stamp.
    pub fn last_invalidation(&self, key: &[u8], hash: u64) -> Option<Position> {
        let start = self.start?;
        let exact = self.exact(hash).map_or(0, |at| start.offset + u64::from(at));
        let unechoed = self.echoes.awaited_at(key, hash, start.bus);
        let last = exact.max(self.prefixes.invalidated(key, Moment::NEVER, Moment::NEVER).last.0).max(unechoed);
        (last > 0).then_some(Position { offset: last, ..start })
    }

    fn exact(&self, hash: u64) -> Option<u32> {
        let keys = &self.sets[bucket_of(hash, self.sets.len())].keys;
        keys.iter().find(|&&(key, at)| key == hash as u32 && at > 0).map(|&(_, at)| at)
    }
}
