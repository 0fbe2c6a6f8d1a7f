//! The entries' copies in the map. The table tells this of every removal and every change, so none outlives its entry.

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use fenceline_map::Writer;

use super::{Entry, Flags};
use crate::time::Moment;

/// With this many load times left, XFetch's chance is below one in a million.
pub const EARLY_REFRESH_REACH: f64 = 14.0;

pub type MapMemory = Arc<dyn AsRef<[AtomicU64]> + Send + Sync>;

pub struct Copies {
    pub writer: Writer<MapMemory>,
    /// By namespace.
    pub early_refresh: Vec<f64>,
}

impl Copies {
    /// A copy ends with its entry, or from when a reader may be chosen to refresh that.
    pub fn until(&self, entry: &Entry) -> Moment {
        if entry.flags & (Flags::RENEWABLE | Flags::FENCED | Flags::LEASED_EARLY) != Flags::RENEWABLE {
            return entry.expires;
        }
        let reach = entry.load_time.seconds() * self.early_refresh[usize::from(entry.namespace)] * EARLY_REFRESH_REACH;
        entry.expires.back(Duration::try_from_secs_f64(reach).unwrap_or(Duration::MAX))
    }

    pub fn follow(&mut self, key: &[u8], before: &Entry, entry: &Entry) {
        let is_invalidated = (entry.flags - before.flags).contains(Flags::FENCED);
        self.writer.set_until(key, self.until(entry).0, is_invalidated);
    }
}
