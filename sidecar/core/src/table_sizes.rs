//! How `memory` is divided among the tables. docs/capacity.md gives the rate at which each begins to cost hits.

/// The most that each table may take, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct TableSizes {
    pub tombstones: usize,
    /// The prefixes that wait for a sweep.
    pub prefixes: usize,
    /// When prefixes were invalidated.
    pub prefix_times: usize,
    /// When this pod wrote keys without a lease.
    pub writes: usize,
    pub misses: usize,
    pub tracking: usize,
    /// Used only with a shared tier.
    pub history: usize,
    /// A first guess, until `Cache::fit_memory` says how much memory is really left.
    pub store: usize,
}

impl TableSizes {
    /// Divides the sidecar's `memory` among the tables.
    pub fn of(memory_bytes: usize) -> TableSizes {
        let part = |parts| memory_bytes / parts;
        TableSizes {
            tombstones: part(24),
            prefixes: part(64),
            prefix_times: part(128),
            writes: part(1024),
            misses: part(32),
            tracking: part(64),
            history: part(24),
            store: part(4),
        }
    }
}
