//! Prefix invalidations. Adding one touches no entry: reads consult this table until a sweep has removed the entries
//! under the prefix. When the table is full its prefixes are cut shorter, so they match more keys.

use std::collections::BTreeSet;

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::{
    counts::Counter,
    time::{AtomicMoment, Moment},
};

/// What a prefix costs beyond its bytes, with the hash table at its emptiest.
const OVERHEAD_BYTES: usize = 128;

/// The invalidations of one prefix, or of one key that entries depend on.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    at: Moment,
    /// When this sidecar's jitter slot for `at` comes.
    due: Moment,
    /// The invalidation before `at`. It counts as due, so that a new one never revives an entry.
    earlier: Moment,
}

impl Mark {
    pub fn new(at: Moment, due: Moment) -> Mark {
        Mark { at, due, earlier: Moment::NEVER }
    }

    #[inline]
    pub fn invalidated(self, now: Moment) -> InvalidationTimes {
        InvalidationTimes { last: self.at, evicted: if now >= self.due { self.at } else { self.earlier } }
    }

    pub fn merge(self, other: Mark) -> Mark {
        let (old, new) = if self.at < other.at { (self, other) } else { (other, self) };
        Mark { earlier: new.earlier.max(old.at), ..new }
    }
}

/// When a key was invalidated by way of its prefixes or dependencies.
#[derive(Debug, Clone, Copy, Default)]
pub struct InvalidationTimes {
    /// The last such invalidation.
    pub last: Moment,
    /// The last such invalidation whose eviction is due.
    pub evicted: Moment,
}

impl InvalidationTimes {
    #[inline]
    pub fn and(self, other: InvalidationTimes) -> InvalidationTimes {
        InvalidationTimes { last: self.last.max(other.last), evicted: self.evicted.max(other.evicted) }
    }
}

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

    /// The invalidations of the key's prefixes. It may leave out those from before `since`.
    pub fn invalidated(&self, key: &[u8], since: Moment, now: Moment) -> InvalidationTimes {
        if self.latest.get() < since {
            InvalidationTimes::default()
        } else {
            self.invalidated_among([key].into_iter(), now)
        }
    }

    /// The latest invalidations of any prefix of any of the keys.
    pub fn invalidated_among<'a>(&self, keys: impl Iterator<Item = &'a [u8]>, now: Moment) -> InvalidationTimes {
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

    /// Drops the marks that no longer matter. The caller has removed the entries under the prefixes up to `applied`,
    /// and no fill from before `horizon` can still come.
    pub fn forget(&self, applied: Moment, horizon: Moment) {
        let (mut table, matters) = (self.table.write(), |mark: &Mark| mark.at > applied || mark.due >= horizon);
        if !table.marks.values().all(matters) {
            table.rebuild(usize::MAX, matters);
        }
    }

    pub fn len(&self) -> usize {
        self.table.read().marks.len()
    }
}
