//! A client's counters.

/// Counts since the client was made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Hits from shared memory.
    pub map_hits: u64,
    /// Copies in shared memory that an invalidation of their key has ended.
    pub notices: u64,
    /// Reads that found no sidecar.
    pub unreachable: u64,
}
