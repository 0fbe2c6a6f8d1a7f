//! One assigned partition: its records go through the streams of the sources that read its topic.

use std::{collections::VecDeque, sync::Arc};

use anyhow::Result;
use fenceline_bus::TopicId;
use fenceline_service::unix_ms;
use rdkafka::message::{Message as Record, OwnedMessage};

use crate::{
    decode::{Message, last_header},
    registry::Registry,
    replica::{Replica, batch::Batch},
    rules::{
        plan::SourcePlan,
        widen,
        widening::{RuleOutput, Widening},
    },
    stream::{Checkpoint, RecordKind, Stream},
    watermark::Watermarks,
};

/// Kafka's client hides a transaction's marker, so its offset looks like that of a record which compaction removed.
/// Compaction takes only closed segments, so a single offset is taken for a marker if the record before it is this
/// young.
const MARKER_MS: i64 = 2000;

/// What the readers of one session share.
pub struct Sink<'a> {
    pub replica: &'a Replica,
    pub watermarks: &'a Watermarks,
    /// By `SourcePlan::index`.
    pub registries: Vec<Registry>,
    pub batch: Batch<'a>,
    pub outputs: Vec<RuleOutput>,
}

/// The streams and the read position of one partition.
pub struct Reader {
    streams: Vec<Stream>,
    name: String,
    pub topic: TopicId,
    pub next_offset: i64,
    /// For how long after its write a record is safe from compaction.
    uncompacted_ms: i64,
    /// The time of the last record, in a topic that may be compacted.
    last_ms: Option<i64>,
    marks: Vec<String>,
    /// The checkpoint that was last sent to the group.
    pub sent: Option<Checkpoint>,
    /// Records that wait for a schema, the first of them at `next_offset`. The partition is paused meanwhile.
    pub held: VecDeque<OwnedMessage>,
}

impl Reader {
    /// `plans` are those of the sources that read the topic. `skipped` is the cause if reading does not resume where
    /// the last reader ended.
    pub fn start(
        plans: &[Arc<SourcePlan>],
        name: &str,
        checkpoint: Checkpoint,
        skipped: Option<Widening>,
        sink: &mut Sink<'_>,
    ) -> Result<Reader> {
        let mut streams = Vec::new();
        for plan in plans {
            if let Some(cause) = skipped {
                plan.widen_topic(
                    name,
                    cause,
                    &format!("{name} starts at offset {}", checkpoint.offset),
                    &mut sink.outputs,
                );
            } else {
                let detail = "the rule or its profile is not the one that was last read under";
                widen(
                    plan.marks(name).missing_from(&checkpoint.marks),
                    Widening::ProfileChanged,
                    detail,
                    &mut sink.outputs,
                );
            }
            sink.batch.add(plan, &mut sink.outputs)?;
            let heartbeat = checkpoint.heartbeat.clone().filter(|_| plan.source.heartbeat_topic == name);
            heartbeat.iter().for_each(|beat| sink.watermarks.of(plan).observe(beat.clone(), false));
            streams.push(Stream::new(plan.clone(), name, heartbeat));
        }
        let mut reader = Reader {
            streams,
            name: name.to_owned(),
            topic: checkpoint.topic,
            next_offset: checkpoint.offset,
            uncompacted_ms: 0,
            last_ms: None,
            marks: Vec::new(),
            sent: None,
            held: VecDeque::new(),
        };
        reader.note_plans();
        Ok(reader)
    }

    /// Switches to a source's new plan, and returns whether this reader serves that source. If so, the caller must
    /// widen what has changed before any commit.
    pub fn replan(&mut self, plan: &Arc<SourcePlan>) -> bool {
        let Some(stream) = self.streams.iter_mut().find(|stream| stream.plan.index == plan.index) else { return false };
        stream.replan(plan.clone());
        self.note_plans();
        true
    }

    fn note_plans(&mut self) {
        let plans = || self.streams.iter().map(|stream| &stream.plan);
        self.marks = plans().flat_map(|plan| plan.marks(&self.name).texts()).collect();
        self.uncompacted_ms =
            plans().map(|plan| plan.uncompacted_ms.get(&self.name).copied().unwrap_or(0)).min().unwrap_or(0);
    }

    /// Moves to `offset` over offsets that held no record, and widens if compaction may have removed one.
    fn skip_to(&mut self, offset: i64, sink: &mut Sink<'_>) -> Result<()> {
        let (from, age_ms) =
            (self.next_offset, self.last_ms.map_or(i64::MAX - 1, |last_ms| unix_ms().saturating_sub(last_ms)));
        self.next_offset = offset;
        let safe_ms = if offset - from == 1 { self.uncompacted_ms.max(MARKER_MS) } else { self.uncompacted_ms };
        if offset > from && age_ms.max(0) >= safe_ms {
            self.widen(
                Widening::Compacted,
                &format!("{} lacks the offsets from {from} to before {offset}", self.name),
                sink,
            )?;
        }
        Ok(())
    }

    /// Catches up with the consumer's `position`, which moves past a transaction's marker even if no record follows.
    pub fn follow(&mut self, position: i64, sink: &mut Sink<'_>) -> Result<()> {
        if position > self.next_offset && self.held.is_empty() {
            self.skip_to(position - 1, sink)?;
            self.next_offset = position;
        }
        Ok(())
    }

    /// Processes a record, or returns why it must wait for its schema. Passing the same record again is harmless.
    pub fn read(&mut self, record: &impl Record, sink: &mut Sink<'_>) -> Result<Option<String>> {
        if record.offset() > self.next_offset {
            self.skip_to(record.offset(), sink)?;
        }
        let headers = |name: &str| last_header(record, name);
        let message = Message { key: record.key(), value: record.payload(), headers: &headers };
        for stream in &mut self.streams {
            if stream.carries_heartbeats {
                stream.newest_accepted = sink.watermarks.of(&stream.plan).newest_accepted();
            }
            let kind = stream.process(message, &mut sink.registries[stream.plan.index], &mut sink.outputs);
            sink.batch.add(&stream.plan, &mut sink.outputs)?;
            let metrics = &sink.replica.metrics.sources[stream.plan.index];
            match kind {
                RecordKind::NotYet(why) => {
                    metrics.registry_waits.inc();
                    return Ok(Some(why));
                }
                RecordKind::Change => {}
                RecordKind::OtherTable => metrics.other_tables.inc(),
                RecordKind::Heartbeat { beat, after_break } => {
                    metrics.heartbeats.inc();
                    sink.watermarks.of(&stream.plan).observe(beat, after_break);
                }
                RecordKind::Undecodable(why) => {
                    metrics.undecodable.inc();
                    if metrics.undecodable.get().is_power_of_two() {
                        let (topic, partition, offset) = (record.topic(), record.partition(), record.offset());
                        tracing::warn!(topic, partition, offset, %why, "a record is undecodable");
                    }
                }
            }
            metrics.records.inc();
        }
        self.next_offset = record.offset() + 1;
        if self.uncompacted_ms != i64::MAX {
            self.last_ms = record.timestamp().to_millis();
        }
        Ok(None)
    }

    /// Widens every rule that reads this partition's topic.
    pub fn widen(&self, cause: Widening, detail: &str, sink: &mut Sink<'_>) -> Result<()> {
        self.streams.iter().try_for_each(|stream| {
            stream.plan.widen_topic(&self.name, cause, detail, &mut sink.outputs);
            sink.batch.add(&stream.plan, &mut sink.outputs)
        })
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            offset: self.next_offset,
            marks: self.marks.clone(),
            topic: self.topic,
            heartbeat: self.streams.iter().find_map(|stream| stream.heartbeat.clone()),
        }
    }
}
