//! Debezium's `source` block, and the log positions that it shares with Connect's stored offset.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Cell, Row};

/// A place in one database's log, in commit order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogPosition(pub u64, pub u64);

impl LogPosition {
    /// Every record from before this place has been acknowledged by Kafka. An offset that was stored
    /// during a snapshot has none.
    pub fn of_stored_offset(offset: &Value) -> Option<LogPosition> {
        // `lsn` is where a change was written, which is not in commit order.
        Some(LogPosition(0, offset["lsn_commit"].as_u64()?))
    }
}

pub struct Origin<'a>(pub(super) Row<'a>);

impl Origin<'_> {
    /// When the change was committed, on the database's clock.
    pub fn committed_ms(&self) -> Option<i64> {
        self.0.int("ts_ms")
    }

    /// An incremental snapshot runs beside the stream, so no change is skipped because of it.
    pub fn is_incremental_snapshot(&self) -> bool {
        self.0.text("snapshot").is_some_and(|kind| kind.eq_ignore_ascii_case("incremental"))
    }

    pub fn is_snapshot(&self) -> bool {
        match self.0.get("snapshot") {
            Some(Cell::Bool(flag)) => *flag,
            Some(Cell::Text(kind)) => !kind.eq_ignore_ascii_case("false"),
            _ => false,
        }
    }

    /// The same for all rows of one snapshot, and another for a later one.
    pub fn snapshot_point(&self) -> Option<LogPosition> {
        Some(LogPosition(0, self.0.int("lsn")?.try_into().ok()?))
    }

    /// Every transaction committed before this change lies at or before this place.
    pub fn position(&self) -> Option<LogPosition> {
        let sequence: Vec<Option<String>> = serde_json::from_str(self.0.text("sequence")?).ok()?;
        Some(LogPosition(0, sequence.first()?.as_ref()?.parse().ok()?))
    }
}
