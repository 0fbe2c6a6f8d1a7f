//! One assigned partition: its records go through the streams of the sources that read its topic.

use std::collections::VecDeque;

use anyhow::Result;
use fenceline_bus::TopicId;
use rdkafka::message::{Headers, Message as Record, OwnedMessage};

use crate::{
    batch::Batch,
    checkpoint::Checkpoint,
    decode::Message,
    registry::Registry,
    shared::Shared,
    stream::{Seen, Stream},
    widening::{Outcome, Widening},
};

/// What the readers of one session share.
pub struct Sink<'a> {
    pub shared: &'a Shared,
    /// By `SourcePlan::index`.
    pub registries: Vec<Registry>,
    pub batch: Batch<'a>,
    pub outcomes: Vec<Outcome>,
}

pub struct Reader {
    streams: Vec<Stream>,
    pub topic: TopicId,
    next_offset: i64,
    /// Records that wait for a schema, the first of them at `next_offset`. The partition is paused meanwhile.
    pub held: VecDeque<OwnedMessage>,
}

pub fn header<'r>(record: &'r impl Record, name: &str) -> Option<&'r [u8]> {
    record.headers()?.iter().filter(|header| header.key == name).last()?.value
}

impl Reader {
    pub fn new(shared: &Shared, topic: &str, checkpoint: Checkpoint) -> Reader {
        let streams = shared.plans.iter().filter(|plan| plan.reads(topic)).map(|plan| {
            let heartbeat = checkpoint.heartbeat.clone().filter(|_| plan.source.heartbeat_topic == topic);
            if let Some(beat) = heartbeat.clone() {
                shared.saw(plan, beat, false);
            }
            Stream::new(plan.clone(), topic, heartbeat)
        });
        Reader {
            streams: streams.collect(),
            topic: checkpoint.topic,
            next_offset: checkpoint.offset,
            held: VecDeque::new(),
        }
    }

    /// Says why, if the record has to wait. Offering it again is harmless.
    pub fn read(&mut self, record: &impl Record, sink: &mut Sink<'_>) -> Result<Option<String>> {
        let headers = |name: &str| header(record, name);
        let message = Message { key: record.key(), value: record.payload(), headers: &headers };
        for stream in &mut self.streams {
            let seen = stream.take(message, &mut sink.registries[stream.plan.index], &mut sink.outcomes);
            sink.batch.add(&stream.plan, &mut sink.outcomes)?;
            let metrics = &sink.shared.metrics.sources[stream.plan.index];
            match seen {
                Seen::NotYet(why) => {
                    metrics.registry_waits.inc();
                    return Ok(Some(why));
                }
                Seen::Change => {}
                Seen::OtherTable => metrics.other_tables.inc(),
                Seen::Heartbeat { beat, after_break } => {
                    metrics.heartbeats.inc();
                    sink.shared.saw(&stream.plan, beat, after_break);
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
        Ok(None)
    }

    pub fn widen(&self, topic: &str, cause: Widening, detail: &str, sink: &mut Sink<'_>) -> Result<()> {
        self.streams.iter().try_for_each(|stream| {
            stream.plan.widen_topic(topic, cause, detail, &mut sink.outcomes);
            sink.batch.add(&stream.plan, &mut sink.outcomes)
        })
    }

    /// Unlike the last record's offset, the consumer's `position` moves past transaction markers.
    pub fn checkpoint(&self, position: Option<i64>) -> Checkpoint {
        Checkpoint {
            offset: self.next_offset.max(position.filter(|_| self.held.is_empty()).unwrap_or(0)),
            topic: self.topic,
            heartbeat: self.streams.iter().find_map(|stream| stream.heartbeat.clone()),
        }
    }
}
