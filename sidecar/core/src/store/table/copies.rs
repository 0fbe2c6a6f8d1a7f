//! The entries' copies in the map. The table reports every removal and change here, so no copy outlives its entry.

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use fenceline_map::Writer;

use super::{Entry, Flags};
use crate::time::Moment;

/// With this many load times left, XFetch's chance is below one in a million.
pub const EARLY_REFRESH_REACH: f64 = 14.0;

/// The memory that a map lives in.
pub type MapMemory = Arc<dyn AsRef<[AtomicU64]> + Send + Sync>;

pub struct Copies {
    pub writer: Writer<MapMemory>,
    /// By namespace.
    pub early_refresh: Vec<f64>,
}

impl Copies {
    /// When the entry's copy ends: with the entry, or as soon as a reader may be chosen to refresh it.
    pub fn until(&self, entry: &Entry) -> Moment {
        if entry.flags & (Flags::RENEWABLE | Flags::FENCED | Flags::LEASED_EARLY) != Flags::RENEWABLE {
            return entry.expires;
        }
        let reach = entry.load_time.seconds() * self.early_refresh[usize::from(entry.namespace)] * EARLY_REFRESH_REACH;
        entry.expires.back(Duration::try_from_secs_f64(reach).unwrap_or(Duration::MAX))
    }

    /// Updates the copy after a change of its entry.
    pub fn follow(&mut self, key: &[u8], before: &Entry, entry: &Entry) {
        let is_invalidated = (entry.flags - before.flags).contains(Flags::FENCED);
        self.writer.set_until(key, self.until(entry).0, is_invalidated);
    }
}
