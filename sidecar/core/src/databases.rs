//! Which Redis databases have been used, so that an invalidation can reach a key's entry in each of them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A bit for each Redis database other than 0 that has been used.
#[derive(Default)]
pub struct Databases(AtomicU64);

impl Databases {
    /// Call before a key with this database's tag is stored or tracked.
    pub fn mark_used(&self, database: u8) {
        if database != 0 {
            self.0.fetch_or(1 << database, SeqCst);
        }
    }

    /// Whether any database other than 0 has been used.
    pub fn any_used(&self) -> bool {
        self.used() != 0
    }

    pub(crate) fn used(&self) -> u64 {
        self.0.load(SeqCst)
    }
}
