//! One assigned partition: its records go through the streams of the sources that read its topic.

use std::{collections::VecDeque, sync::Arc};

use anyhow::Result;
use fenceline_bus::TopicId;
use fenceline_service::unix_ms;
use rdkafka::message::{Headers, Message as Record, OwnedMessage};

use crate::{
    decode::Message,
    proof::checkpoint::Checkpoint,
    registry::Registry,
    replica::{Replica, batch::Batch},
    rules::{
        plan::SourcePlan,
        widen,
        widening::{Outcome, Widening},
    },
    stream::{Seen, Stream},
};

/// Kafka's client hides a transaction's marker, so its offset looks like that of a record which compaction removed.
/// Compaction takes only closed segments, so a single offset is taken for a marker if the record before it is this young.
const MARKER_MS: i64 = 2000;

/// What the readers of one session share.
pub struct Sink<'a> {
    pub replica: &'a Replica,
    /// By `SourcePlan::index`.
    pub registries: Vec<Registry>,
    pub batch: Batch<'a>,
    pub outcomes: Vec<Outcome>,
}

pub struct Reader {
    streams: Vec<Stream>,
    name: String,
    pub topic: TopicId,
    pub next_offset: i64,
    /// For how long a record is safe from compaction.
    uncompacted_ms: i64,
    /// The time of the last record, in a topic that may be compacted.
    last_ms: Option<i64>,
    marks: Vec<String>,
    /// What it last asked the group to commit.
    pub sent: Option<Checkpoint>,
    /// Records that wait for a schema, the first of them at `next_offset`. The partition is paused meanwhile.
    pub held: VecDeque<OwnedMessage>,
}

pub fn header<'r>(record: &'r impl Record, name: &str) -> Option<&'r [u8]> {
    record.headers()?.iter().filter(|header| header.key == name).last()?.value
}

impl Reader {
    /// `plans` are those that read the topic. `skipped` is the cause if it does not go on where the last reader ended.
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
                    &mut sink.outcomes,
                );
            } else {
                let detail = "the rule or its profile is not the one that was last read under";
                widen(
                    plan.marks(name).missing_from(&checkpoint.marks),
                    Widening::ProfileChanged,
                    detail,
                    &mut sink.outcomes,
                );
            }
            sink.batch.add(plan, &mut sink.outcomes)?;
            let heartbeat = checkpoint.heartbeat.clone().filter(|_| plan.source.heartbeat_topic == name);
            heartbeat.iter().for_each(|beat| sink.replica.saw(plan, beat.clone(), false));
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

    /// Returns whether it reads for that plan's source. The caller must then widen what has changed, before any commit.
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

    /// The offsets up to this one have brought no record.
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

    /// The consumer's `position` moves past a transaction's marker, though no record follows that.
    pub fn follow(&mut self, position: i64, sink: &mut Sink<'_>) -> Result<()> {
        if position > self.next_offset && self.held.is_empty() {
            self.skip_to(position - 1, sink)?;
            self.next_offset = position;
        }
        Ok(())
    }

    /// Says why, if the record has to wait. Offering it again is harmless.
    pub fn read(&mut self, record: &impl Record, sink: &mut Sink<'_>) -> Result<Option<String>> {
        if record.offset() > self.next_offset {
            self.skip_to(record.offset(), sink)?;
        }
        let headers = |name: &str| header(record, name);
        let message = Message { key: record.key(), value: record.payload(), headers: &headers };
        for stream in &mut self.streams {
            if stream.carries_heartbeats {
                stream.witness = sink.replica.source(&stream.plan).witness.lock().clone();
            }
            let seen = stream.take(message, &mut sink.registries[stream.plan.index], &mut sink.outcomes);
            sink.batch.add(&stream.plan, &mut sink.outcomes)?;
            let metrics = &sink.replica.metrics.sources[stream.plan.index];
            match seen {
                Seen::NotYet(why) => {
                    metrics.registry_waits.inc();
                    return Ok(Some(why));
                }
                Seen::Change => {}
                Seen::OtherTable => metrics.other_tables.inc(),
                Seen::Heartbeat { beat, after_break } => {
                    metrics.heartbeats.inc();
                    sink.replica.saw(&stream.plan, beat, after_break);
                }
                Seen::Undecodable(why) => {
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

    pub fn widen(&self, cause: Widening, detail: &str, sink: &mut Sink<'_>) -> Result<()> {
        self.streams.iter().try_for_each(|stream| {
            stream.plan.widen_topic(&self.name, cause, detail, &mut sink.outcomes);
            sink.batch.add(&stream.plan, &mut sink.outcomes)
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
