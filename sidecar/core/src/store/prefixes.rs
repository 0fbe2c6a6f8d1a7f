//! The prefixes that have been invalidated and not yet swept. Adding one touches no entry: reads consult this table
//! until a sweep has removed the entries under the prefix. If it fills up all the same, its prefixes are cut shorter, so
//! they match more keys.

use std::collections::BTreeSet;

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::{
    counts::Counter,
    fences::{InvalidationTimes, Mark},
    time::{AtomicMoment, Moment},
};

/// What a prefix costs beyond its bytes, with the hash table at its emptiest.
const OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
struct Table {
    marks: HashMap<Box<[u8]>, Mark>,
    lengths: BTreeSet<usize>,
    bytes: usize,
}

impl Table {
    fn insert(&mut self, prefix: &[u8], mark: Mark) {
        if let Some(old) = self.marks.get_mut(prefix) {
            *old = old.merge(mark);
        } else {
            self.marks.insert(prefix.into(), mark);
            self.lengths.insert(prefix.len());
            self.bytes += prefix.len() + OVERHEAD_BYTES;
        }
    }

    fn rebuild(&mut self, longest: usize, keep: impl Fn(&Mark) -> bool) {
        for (prefix, mark) in std::mem::take(self).marks.into_iter().filter(|(_, mark)| keep(mark)) {
            self.insert(&prefix[..prefix.len().min(longest)], mark);
        }
    }
}

pub struct Prefixes {
    table: RwLock<Table>,
    /// No mark is later than this, so entries stored since need no look-up.
    latest: AtomicMoment,
    max_bytes: usize,
    overflows: Counter,
}

impl Prefixes {
    pub fn new(max_bytes: usize, overflows: Counter) -> Prefixes {
        Prefixes { table: RwLock::default(), latest: AtomicMoment::default(), max_bytes, overflows }
    }

    pub fn insert(&self, prefix: &[u8], at: Moment, due: Moment) {
        let mut table = self.table.write();
        table.insert(prefix, Mark::new(at, due));
        self.latest.raise(at);
        if table.bytes > self.max_bytes {
            self.overflows.inc();
            while let Some(&longest @ 1..) = table.lengths.last()
                && table.bytes > self.max_bytes / 2
            {
                table.rebuild(longest - longest.div_ceil(8), |_| true);
            }
        }
    }

    /// The latest invalidations of any prefix of any of the keys.
    pub fn invalidated<'a>(&self, keys: impl Iterator<Item = &'a [u8]>, now: Moment) -> InvalidationTimes {
        let (table, mut invalidated) = (self.table.read(), InvalidationTimes::default());
        for key in keys {
            for mark in table.lengths.range(..=key.len()).filter_map(|&length| table.marks.get(&key[..length])) {
                invalidated = invalidated.and(mark.invalidated(now));
            }
        }
        invalidated
    }

    pub fn latest(&self) -> Moment {
        self.latest.get()
    }

    /// Whether it is time for a sweep, before the table fills up.
    pub fn is_crowded(&self) -> bool {
        self.table.read().bytes > self.max_bytes / 2
    }

    /// Brings every eviction forward to `now`, so that the next sweep leaves no mark behind.
    pub fn hasten(&self, now: Moment) {
        self.table.write().marks.values_mut().for_each(|mark| mark.due = mark.due.min(now));
    }

    /// Drops the marks that no longer matter. The caller has swept at `now`, after the prefixes up to `applied` came.
    pub fn forget(&self, applied: Moment, now: Moment) {
        let (mut table, matters) = (self.table.write(), |mark: &Mark| mark.at > applied || mark.due > now);
        if !table.marks.values().all(matters) {
            table.rebuild(usize::MAX, matters);
        }
    }

    pub fn len(&self) -> usize {
        self.table.read().marks.len()
    }
}
