//! Reads this replica's share of the CDC partitions: decode, rules, publish, and only then commit.
//!
//! Whatever goes wrong ends the session. The next one joins the group anew and decides from each
//! checkpoint whether anything was skipped, so there is one path for start-up and for recovery.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use fenceline_bus::{Cluster, Partition, close_within};
use foldhash::HashMap;
use rdkafka::{
    Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer},
    error::{KafkaError, RDKafkaErrorCode},
    message::BorrowedMessage,
};

use crate::{
    batch::Batch,
    checkpoint::Checkpoint,
    group::{Member, Rebalance},
    proof::Proof,
    reader::{Reader, Sink},
    registry::Registry,
    shared::{Catalog, Outage, Shared},
    widening::Widening,
};

const IDLE_POLL: Duration = Duration::from_millis(100);
const COMMIT_INTERVAL: Duration = Duration::from_millis(100);
/// Commits are not acknowledged to us, so they are repeated even when nothing has moved.
const RECOMMIT_INTERVAL: Duration = Duration::from_secs(1);
/// Records read between two looks at the clock, the catalog and the stop signal.
const BURST: usize = 8192;
const SCHEMA_PATIENCE: Duration = Duration::from_millis(250);
const SCHEMA_RETRY: Duration = Duration::from_millis(500);
const LEAVE_DEADLINE: Duration = Duration::from_secs(2);

pub fn run(shared: &Shared) {
    while shared.stop.pause(IDLE_POLL) {
        let ended = Member::join(&shared.clients, &shared.config.invalidator.group).and_then(|consumer| {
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

struct Session<'a> {
    shared: &'a Shared,
    consumer: &'a BaseConsumer<Member>,
    catalog: Option<Arc<Catalog>>,
    readers: HashMap<String, HashMap<i32, Reader>>,
    sink: Sink<'a>,
    registry_outage: Outage,
    retried_at: Instant,
    published_at: Instant,
    committed_at: Instant,
    moved: bool,
}

impl<'a> Session<'a> {
    fn new(shared: &'a Shared, consumer: &'a BaseConsumer<Member>) -> Session<'a> {
        let registries = shared.registries.iter().map(|api| Registry::new(api.clone(), SCHEMA_PATIENCE)).collect();
        let now = Instant::now();
        Session {
            shared,
            consumer,
            catalog: None,
            readers: HashMap::default(),
            sink: Sink { shared, registries, batch: Batch::new(shared), outcomes: Vec::new() },
            registry_outage: Outage::new("partitions are held for want of a schema"),
            retried_at: now,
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
            self.read_burst(if self.sink.batch.is_empty() {
                IDLE_POLL
            } else {
                Duration::from_millis(due_in.as_millis() as u64 + 1)
            })?;
            if self.retried_at.elapsed() >= SCHEMA_RETRY {
                self.retried_at = Instant::now();
                self.retry_held()?;
            }
            match self.consumer.context().take_rebalance() {
                Some(Rebalance::Assign(partitions)) => self.assign(&partitions)?,
                Some(Rebalance::Revoke) => {
                    self.commit()?;
                    self.release();
                    self.consumer.unassign()?;
                }
                None => {}
            }
            if !self.sink.batch.is_empty() && self.published_at.elapsed() >= linger {
                self.published_at = Instant::now();
                self.sink.batch.publish()?;
            }
            if self.sink.batch.is_empty()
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
        self.moved = true;
        if !reader.held.is_empty() || reader.read(record, &mut self.sink)?.is_some() {
            reader.held.push_back(record.detach());
            self.consumer.pause(&only(record.topic(), record.partition()))?;
        }
        Ok(())
    }

    fn retry_held(&mut self) -> Result<()> {
        let mut waiting = Ok(());
        for reader in self.readers.values_mut().flat_map(HashMap::values_mut) {
            while let Some(record) = reader.held.pop_front() {
                if let Some(why) = reader.read(&record, &mut self.sink)? {
                    reader.held.push_front(record);
                    waiting = Err(anyhow!(why));
                    break;
                } else if reader.held.is_empty() {
                    self.consumer.resume(&only(record.topic(), record.partition()))?;
                }
            }
        }
        self.registry_outage.note(&waiting);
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
        let mut one_of_each =
            self.readers.iter().filter_map(|(topic, readers)| Some((topic, readers.values().next()?)));
        one_of_each.try_for_each(|(topic, reader)| reader.widen(topic, cause, detail, &mut self.sink))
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
            let committed = committed.and_then(|(offset, metadata)| Checkpoint::from_commit(offset, &metadata));
            let (checkpoint, skipped) = Checkpoint::resume(committed, topic, first, end);
            assignment.add_partition_offset(name, partition.index, Offset::Offset(checkpoint.offset))?;
            let reader = Reader::new(self.shared, name, checkpoint);
            if let Some(cause) = skipped {
                reader.widen(name, cause, &format!("{partition} starts at offset {end}"), &mut self.sink)?;
            }
            self.readers.entry(name.clone()).or_default().insert(partition.index, reader);
        }
        self.consumer.assign(&assignment)?;
        // A partition that was held stays paused across a rebalance.
        self.consumer.resume(&assignment)?;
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
        self.sink.batch.publish()?;
        (self.committed_at, self.moved) = (Instant::now(), false);
        let positions = self.consumer.position()?;
        let mut commits = TopicPartitionList::new();
        for (topic, readers) in &self.readers {
            for (&index, reader) in readers {
                let position = positions.find_partition(topic, index).and_then(|element| element.offset().to_raw());
                let checkpoint = reader.checkpoint(position);
                let mut element = commits.add_partition(topic, index);
                element.set_offset(Offset::Offset(checkpoint.offset))?;
                element.set_metadata(checkpoint.metadata());
            }
        }
        if commits.count() > 0 {
            self.consumer.commit(&commits, CommitMode::Async)?;
        }
        Ok(())
    }
}

fn only(topic: &str, partition: i32) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    list.add_partition(topic, partition);
    list
}
