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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub committed_ms: i64,
    pub position: Option<LogPosition>,
    pub run: Option<String>,
}

impl Heartbeat {
    /// Nothing for a record that was not streamed from the log, since that proves nothing.
    pub fn of(change: &Change<'_>, message: Message<'_>) -> Result<Option<Heartbeat>, Undecodable> {
        let origin = change.origin();
        if !matches!(change.op, Op::Create | Op::Update) || origin.is_snapshot() {
            return Ok(None);
        }
        let committed_ms = origin.committed_ms().filter(|_| !change.op_is_guessed);
        let run = (message.headers)(RUN_HEADER);
        Ok(Some(Heartbeat {
            committed_ms: committed_ms.ok_or("the heartbeat row lacks `op` or `source.ts_ms`; if it is unwrapped, put them in the transform's add.fields")?,
            position: origin.position(),
            run: run.map(|run| String::from_utf8_lossy(&run[..run.len().min(MAX_RUN_BYTES)]).into_owned()),
        }))
    }

    /// Where each heartbeat is a new row, they are spread over the topic's partitions, and the one before this may be in
    /// another. The `witness` has been accepted in some partition, so every break up to it has been widened.
    pub fn break_among(
        &self,
        previous: Option<&Heartbeat>,
        witness: Option<&Heartbeat>,
        max_gap: Duration,
    ) -> Option<(Widening, String)> {
        let is_ahead = |witness: &&Heartbeat| previous.is_none_or(|previous| witness.is_after(previous));
        let follows = |witness: &Heartbeat| {
            (witness.is_after(self) && witness.run == self.run) || self.break_since(Some(witness), max_gap).is_none()
        };
        let is_in_order = previous.is_none_or(|previous| self.is_after(previous));
        let is_vouched_for = is_in_order && witness.filter(is_ahead).is_some_and(follows);
        self.break_since(previous, max_gap).filter(|_| !is_vouched_for)
    }

    /// MariaDB's log has whole seconds, so times may tie.
    pub fn is_after(&self, other: &Heartbeat) -> bool {
        self != other && self.committed_ms >= other.committed_ms && self.position >= other.position
    }

    /// A connector that resumes on a new replication slot skips changes, and its heartbeats would vouch for them.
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
        let judge = |next: Heartbeat, witness: Heartbeat| {
            next.break_among(Some(&beat(50, 100, "a")), Some(&witness), Duration::from_secs(10)).map(|(cause, _)| cause)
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
