//! Heartbeat rows, and whether the stream between two of them can have skipped changes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    decode::{Change, LogPosition, Message, Op, Undecodable},
    rules::widening::Widening,
};

/// Debezium names each start of its task in this header.
const RUN_HEADER: &str = "__debezium.context.runId";
const MAX_RUN_BYTES: usize = 64;

/// One write of the heartbeat row. `run` identifies the start of the connector's task that sent it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub committed_ms: i64,
    pub position: Option<LogPosition>,
    pub run: Option<String>,
}

impl Heartbeat {
    /// `None` for a record that was not streamed from the log, since such a record proves nothing.
    pub fn of(change: &Change<'_>, message: Message<'_>) -> Result<Option<Heartbeat>, Undecodable> {
        let source = change.source();
        if !matches!(change.op, Op::Create | Op::Update) || source.is_snapshot() {
            return Ok(None);
        }
        let committed_ms = source.committed_ms().filter(|_| !change.op_is_guessed);
        let run = (message.headers)(RUN_HEADER);
        Ok(Some(Heartbeat {
            committed_ms: committed_ms.ok_or("the heartbeat row lacks `op` or `source.ts_ms`; if it is unwrapped, put them in the transform's add.fields")?,
            position: source.position(),
            run: run.map(|run| String::from_utf8_lossy(&run[..run.len().min(MAX_RUN_BYTES)]).into_owned()),
        }))
    }

    /// Like `break_since`, for a topic with several partitions. If each heartbeat is a new row, the one before this may
    /// be in another partition. `newest_accepted` was accepted in some partition, so every break up to it has been
    /// widened.
    pub fn break_among(
        &self,
        previous: Option<&Heartbeat>,
        newest_accepted: Option<&Heartbeat>,
        max_gap: Duration,
    ) -> Option<(Widening, String)> {
        let is_ahead =
            |newest_accepted: &&Heartbeat| previous.is_none_or(|previous| newest_accepted.is_after(previous));
        let follows = |newest_accepted: &Heartbeat| {
            (newest_accepted.is_after(self) && newest_accepted.run == self.run)
                || self.break_since(Some(newest_accepted), max_gap).is_none()
        };
        let is_in_order = previous.is_none_or(|previous| self.is_after(previous));
        let is_bridged = is_in_order && newest_accepted.filter(is_ahead).is_some_and(follows);
        self.break_since(previous, max_gap).filter(|_| !is_bridged)
    }

    /// Whether this is a later heartbeat than `other`. MariaDB's log has whole seconds, so times may tie.
    pub fn is_after(&self, other: &Heartbeat) -> bool {
        self != other && self.committed_ms >= other.committed_ms && self.position >= other.position
    }

    /// The sign, if there is one, that changes were skipped since `previous`. A connector that resumes on a new
    /// replication slot skips changes, and its heartbeats would otherwise prove that those had arrived.
    pub fn break_since(&self, previous: Option<&Heartbeat>, max_gap: Duration) -> Option<(Widening, String)> {
        let Some(previous) = previous else {
            return Some((Widening::FirstHeartbeat, "no earlier heartbeat row is known".to_owned()));
        };
        let gap = Duration::from_millis(self.committed_ms.abs_diff(previous.committed_ms));
        if gap > max_gap {
            Some((Widening::HeartbeatGap, format!("two heartbeat rows lie {gap:.1?} apart")))
        } else if self.position.is_some() && self.position < previous.position {
            Some((Widening::PositionWentBack, "the log position went backwards".to_owned()))
        } else if self.run != previous.run {
            // A slot can be replaced in less time than the gap.
            Some((Widening::ConnectorRestarted, "the connector's task started anew".to_owned()))
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sign_of_a_skip_is_a_break_and_steady_beats_are_not() {
        let beat = |committed_ms, lsn: Option<u64>, run: &str| Heartbeat {
            committed_ms,
            position: lsn.map(|lsn| LogPosition(0, lsn)),
            run: Some(run.to_owned()),
        };
        let previous = beat(50_000, Some(100), "a");
        let judge =
            |next: Heartbeat| next.break_since(Some(&previous), Duration::from_secs(10)).map(|(cause, _)| cause);
        assert_eq!(judge(beat(60_000, Some(101), "a")), None);
        assert_eq!(judge(beat(51_000, None, "a")), None);
        assert_eq!(judge(beat(60_001, Some(101), "a")), Some(Widening::HeartbeatGap));
        assert_eq!(judge(beat(39_000, Some(101), "a")), Some(Widening::HeartbeatGap));
        assert_eq!(judge(beat(51_000, Some(99), "a")), Some(Widening::PositionWentBack));
        assert_eq!(judge(beat(51_000, Some(101), "b")), Some(Widening::ConnectorRestarted));
        assert_eq!(previous.break_since(None, Duration::MAX).unwrap().0, Widening::FirstHeartbeat);
    }

    #[test]
    fn heartbeats_of_another_partition_fill_a_gap_and_hide_no_break() {
        let beat = |second: i64, lsn, run: &str| Heartbeat {
            committed_ms: second * 1000,
            position: Some(LogPosition(0, lsn)),
            run: Some(run.to_owned()),
        };
        let judge = |next: Heartbeat, newest_accepted: Heartbeat| {
            next.break_among(Some(&beat(50, 100, "a")), Some(&newest_accepted), Duration::from_secs(10))
                .map(|(cause, _)| cause)
        };
        assert_eq!(judge(beat(80, 130, "a"), beat(79, 129, "a")), None);
        assert_eq!(judge(beat(80, 130, "a"), beat(99, 149, "a")), None);
        assert_eq!(judge(beat(52, 102, "b"), beat(51, 101, "b")), None);
        assert_eq!(judge(beat(80, 130, "a"), beat(60, 110, "a")), Some(Widening::HeartbeatGap));
        assert_eq!(judge(beat(80, 130, "b"), beat(79, 129, "a")), Some(Widening::HeartbeatGap));
        assert_eq!(judge(beat(51, 90, "a"), beat(52, 102, "a")), Some(Widening::PositionWentBack));
        assert_eq!(judge(beat(51, 101, "b"), beat(50, 100, "a")), Some(Widening::ConnectorRestarted));
    }
}
