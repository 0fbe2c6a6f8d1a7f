//! Where on the bus each key was last invalidated, for judging the stamps of the shared tier.
//!
//! Both tables forget the oldest first. So a stamp is refused wrongly only if about as many keys or prefixes have been
//! invalidated since as the table holds, and is never accepted wrongly.

use std::collections::VecDeque;

use fenceline_schemas::Position;

use super::{echoes::Echoes, prefix_times::PrefixTimes, recent::Recent};
use crate::{hash::KeyHasher, time::Moment};

/// With this many, a set of offsets is one cache line.
const WAYS: usize = 7;
/// A lease that is older than this many bus records gives no stamp.
const MAX_TIMELINE: usize = 32 << 10;

/// Offsets in its tables count from its start.
pub struct History {
    /// `None` while the bus is not being read.
    start: Option<Position>,
    keys: Recent<u32, WAYS>,
    prefixes: PrefixTimes<u32, WAYS>,
    /// When each recent offset had been applied, oldest first.
    timeline: VecDeque<(Moment, u64)>,
    pub echoes: Echoes,
}

impl History {
    pub fn new(bytes: usize, hasher: KeyHasher) -> History {
        History {
            start: None,
            keys: Recent::new(bytes / 3 * 2),
            prefixes: PrefixTimes::new(bytes / 3, hasher),
            timeline: VecDeque::new(),
            echoes: Echoes::new(),
        }
    }

    /// Clears the history, which then knows nothing before `start`.
    pub fn restart(&mut self, start: Option<Position>, at: Moment) {
        self.keys.clear();
        self.prefixes.clear();
        self.start = start;
        self.timeline = start.map(|start| (at, start.offset)).into_iter().collect();
    }

    pub fn prefetch(&self, hashes: &[u64]) {
        hashes.iter().for_each(|&hash| self.keys.prefetch(hash));
    }

    fn offset_of(&self, position: Position) -> Option<u32> {
        Some(u32::try_from(position.offset - self.start?.offset).unwrap_or(u32::MAX))
    }

    pub fn note_key(&mut self, hash: u64, position: Position) {
        self.offset_of(position).into_iter().for_each(|offset| _ = self.keys.note(hash, offset));
    }

    pub fn note_prefix(&mut self, prefix: &[u8], position: Position) {
        self.offset_of(position).into_iter().for_each(|offset| _ = self.prefixes.note(prefix, offset));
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
        let reach = if self.keys.exact(hash).is_some() { 0 } else { self.keys.at_most(hash) };
        self.start.map(|start| Position { offset: start.offset + u64::from(reach), ..start })
    }

    /// The key's last known invalidation. One by this pod that has no position yet counts as later than every stamp.
    pub fn last_invalidation(&self, key: &[u8], hash: u64) -> Option<Position> {
        let start = self.start?;
        let on_bus = self.keys.exact(hash).unwrap_or(0).max(self.prefixes.last(key, 0));
        let on_bus = if on_bus > 0 { start.offset + u64::from(on_bus) } else { 0 };
        let last = on_bus.max(self.echoes.awaited_at(key, hash, start.bus));
        (last > 0).then_some(Position { offset: last, ..start })
    }
}
