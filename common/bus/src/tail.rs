//! Reads the whole bus in order, and reports any break in that order.
//!
//! Between a `Started` and the next `Gap`, records have consecutive positions, and reports are passed on only if their
//! publisher saw the same incarnation of the topic as this reader. The second check detects a re-created topic that has
//! already grown past the old offset.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fenceline_schemas::{BusId, Position, Record, UnreadableRecord};
use rdkafka::{
    Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode},
};

use crate::{Client, Clients, Cluster, Logging, Partition, read_record};

/// Invalidators report every second, so after this long without a record the broker is probed.
const SILENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub enum TailEvent {
    /// Reading begins here. Unless `complete`, recent records before this place were missed.
    Started {
        position: Position,
        complete: bool,
        /// Where the bus ended at that time.
        end: Position,
    },
    Record {
        position: Position,
        record: Result<Record, UnreadableRecord>,
    },
    /// Records were lost. A `Started` follows once the bus can be read again.
    Gap {
        why: &'static str,
    },
    /// The result of probing the broker.
    Reachable(Result<()>),
}

/// A consumer of the bus that joins no group.
pub struct Tail {
    consumer: Client<BaseConsumer<Logging>>,
    partition: Partition,
    /// The time from which the first start reads. Later starts begin at the end of the bus.
    since_unix_ms: Option<i64>,
    /// Where the first start begins instead, if the bus still reaches back to it.
    resume: Option<Position>,
    position: Option<Position>,
    probe_at: Instant,
}

impl Tail {
    pub fn new(clients: &Clients, since_unix_ms: i64) -> Result<Tail> {
        let defaults = [
            ("queued.max.messages.kbytes", "1024"),
            ("fetch.max.bytes", "1048576"),
            ("fetch.queue.backoff.ms", "1"),
            ("fetch.error.backoff.ms", "100"),
            ("socket.timeout.ms", "10000"),
        ];
        let fixed = [
            // librdkafka assigns partitions only to a consumer that names a group. It is never joined.
            ("group.id", &*format!("{}.sidecar", clients.bus())),
            ("enable.auto.commit", "false"),
            ("auto.offset.reset", "error"),
            ("isolation.level", "read_uncommitted"),
        ];
        Ok(Tail {
            consumer: clients.create(Logging, &defaults, &fixed)?,
            partition: Partition { topic: clients.bus().to_owned(), index: 0 },
            since_unix_ms: Some(since_unix_ms),
            resume: None,
            position: None,
            probe_at: Instant::now(),
        })
    }

    /// Asks the first start to begin at this position. If it cannot, it is not `complete`.
    pub fn resume_at(&mut self, position: Position) {
        self.resume = Some(position);
    }

    /// Waits up to `timeout` for a record, or a few seconds for a broker that does not answer.
    pub fn poll(&mut self, timeout: Duration) -> Option<TailEvent> {
        let Some(last) = self.position else { return self.poll_start(timeout) };
        let polled =
            self.consumer.poll(timeout).map(|result| result.map(|message| (message.offset(), read_record(&message))));
        match polled {
            Some(Ok((offset, _))) if u64::try_from(offset) != Ok(last.offset) => Some(self.gap("offsets are missing")),
            Some(Ok((_, record))) => Some(self.accept(Position { offset: last.offset + 1, ..last }, record)),
            Some(Err(KafkaError::MessageConsumption(
                RDKafkaErrorCode::AutoOffsetReset
                | RDKafkaErrorCode::OffsetOutOfRange
                | RDKafkaErrorCode::LogTruncation,
            ))) => Some(self.gap("the next offset is no longer in the topic")),
            Some(Err(_)) | None if Instant::now() >= self.probe_at => {
                let event = self.probe(last.bus);
                self.probe_at = Instant::now() + SILENCE / 2;
                Some(event)
            }
            Some(Err(_)) | None => None,
        }
    }

    fn accept(&mut self, position: Position, mut record: Result<Record, UnreadableRecord>) -> TailEvent {
        if let Ok(record) = &mut record
            && record.bus != position.bus
        {
            match self.probe(position.bus) {
                TailEvent::Reachable(Ok(())) => record.reports.clear(),
                gap @ TailEvent::Gap { .. } => return gap,
                _ => return self.gap("a record names another incarnation of the topic"),
            }
        }
        self.position = Some(position);
        self.probe_at = Instant::now() + SILENCE;
        TailEvent::Record { position, record }
    }

    fn probe(&mut self, bus: BusId) -> TailEvent {
        match Cluster(&self.consumer).describe_one(&self.partition.topic) {
            Ok(Some(topic)) if BusId::from(topic.id) == bus => TailEvent::Reachable(Ok(())),
            Ok(_) => self.gap("the topic was deleted"),
            Err(error) => TailEvent::Reachable(Err(error)),
        }
    }

    fn gap(&mut self, why: &'static str) -> TailEvent {
        self.position = None;
        self.probe_at = Instant::now();
        if let Err(error) = self.consumer.unassign() {
            tracing::debug!(%error, "cannot unassign the bus; the next start replaces the assignment");
        }
        TailEvent::Gap { why }
    }

    fn poll_start(&mut self, timeout: Duration) -> Option<TailEvent> {
        if Instant::now() < self.probe_at {
            // Nothing is assigned. This serves the client's log and error events.
            self.consumer.poll(timeout.min(RETRY));
            return None;
        }
        let started = self.start();
        self.probe_at = Instant::now() + if started.is_ok() { SILENCE } else { RETRY };
        Some(started.unwrap_or_else(|error| TailEvent::Reachable(Err(error))))
    }

    fn start(&mut self) -> Result<TailEvent> {
        let cluster = Cluster(&self.consumer);
        let name = &self.partition.topic;
        let topic = cluster.describe_one(name)?;
        let topic = topic.with_context(|| format!("the topic {name} does not exist; an invalidator creates it"))?;
        let partitions = std::slice::from_ref(&self.partition);
        let end = cluster.end_offsets(partitions)?[0];
        let bus = BusId::from(topic.id);
        let (start, complete) = match self.since_unix_ms {
            Some(since) => {
                let resume = self.resume.filter(|resume| resume.bus == bus).map(|resume| resume.offset.cast_signed());
                let start = cluster.offset_at(&self.partition, since)?.unwrap_or(end);
                let first = cluster.first_offsets(partitions)?[0];
                match resume.filter(|offset| (first..=end).contains(offset)) {
                    Some(offset) => (offset, true),
                    None => (start, self.resume.is_none() && (start == 0 || start > first)),
                }
            }
            None => (end, false),
        };
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_offset(name, 0, Offset::Offset(start))?;
        self.consumer.assign(&assignment)?;
        let position = Position { bus, offset: u64::try_from(start)? };
        (self.position, self.since_unix_ms) = (Some(position), None);
        Ok(TailEvent::Started { position, complete, end: Position { bus, offset: u64::try_from(end)? } })
    }
}
