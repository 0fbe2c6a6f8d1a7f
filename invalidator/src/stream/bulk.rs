//! Notices one transaction that changes very many rows of a table.
//!
//! Its keys would push all others out of the sidecars' fences, so the rest of it invalidates its rules' prefixes. A busy
//! table keeps its exact keys, however fast its small transactions come.

/// A transaction is a bulk change from this many rows of one table on: half of what a default sidecar's fences hold.
pub const BULK_ROWS: u32 = 64 << 10;
/// The time of the commit is read from one record in this many.
const STRIDE: u32 = 1024;

/// One table's latest run of rows with the same time of commit.
#[derive(Clone, Copy, Default)]
pub struct Run {
    committed_ms: Option<i64>,
    rows: u32,
}

impl Run {
    /// The run after one more row.
    pub fn extended(self, committed_ms: impl FnOnce() -> Option<i64>) -> Run {
        match self.rows.is_multiple_of(STRIDE).then(committed_ms) {
            Some(committed_ms) if committed_ms.is_none() || committed_ms != self.committed_ms => {
                Run { committed_ms, rows: 1 }
            }
            _ => Run { rows: self.rows.wrapping_add(1), ..self },
        }
    }

    pub fn is_bulk(self) -> bool {
        self.rows > BULK_ROWS
    }

    pub fn has_just_become_bulk(self) -> bool {
        self.rows == BULK_ROWS + 1
    }
}
