//! Counters that the sidecar exports as metrics.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// A counter that its clones share.
#[derive(Debug, Clone, Default)]
pub struct Counter(Arc<AtomicU64>);

impl Counter {
    pub(crate) fn inc(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What the tables have counted since the start. An overflow is a full table that gave up precision.
#[derive(Debug, Clone, Default)]
pub struct Counts {
    pub evictions: Counter,
    pub tombstone_overflows: Counter,
    pub prefix_overflows: Counter,
    pub miss_overflows: Counter,
    pub tracking_overflows: Counter,
}
