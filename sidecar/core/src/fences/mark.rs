//! The times by which a read tells whether a prefix or a dependency has ended an entry.

use crate::time::Moment;

/// The invalidations of one prefix, or of one key that entries depend on.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    pub at: Moment,
    /// When this sidecar's jitter slot for `at` comes.
    pub due: Moment,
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
