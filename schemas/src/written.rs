//! What a sidecar and the shared tier say to each other about a value that an application writes.
//! `fenceline-tier`'s `written` module has the stored format.

use std::time::Duration;

use crate::{
    Position,
    stamp::{Basis, Stamped},
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Edit {
    Set(Vec<u8>),
    /// Only if there is none.
    Add(Vec<u8>),
    /// Starts from zero if there is none, unless it `must_exist`.
    Count {
        by: i64,
        must_exist: bool,
    },
    /// Gives it another TTL.
    Touch,
    Remove,
}

impl Edit {
    pub fn value(&self) -> Option<&[u8]> {
        if let Edit::Set(value) | Edit::Add(value) = self { Some(value) } else { None }
    }

    /// Whether its result is made from the value that was there.
    pub fn keeps_value(&self) -> bool {
        matches!(self, Edit::Count { .. } | Edit::Touch)
    }
}

/// What a value keeps of the database read that it came from. The times are on the writer's wall clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    pub basis: Basis,
    pub read_ms: i64,
    /// No touch or count makes the value last beyond this.
    pub latest_ms: i64,
}

/// The pod's entry, which stands for the value if the tier has none.
#[derive(Debug, Clone)]
pub struct Base {
    pub value: Vec<u8>,
    pub ttl: Option<Duration>,
}

/// The core's decisions about one edit, which the tier carries out in one step.
#[derive(Debug, Clone)]
pub struct Terms {
    pub ttl: Option<Duration>,
    /// The oldest stamp that counts, if any is too old. Without `has_rule`, a lock or a counter counts whatever its stamp.
    pub floor: Option<Position>,
    pub has_rule: bool,
    /// A value with a `Reading` from before this no longer counts.
    pub oldest_read_ms: i64,
    pub base: Option<Base>,
    /// Of the edit's own value if it has one, or else of `base`. Absent if that is the application's own word.
    pub reading: Option<Reading>,
    /// How far the pod had applied the bus when it decided this.
    pub position: Option<Position>,
    pub unix_ms: i64,
}

pub struct Written {
    pub entry: Stamped,
    /// It is a lock or a counter, of which no pod keeps a copy.
    pub is_firm: bool,
}
