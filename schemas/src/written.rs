//! The requests and replies between a sidecar and the shared tier for a value that an application writes.
//! `fenceline-tier`'s `written` module has the stored format.

use std::time::Duration;

use crate::{
    position::Position,
    stamp::{Basis, TierEntry},
};

/// A write that an application asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Edit {
    Set(Vec<u8>),
    /// Sets the value only if the key has none.
    Add(Vec<u8>),
    /// Adds to a counter. A missing counter starts from zero, unless it `must_exist`.
    Count {
        by: i64,
        must_exist: bool,
    },
    /// Changes only the TTL.
    Touch,
    Remove,
}

impl Edit {
    pub fn value(&self) -> Option<&[u8]> {
        if let Edit::Set(value) | Edit::Add(value) = self { Some(value) } else { None }
    }

    /// Whether the result is derived from the existing value.
    pub fn keeps_value(&self) -> bool {
        matches!(self, Edit::Count { .. } | Edit::Touch)
    }
}

/// The database read that a written value came from. The times are on the writer's wall clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReadStamp {
    pub basis: Basis,
    pub read_ms: i64,
    /// No touch or count extends the value beyond this time.
    pub latest_ms: i64,
}

/// The pod's cached entry, which an edit starts from if the tier has no value.
#[derive(Debug, Clone)]
pub struct CachedValue {
    pub value: Vec<u8>,
    pub ttl: Option<Duration>,
}

/// The core's decisions about one edit, which the tier carries out in one step.
#[derive(Debug, Clone)]
pub struct EditPlan {
    pub ttl: Option<Duration>,
    /// A stored value with an older stamp is treated as absent. `None` accepts every stamp. Without `has_rule`, a lock
    /// or a counter is accepted whatever its stamp.
    pub min_position: Option<Position>,
    /// Whether a rule may invalidate the key.
    pub has_rule: bool,
    /// A `Set` stores its value like a counter.
    pub is_kept: bool,
    /// A stored value with a `ReadStamp` from before this time is treated as absent.
    pub oldest_read_ms: i64,
    pub base: Option<CachedValue>,
    /// The read behind the edit's value if the edit has one, or else behind `base`. `None` if that value came from the
    /// application and not from a read.
    pub reading: Option<ReadStamp>,
    /// How far the pod had applied the bus when it decided this.
    pub position: Option<Position>,
    pub unix_ms: i64,
}

/// A written value as the tier returns it.
pub struct WrittenValue {
    pub entry: TierEntry,
    /// Whether the value is a lock or a counter, of which no pod keeps a copy.
    pub is_lock_or_counter: bool,
}
