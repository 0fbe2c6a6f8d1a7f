//! Reads this replica's share of the CDC partitions: decode, rules, publish, and only then commit.
//!
//! Whatever goes wrong ends the session. The next one joins the group anew and decides from each
//! checkpoint whether anything was skipped, so there is one path for start-up and for recovery.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use fenceline_bus::{Cluster, Partition, TopicId, close_within, unix_ms};
use foldhash::HashMap;
use rdkafka::{
    Message as _, Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer},
    error::{KafkaError, RDKafkaErrorCode},
    message::{BorrowedMessage, Headers},
};

use crate::{
    batch::Batch,
    checkpoint::Checkpoint,
    decode::Message,
    group::{Member, Rebalance},
    heartbeat::Heartbeat,
    proof::Proof,
    shared::{Catalog, Shared},
    stream::{Seen, Stream},
    widening::{Outcome, Widening},
};

const IDLE_POLL: Duration = Duration::from_millis(100);
const COMMIT_INTERVAL: Duration = Duration::from_millis(100);
/// Commits are not acknowledged to us, so they are repeated even when nothing has moved.
const RECOMMIT_INTERVAL: Duration = Duration::from_secs(1);
/// Records read between two looks at the clock, the catalog and the stop signal.
const BURST: usize = 8192;
const LEAVE_DEADLINE: Duration = Duration::from_secs(2);

pub fn run(shared: &Shared) {
    while shared.stop.pause(IDLE_POLL) {
        let ended = Member::join(shared).and_then(|consumer| {
            let mut session = Session::new(shared, &consumer);
            let ended = session.run();
            session.release();
            Member::leave(&consumer);
            close_within(LEAVE_DEADLINE, || drop(consumer));
            ended
        });
        if let Err(error) = ended {
            tracing::warn!(error = format!("{error:#}"), "leaving the consumer group, to join it anew");
        }
    }
}

struct Reader {
    stream: Stream,
    topic: TopicId,
    next_offset: i64,
}

struct Session<'a> {
    shared: &'a Shared,
    consumer: &'a BaseConsumer<Member>,
    catalog: Option<Arc<Catalog>>,
    readers: HashMap<String, HashMap<i32, Reader>>,
    batch: Batch<'a>,
    outcomes: Vec<Outcome>,
    published_at: Instant,
    committed_at: Instant,
    moved: bool,
}

impl<'a> Session<'a> {
    fn new(shared: &'a Shared, consumer: &'a BaseConsumer<Member>) -> Session<'a> {
        let (readers, batch, now) = (HashMap::default(), Batch::new(shared), Instant::now());
        Session {
            shared,
            consumer,
            catalog: None,
            readers,
            batch,
            outcomes: Vec::new(),
            published_at: now,
            committed_at: now,
            moved: false,
        }
    }

    fn run(&mut self) -> Result<()> {
        let linger = self.shared.config.invalidator.linger;
        while !self.shared.stop.is_requested() {
            self.follow_catalog()?;
            let due_in = linger.saturating_sub(self.published_at.elapsed());
            self.read_burst(if self.batch.is_empty() {
                IDLE_POLL
            } else {
                Duration::from_millis(due_in.as_millis() as u64 + 1)
            })?;
            match self.consumer.context().take_rebalance() {
                Some(Rebalance::Assign(partitions)) => self.assign(&partitions)?,
                Some(Rebalance::Revoke) => {
                    self.commit()?;
                    self.release();
                    self.consumer.unassign()?;
                }
                None => {}
            }
            if !self.batch.is_empty() && self.published_at.elapsed() >= linger {
                self.published_at = Instant::now();
                self.batch.publish()?;
            }
            if self.batch.is_empty()
                && self.committed_at.elapsed() >= if self.moved { COMMIT_INTERVAL } else { RECOMMIT_INTERVAL }
            {
                self.commit()?;
            }
        }
        self.commit()
    }

    fn follow_catalog(&mut self) -> Result<()> {
        let Some(catalog) = self.shared.catalog.lock().clone() else { return Ok(()) };
        if self.catalog.as_ref().is_some_and(|known| Arc::ptr_eq(known, &catalog)) {
            return Ok(());
        }
        for (name, readers) in &self.readers {
            // librdkafka would go on at the old offset, and only log the new id.
            let is_same = |reader: &Reader| catalog.topics.get(name).is_some_and(|topic| topic.id == reader.topic);
            ensure!(readers.values().all(is_same), "the topic {name} was deleted");
        }
        let known = self.catalog.replace(catalog.clone());
        if !catalog.topics.is_empty() && known.is_none_or(|known| !known.topics.keys().eq(catalog.topics.keys())) {
            self.consumer.subscribe(&catalog.topics.keys().map(String::as_str).collect::<Vec<_>>())?;
        }
        Ok(())
    }

    fn read_burst(&mut self, mut timeout: Duration) -> Result<()> {
        for _ in 0..BURST {
            match self.consumer.poll(std::mem::take(&mut timeout)) {
                None => break,
                Some(Ok(message)) => self.read(&message)?,
                Some(Err(error)) => self.handle(error)?,
            }
        }
        Ok(())
    }

    fn read(&mut self, record: &BorrowedMessage<'_>) -> Result<()> {
        let reader = self.readers.get_mut(record.topic()).and_then(|readers| readers.get_mut(&record.partition()));
        let reader = reader.context("a record came from a partition that is not assigned")?;
        let headers =
            |name: &str| record.headers()?.iter().find(|header| header.key == name)?.value.map(<[u8]>::to_vec);
        let seen = reader
            .stream
            .take(Message { key: record.key(), value: record.payload(), headers: &headers }, &mut self.outcomes);
        let plan = &reader.stream.plan;
        self.batch.add(plan, &mut self.outcomes)?;
        reader.next_offset = record.offset() + 1;
        self.moved = true;

        let metrics = &self.shared.metrics.sources[plan.index];
        metrics.records.inc();
        match seen {
            Seen::Change => {}
            Seen::Heartbeat { beat, after_break } => {
                metrics.heartbeats.inc();
                saw(self.shared, plan.index, beat, after_break);
            }
            Seen::Undecodable(why) => {
                metrics.undecodable.inc();
                if metrics.undecodable.get().is_power_of_two() {
                    let (topic, partition, offset) = (record.topic(), record.partition(), record.offset());
                    tracing::warn!(topic, partition, offset, %why, "a record is undecodable");
                }
            }
        }
        Ok(())
    }

    fn handle(&mut self, error: KafkaError) -> Result<()> {
        use RDKafkaErrorCode::{
            AutoOffsetReset, BadCompression, BadMessage, LogTruncation, NotImplemented, OffsetOutOfRange,
        };
        match error {
            // The error does not name its partition. After a truncation the offset can be in range again
            // and hold other records, so the next session's look at the checkpoints is not enough.
            KafkaError::MessageConsumption(AutoOffsetReset | OffsetOutOfRange | LogTruncation) => {
                self.widen_assigned(Widening::LostOffsets, "an offset is no longer in its partition")?;
                self.commit()?;
                bail!("{error}")
            }
            // librdkafka steps over a batch that it cannot unpack.
            KafkaError::MessageConsumption(BadCompression | BadMessage | NotImplemented) => {
                self.widen_assigned(Widening::Undecodable, "a batch of records cannot be unpacked")
            }
            KafkaError::MessageConsumptionFatal(_) => bail!("{error}"),
            KafkaError::MessageConsumption(
                RDKafkaErrorCode::BrokerTransportFailure | RDKafkaErrorCode::AllBrokersDown,
            ) => Ok(()),
            _ => {
                tracing::warn!(%error, "the consumer reports an error, and goes on");
                Ok(())
            }
        }
    }

    fn widen_assigned(&mut self, cause: Widening, detail: &str) -> Result<()> {
        for (topic, readers) in &self.readers {
            if let Some(reader) = readers.values().next() {
                reader.stream.plan.widen_topic(topic, cause, detail, &mut self.outcomes);
                self.batch.add(&reader.stream.plan, &mut self.outcomes)?;
            }
        }
        Ok(())
    }

    fn assign(&mut self, partitions: &[Partition]) -> Result<()> {
        self.release();
        let cluster = Cluster(self.consumer);
        let mut names: Vec<_> = partitions.iter().map(|partition| partition.topic.clone()).collect();
        names.sort_unstable();
        names.dedup();
        let topics = cluster.describe(&names)?;
        let committed = cluster.committed(partitions)?;
        let edges = cluster.first_offsets(partitions)?.into_iter().zip(cluster.end_offsets(partitions)?);
        let mut assignment = TopicPartitionList::new();
        for ((partition, committed), (first, end)) in partitions.iter().zip(committed).zip(edges) {
            let name = &partition.topic;
            let topic = topics.get(name).with_context(|| format!("the topic {name} was deleted"))?.id;
            let plan = self
                .shared
                .plans
                .iter()
                .find(|plan| plan.reads(name))
                .context("the group assigned a topic that no rule uses")?;
            let committed = committed.and_then(|(offset, metadata)| Checkpoint::from_commit(offset, &metadata));
            let (Checkpoint { offset, heartbeat, .. }, skipped) = Checkpoint::resume(committed, topic, first, end);
            if let Some(cause) = skipped {
                plan.widen_topic(name, cause, &format!("{partition} starts at offset {offset}"), &mut self.outcomes);
                self.batch.add(plan, &mut self.outcomes)?;
            }
            if let Some(beat) = heartbeat.clone() {
                saw(self.shared, plan.index, beat, false);
            }
            assignment.add_partition_offset(name, partition.index, Offset::Offset(offset))?;
            let reader = Reader { stream: Stream::new(plan.clone(), name, heartbeat), topic, next_offset: offset };
            self.readers.entry(name.clone()).or_default().insert(partition.index, reader);
        }
        self.consumer.assign(&assignment)?;
        self.shared.metrics.partitions.set(partitions.len() as i64);
        tracing::info!(partitions = partitions.len(), "assigned");
        self.commit()
    }

    /// Forgets the assignment. Whoever reads a source's heartbeats next will prove its watermark.
    fn release(&mut self) {
        self.readers.clear();
        self.shared.metrics.partitions.set(0);
        for proof in &self.shared.proofs {
            *proof.lock() = Proof::default();
        }
    }

    /// Publishes all that has been read, then commits it.
    fn commit(&mut self) -> Result<()> {
        self.batch.publish()?;
        (self.committed_at, self.moved) = (Instant::now(), false);
        // Unlike the last record's offset, the consumer's position moves past transaction markers.
        let positions = self.consumer.position()?;
        let mut commits = TopicPartitionList::new();
        for (topic, readers) in &self.readers {
            for (&index, reader) in readers {
                let position = positions.find_partition(topic, index).and_then(|element| element.offset().to_raw());
                let offset = reader.next_offset.max(position.unwrap_or(0));
                let checkpoint = Checkpoint { offset, topic: reader.topic, heartbeat: reader.stream.heartbeat.clone() };
                let mut element = commits.add_partition(topic, index);
                element.set_offset(Offset::Offset(offset))?;
                element.set_metadata(checkpoint.metadata());
            }
        }
        if commits.count() > 0 {
            self.consumer.commit(&commits, CommitMode::Async)?;
        }
        Ok(())
    }
}

fn saw(shared: &Shared, source: usize, beat: Heartbeat, after_break: bool) {
    let max_skew_ms = shared.config.freshness.max_clock_skew.as_millis() as i64;
    shared.proofs[source].lock().saw(beat, after_break, unix_ms(), max_skew_ms);
}
