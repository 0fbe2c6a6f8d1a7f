//! The watermark proof for one source. It does no I/O, and takes the time as an argument.
//!
//! 1. `observe`: a heartbeat row committed at T came through the database's log.
//! 2. `confirm`: Connect's stored offset has reached it, so Kafka has every earlier change. The row
//!    alone does not show that, because it can overtake a change that is stuck on its way to another partition.
//!    Also, a heartbeat at or past that offset has followed with no break. Otherwise the offset might have jumped
//!    over lost changes, as it does on a new replication slot. This step compares log positions, never the stored
//!    offset's timestamp, where a snapshot puts the wall clock.
//! 3. `set_target`: the end offsets, listed *after* that, therefore lie past every earlier change.
//! 4. `advance`: the group has committed those offsets, so the changes are on the bus, and T is proved.
//!
//! That shows that everything which entered the pipeline before T has left it. `prover` then holds the watermark back
//! until the profile has shown which changes enter the pipeline at all.
//!
//! With `proof = "order"` one partition carries every change and the heartbeat, so none can overtake another. But a
//! record that the broker rejects fails Connect's task only a moment later, and heartbeats that were queued drain
//! behind it. So there step 2 is: a later heartbeat of the same run has come, which was committed after we had read
//! this one. It was queued after any earlier rejection was known, and so would never have been sent.
//!
//! Each step takes only what the step before it returned. Several heartbeats are under way at once,
//! and proving one proves all before it.

use std::collections::{BTreeMap, VecDeque};

use fenceline_bus::{Partition, TopicId};
use fenceline_config as config;
use fenceline_schemas::{Cause, Stage, Watermark};

use crate::{
    decode::LogPosition,
    stream::{Checkpoint, Heartbeat},
};

/// Past this many unconfirmed heartbeats the oldest is dropped, which only delays the watermark.
const MAX_UNCONFIRMED: usize = 4096;
/// Past this many targets a new one replaces the newest.
const MAX_TARGETS: usize = 64;
/// A step that has waited this long is named as the cause of the lag.
const OVERDUE_MS: i64 = 2500;

/// Connect's stored offset, which step 2 waits for.
#[derive(Debug, Clone, Copy)]
pub enum StoredOffset {
    At(LogPosition),
    /// With `proof = "heartbeat"` the offset is not read, and is assumed to have reached every heartbeat.
    Assumed,
}

/// A heartbeat that has passed step 2.
#[derive(Debug, PartialEq, Eq)]
pub struct Confirmed(Watermark);

/// The end offset of a partition, with the id of its topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EndOffset {
    pub topic: TopicId,
    pub offset: i64,
}

/// A watermark that holds once the group has committed `ends`.
struct Target {
    watermark: Watermark,
    ends: BTreeMap<Partition, EndOffset>,
    since_ms: i64,
}

/// The heartbeats of one source that are on their way through the four steps.
#[derive(Default)]
pub struct Proof {
    by_order: bool,
    /// The proof is by order, but the topic has several partitions.
    is_unordered: bool,
    /// Heartbeats that await step 2, each with the time at which it was read.
    unconfirmed: VecDeque<(Heartbeat, i64)>,
    /// Heartbeats that a stored offset has reached, each with that offset, which a later heartbeat has yet to pass.
    reached: VecDeque<(Watermark, Option<LogPosition>)>,
    newest_position: Option<LogPosition>,
    targets: VecDeque<Target>,
    newest_ms: Option<i64>,
    clock_fault: bool,
    /// Why the prover's last read of Kafka or of the profile failed.
    pub failure: Option<Cause>,
    pub connect_failed: bool,
    watermark: Option<Watermark>,
}

impl Proof {
    pub fn new(source: &config::Source) -> Proof {
        Proof { by_order: source.proof == config::Proof::Order, ..Proof::default() }
    }

    /// Step 1. After a break the stored offset may have jumped, so it no longer confirms earlier heartbeats.
    pub fn observe(&mut self, beat: Heartbeat, after_break: bool, now_ms: i64, max_skew_ms: i64) {
        // Debezium before 3.4 does not name its runs, and then a repeated heartbeat is the sign of a new run.
        let is_repeated = self.by_order && self.unconfirmed.back().is_some_and(|(last, _)| !beat.is_after(last));
        if after_break || is_repeated {
            self.unconfirmed.clear();
            self.reached.clear();
        } else if beat.position.is_some() && beat.position < self.newest_position {
            // This one came through another partition, and the newest heartbeat already proves more.
            return;
        }
        self.newest_position = beat.position;
        self.newest_ms = Some(beat.committed_ms);
        self.clock_fault = beat.committed_ms > now_ms + max_skew_ms;
        if !self.clock_fault {
            if self.by_order {
                self.reach_last(None, |&(_, seen_ms)| seen_ms + max_skew_ms < beat.committed_ms);
            }
            if self.unconfirmed.len() == MAX_UNCONFIRMED {
                self.unconfirmed.pop_front();
            }
            self.unconfirmed.push_back((beat, now_ms));
        }
    }

    /// Notes that another replica has read a heartbeat of this time, so heartbeats have not stopped.
    pub fn note_remote_heartbeat(&mut self, committed_ms: i64) {
        self.newest_ms = self.newest_ms.map(|newest_ms| newest_ms.max(committed_ms));
    }

    /// Whether step 2 needs a new reading of the stored offset.
    pub fn awaits_offset(&self) -> bool {
        self.awaits_offset_since_ms().is_some()
    }

    /// Both halves of step 2.
    pub fn confirm(&mut self, stored: StoredOffset) -> Option<Confirmed> {
        self.reach(stored);
        self.take_confirmed()
    }

    /// The first half of step 2: notes the newest heartbeat that the stored offset has reached.
    pub fn reach(&mut self, stored: StoredOffset) {
        let offset = if let StoredOffset::At(offset) = stored { Some(offset) } else { None };
        self.reach_last(offset, |(beat, _)| offset.is_none() || (beat.position.is_some() && beat.position <= offset));
    }

    fn reach_last(&mut self, offset: Option<LogPosition>, is_reached: impl Fn(&(Heartbeat, i64)) -> bool) {
        let last = self.unconfirmed.iter().rposition(is_reached);
        if let Some((beat, _)) = last.and_then(|last| self.unconfirmed.drain(..=last).next_back()) {
            self.reached.truncate(MAX_TARGETS - 1);
            self.reached.push_back((Watermark { unix_ms: beat.committed_ms }, offset));
        }
    }

    /// The second half of step 2: the newest reached heartbeat whose stored offset a later heartbeat has passed.
    pub fn take_confirmed(&mut self) -> Option<Confirmed> {
        let passed = self.reached.iter().rposition(|&(_, offset)| offset <= self.newest_position)?;
        self.reached.drain(..=passed).next_back().map(|(watermark, _)| Confirmed(watermark))
    }

    /// Step 3. `ends` must have been listed after the heartbeat was confirmed.
    pub fn set_target(&mut self, Confirmed(watermark): Confirmed, ends: BTreeMap<Partition, EndOffset>, now_ms: i64) {
        self.is_unordered = self.by_order && ends.len() > 1;
        self.targets.truncate(MAX_TARGETS - 1);
        self.targets.push_back(Target { watermark, ends, since_ms: now_ms });
    }

    /// Whether step 4 has anything to do.
    pub fn awaits_commits(&self) -> bool {
        !self.targets.is_empty()
    }

    /// Step 4. Returns whether the watermark moved. Even an empty partition needs its checkpoint: it may be empty
    /// because unread records were deleted, and the checkpoint shows that they were covered.
    pub fn advance(&mut self, committed: &BTreeMap<Partition, Checkpoint>) -> bool {
        let is_read = |(partition, end): (&Partition, &EndOffset)| {
            committed
                .get(partition)
                .is_some_and(|checkpoint| checkpoint.topic == end.topic && checkpoint.offset >= end.offset)
        };
        let Some(reached) = self.targets.iter().rposition(|target| target.ends.iter().all(is_read)) else {
            return false;
        };
        self.watermark = self.targets.drain(..=reached).next_back().map(|target| target.watermark);
        true
    }

    pub fn watermark(&self) -> Option<Watermark> {
        self.watermark
    }

    /// Whether the proof by order found several partitions. The watermark then proves no rule.
    pub fn is_unordered(&self) -> bool {
        self.is_unordered
    }

    fn awaits_offset_since_ms(&self) -> Option<i64> {
        self.unconfirmed.front().filter(|_| !self.by_order).map(|&(_, seen_ms)| seen_ms)
    }

    /// How long each stage has held a heartbeat up. All zero in a replica that does not read the heartbeats.
    pub fn stage_lags_ms(&self, now_ms: i64) -> [(Stage, i64); 3] {
        let age = |since_ms: Option<i64>| since_ms.map_or(0, |since_ms| now_ms.saturating_sub(since_ms).max(0));
        [
            (Stage::DatabaseToKafka, age(self.newest_ms)),
            (Stage::ConnectOffset, age(self.awaits_offset_since_ms())),
            (Stage::InvalidatorBacklog, age(self.targets.front().map(|target| target.since_ms))),
        ]
    }

    /// What holds the watermark up, if anything.
    pub fn cause(&self, now_ms: i64) -> Cause {
        let overdue = |since_ms: i64| now_ms.saturating_sub(since_ms) > OVERDUE_MS;
        match (self.newest_ms, self.failure) {
            (None, _) => Cause::AwaitingHeartbeat,
            _ if self.clock_fault => Cause::ClockFault,
            (_, Some(Cause::ProfileUnreadable) | None) if self.connect_failed => Cause::ConnectUnreachable,
            (_, Some(failure)) => failure,
            _ if self.targets.front().is_some_and(|target| overdue(target.since_ms)) => Cause::Backlog,
            _ if self.awaits_offset_since_ms().is_some_and(overdue) => Cause::OffsetBehind,
            (Some(newest_ms), _) if overdue(newest_ms) => Cause::NoHeartbeat,
            _ => Cause::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn see(proof: &mut Proof, committed_ms: i64, lsn: Option<u64>) {
        let beat = Heartbeat { committed_ms, position: lsn.map(|lsn| LogPosition(0, lsn)), run: None };
        proof.observe(beat, false, committed_ms, 0);
    }

    fn stored(lsn: u64) -> StoredOffset {
        StoredOffset::At(LogPosition(0, lsn))
    }

    fn by_partition<T>(offsets: &[i64], make: impl Fn(i64) -> T) -> BTreeMap<Partition, T> {
        (0..).zip(offsets).map(|(index, &offset)| (Partition { topic: "t".into(), index }, make(offset))).collect()
    }

    fn set_target(proof: &mut Proof, at_ms: i64, offsets: &[i64]) {
        see(proof, at_ms, None);
        let confirmed = proof.confirm(StoredOffset::Assumed).unwrap();
        proof.set_target(confirmed, by_partition(offsets, |offset| EndOffset { topic: TopicId(1), offset }), at_ms);
    }

    fn commits(topic: u64, offsets: &[i64]) -> BTreeMap<Partition, Checkpoint> {
        by_partition(offsets, |offset| Checkpoint { offset, topic: TopicId(topic), heartbeat: None, marks: Vec::new() })
    }

    #[test]
    fn heartbeat_waits_for_the_stored_offset() {
        let mut proof = Proof::default();
        for (at_ms, lsn) in [(1000, None), (2000, Some(20)), (3000, Some(30)), (4000, Some(40))] {
            see(&mut proof, at_ms, lsn);
        }
        assert_eq!(proof.confirm(stored(19)), None);
        assert_eq!(proof.cause(4000), Cause::OffsetBehind);
        assert_eq!(proof.confirm(stored(39)), Some(Confirmed(Watermark { unix_ms: 3000 })));
        assert_eq!(proof.confirm(stored(39)), None);
        assert_eq!(proof.confirm(stored(40)), Some(Confirmed(Watermark { unix_ms: 4000 })));
    }

    #[test]
    fn stored_offset_counts_only_once_a_heartbeat_has_passed_it_with_no_break() {
        for (after_break, expected) in [(false, Some(Confirmed(Watermark { unix_ms: 1000 }))), (true, None)] {
            let mut proof = Proof::default();
            see(&mut proof, 1000, Some(10));
            assert_eq!(proof.confirm(stored(50)), None);
            proof.observe(
                Heartbeat { committed_ms: 2000, position: Some(LogPosition(0, 60)), run: None },
                after_break,
                2000,
                0,
            );
            assert_eq!(proof.confirm(stored(50)), expected);
        }
    }

    #[test]
    fn watermark_waits_for_every_partition_even_an_empty_one() {
        let mut proof = Proof::default();
        set_target(&mut proof, 1000, &[5, 7, 0]);
        for behind in [commits(1, &[5, 6, 0]), commits(1, &[5, 7]), commits(2, &[9, 9, 9])] {
            assert!(!proof.advance(&behind));
        }
        assert_eq!((proof.watermark(), proof.cause(4000)), (None, Cause::Backlog));
        assert!(proof.advance(&commits(1, &[5, 7, 0])));
        assert_eq!(proof.watermark(), Some(Watermark { unix_ms: 1000 }));
    }

    #[test]
    fn watermark_follows_a_steady_backlog() {
        let mut proof = Proof::default();
        for second in 1..=5 {
            set_target(&mut proof, second * 1000, &[second * 100]);
        }
        assert!(proof.advance(&commits(1, &[350])));
        assert_eq!(proof.watermark(), Some(Watermark { unix_ms: 3000 }));
    }

    #[test]
    fn heartbeat_from_before_a_break_or_from_the_future_proves_nothing() {
        let mut proof = Proof::default();
        see(&mut proof, 1000, Some(10));
        proof.observe(Heartbeat { committed_ms: 9000, position: Some(LogPosition(0, 90)), run: None }, true, 2000, 250);
        assert_eq!(proof.confirm(stored(100)), None);
        assert_eq!(proof.cause(2000), Cause::ClockFault);
    }

    #[test]
    fn by_order_a_heartbeat_waits_for_one_of_its_run_that_was_committed_after_it_was_read() {
        let passed = |beats: &[(i64, i64, bool)]| {
            let mut proof = Proof { by_order: true, ..Proof::default() };
            for &(committed_ms, seen_ms, after_break) in beats {
                proof.observe(Heartbeat { committed_ms, position: None, run: None }, after_break, seen_ms, 250);
            }
            assert_eq!(proof.cause(99_000), Cause::NoHeartbeat);
            proof.take_confirmed().map(|Confirmed(watermark)| watermark.unix_ms)
        };
        let drained = [(1000, 5000, false), (2000, 5000, false), (5250, 5250, false)];
        assert_eq!(passed(&drained), None);
        assert_eq!(passed(&[&drained[..], &[(5251, 5300, false)]].concat()), Some(2000));
        assert_eq!(passed(&[(1000, 1000, false), (2000, 2000, true)]), None);
        assert_eq!(passed(&[(1000, 1000, false), (1000, 3000, false), (2000, 3000, false)]), None);
    }

    #[test]
    fn silence_is_named() {
        let mut proof = Proof::default();
        assert_eq!(proof.cause(0), Cause::AwaitingHeartbeat);
        set_target(&mut proof, 1000, &[]);
        proof.advance(&BTreeMap::new());
        assert_eq!((proof.cause(2000), proof.cause(4000)), (Cause::None, Cause::NoHeartbeat));
    }
}
