//! The entries' copies in the map. The table reports every removal and change here, so no copy outlives its entry.

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use fenceline_config::Mode;
use fenceline_map::{Age, Writer};
use fenceline_schemas::stamp::Basis;

use super::{Entry, Flags};
use crate::time::Moment;

/// With this many load times left, XFetch's chance is below one in a million.
pub const EARLY_REFRESH_REACH: f64 = 14.0;

/// The memory that a map lives in.
pub type MapMemory = Arc<dyn AsRef<[AtomicU64]> + Send + Sync>;

/// The settings of a namespace that decide about its entries' copies.
pub struct CopyRules {
    pub mode: Mode,
    pub early_refresh: f64,
    /// How much older than its lease a doubted value may be.
    pub allowance: Duration,
}

pub struct Copies {
    pub writer: Writer<MapMemory>,
    /// By namespace.
    pub rules: Vec<CopyRules>,
}

impl Copies {
    /// When the entry's copy ends: with the entry, or as soon as a reader may be chosen to refresh it.
    pub fn until(&self, entry: &Entry) -> Moment {
        if entry.flags & (Flags::RENEWABLE | Flags::FENCED | Flags::LEASED_EARLY) != Flags::RENEWABLE {
            return entry.expires;
        }
        let early_refresh = self.rules[usize::from(entry.namespace)].early_refresh;
        let reach = entry.load_time.seconds() * early_refresh * EARLY_REFRESH_REACH;
        entry.expires.back(Duration::try_from_secs_f64(reach).unwrap_or(Duration::MAX))
    }

    /// How a reader of the copy finds the age that `Cache::hit_in_scope` would give. `None` if the namespace's hits have
    /// no trace.
    pub fn age(&self, entry: &Entry) -> Option<Age> {
        let rules = &self.rules[usize::from(entry.namespace)];
        let (read_at, is_dated) = (entry.read_at(), !entry.flags.contains(Flags::UNDATED));
        match rules.mode {
            Mode::Immutable | Mode::Shared => None,
            Mode::Unbounded => Some(Age::Since(Moment::FOREVER.0)),
            Mode::Fenced | Mode::Strong => Some(match entry.basis() {
                Basis::Proved if is_dated => Age::SinceLater(read_at.0),
                Basis::Proved | Basis::Written => Age::SinceLater(Moment::NEVER.0),
                Basis::Unproved | Basis::Doubted if is_dated => Age::Since(read_at.0),
                Basis::Unproved => Age::SinceEarlier(read_at.0),
                Basis::Doubted => Age::SinceEarlier(read_at.back(rules.allowance).0),
            }),
        }
    }

    /// Updates the copy after a change of its entry.
    pub fn follow(&mut self, key: &[u8], before: &Entry, entry: &Entry) {
        let is_invalidated = (entry.flags - before.flags).contains(Flags::FENCED);
        self.writer.set_until(key, self.until(entry).0, is_invalidated);
    }
}
