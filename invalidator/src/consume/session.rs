//! One membership of the consumer group: its assignment, its polling loop and its errors.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use fenceline_bus::{Cluster, Partition, Topic};
use fenceline_service::close_within;
use foldhash::HashMap;
use rdkafka::{
    Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode},
    message::BorrowedMessage,
};

use super::{
    commits::Commits,
    reader::{Reader, Sink},
    resume::resume_points,
};
use crate::{
    outage::Outage,
    registry::Registry,
    replica::{
        Replica,
        batch::Batch,
        group::{Member, Rebalance},
    },
    rules::{plan::SourcePlan, widening::Widening},
    watermark::Watermarks,
};

const IDLE_POLL: Duration = Duration::from_millis(100);
/// Asking about a partition whose broker is gone blocks this thread for seconds, so it is retried seldom.
const START_RETRY: Duration = Duration::from_secs(1);
const SLOW_START_RETRY: Duration = Duration::from_secs(5);
/// The most records that are read between two checks of the clock, the topics and the stop signal.
const BURST: usize = 8192;
/// How long a record waits for its schema before its partition is paused.
const SCHEMA_WAIT: Duration = Duration::from_millis(250);
const SCHEMA_RETRY: Duration = Duration::from_millis(500);
const LEAVE_DEADLINE: Duration = Duration::from_secs(2);

/// The consumer thread. It runs until the replica stops.
pub fn run(replica: &Replica, watermarks: &Watermarks) {
    while replica.stop.sleep(IDLE_POLL) {
        let ended = Member::join(&replica.clients, &replica.config.invalidator.group).and_then(|consumer| {
            let mut session = GroupSession::new(replica, watermarks, &consumer);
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

struct GroupSession<'a> {
    replica: &'a Replica,
    consumer: &'a BaseConsumer<Member>,
    /// `topics` and `plans` are in the order of `Replica::sources`.
    topics: Vec<Arc<BTreeMap<String, Topic>>>,
    plans: Vec<Option<Arc<SourcePlan>>>,
    subscribed: Vec<String>,
    /// Partitions that are assigned, and have no reader yet.
    waiting: Vec<Partition>,
    start_at: Instant,
    start_outage: Outage,
    read_outage: Outage,
    readers: HashMap<String, HashMap<i32, Reader>>,
    sink: Sink<'a>,
    registry_outage: Outage,
    retried_at: Instant,
    published_at: Instant,
    commits: Commits,
}

impl<'a> GroupSession<'a> {
    fn new(replica: &'a Replica, watermarks: &'a Watermarks, consumer: &'a BaseConsumer<Member>) -> GroupSession<'a> {
        let registries = replica.registries.iter().map(|api| Registry::new(api.clone(), SCHEMA_WAIT)).collect();
        let now = Instant::now();
        GroupSession {
            replica,
            consumer,
            topics: replica.sources.iter().map(|_| Arc::default()).collect(),
            plans: replica.sources.iter().map(|_| None).collect(),
            subscribed: Vec::new(),
            waiting: Vec::new(),
            start_at: now,
            start_outage: Outage::new("some partitions cannot be started"),
            read_outage: Outage::new("the consumer reports an error"),
            readers: HashMap::default(),
            sink: Sink { replica, watermarks, registries, batch: Batch::new(replica), outputs: Vec::new() },
            registry_outage: Outage::new("partitions are held for want of a schema"),
            retried_at: now,
            published_at: now,
            commits: Commits::new(now),
        }
    }

    fn run(&mut self) -> Result<()> {
        let linger = self.replica.config.invalidator.linger;
        while !self.replica.stop.is_requested() {
            self.follow_topics()?;
            self.follow_plans()?;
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
                Some(Rebalance::Assign(partitions)) => {
                    self.release();
                    self.waiting = partitions;
                    self.start_waiting()?;
                    self.assign()?;
                }
                Some(Rebalance::Revoke) => {
                    self.commit()?;
                    self.release();
                    self.consumer.unassign()?;
                }
                None if !self.waiting.is_empty() && Instant::now() >= self.start_at && self.start_waiting()? => {
                    self.assign()?
                }
                None => {}
            }
            if !self.sink.batch.is_empty() && self.published_at.elapsed() >= linger {
                self.published_at = Instant::now();
                self.sink.batch.publish()?;
            }
            if self.sink.batch.is_empty() && self.commits.are_due() {
                self.commit()?;
            }
        }
        self.commit()
    }

    fn follow_topics(&mut self) -> Result<()> {
        let listed: Vec<_> = self.replica.sources.iter().map(|source| source.topics.lock().clone()).collect();
        if listed.iter().zip(&self.topics).all(|(listed, known)| Arc::ptr_eq(listed, known)) {
            return Ok(());
        }
        let topics: BTreeMap<_, _> = listed.iter().flat_map(|topics| topics.iter()).collect();
        for (name, readers) in &self.readers {
            // librdkafka would go on at the old offset, and only log the new id.
            let is_same = |reader: &Reader| topics.get(name).is_some_and(|topic| topic.id == reader.topic);
            ensure!(readers.values().all(is_same), "the topic {name} was deleted");
        }
        if !topics.is_empty() && !topics.keys().copied().eq(&self.subscribed) {
            self.subscribed = topics.into_keys().cloned().collect();
            self.consumer.subscribe(&self.subscribed.iter().map(String::as_str).collect::<Vec<_>>())?;
        }
        self.topics = listed;
        Ok(())
    }

    /// Gives the readers each source's newest plan, and widens the rules that changed. That also covers the records
    /// that were decoded under the old plan after the profile had changed.
    fn follow_plans(&mut self) -> Result<()> {
        for (source, known) in self.replica.sources.iter().zip(&mut self.plans) {
            let is_new = |plan: &Arc<SourcePlan>| known.as_ref().is_none_or(|known| !Arc::ptr_eq(known, plan));
            let Some(plan) = source.plan.lock().clone().filter(is_new) else { continue };
            let readers = self.readers.values_mut().flat_map(HashMap::values_mut);
            let is_read_here = readers.map(|reader| reader.replan(&plan)).fold(false, |any, is_read| any | is_read);
            if let Some(earlier) = known.replace(plan.clone()).filter(|_| is_read_here) {
                plan.widen_since(&earlier, &mut self.sink.outputs);
                self.sink.batch.add(&plan, &mut self.sink.outputs)?;
            }
            self.start_at = Instant::now();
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
            // and hold other records, so it is not enough that the next session checks the checkpoints.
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
                self.read_outage.note::<()>(&Err(error.into()));
                Ok(())
            }
        }
    }

    fn widen_assigned(&mut self, cause: Widening, detail: &str) -> Result<()> {
        let mut one_per_topic = self.readers.values().filter_map(|readers| readers.values().next());
        one_per_topic.try_for_each(|reader| reader.widen(cause, detail, &mut self.sink))
    }

    /// Makes readers for the waiting partitions that can have one, a source at a time. Returns whether any could.
    fn start_waiting(&mut self) -> Result<bool> {
        let (started_at, waited, mut problem) = (Instant::now(), self.waiting.len(), Ok(()));
        for source in &self.replica.sources {
            let of_source = self.waiting.iter().filter(|partition| source.base.reads(&partition.topic));
            let ready: Vec<_> =
                of_source.filter(|partition| self.plans_of(&partition.topic).is_some()).cloned().collect();
            let starts = resume_points(&Cluster(self.consumer), ready, &mut problem).unwrap_or_else(|error| {
                problem = Err(error);
                Vec::new()
            });
            for (partition, checkpoint, skipped) in starts {
                let plans = self.plans_of(&partition.topic).expect("it was picked for having them");
                let reader = Reader::start(&plans, &partition.topic, checkpoint, skipped, &mut self.sink)?;
                self.waiting.retain(|waiting| *waiting != partition);
                self.readers.entry(partition.topic).or_default().insert(partition.index, reader);
            }
        }
        self.start_outage.note(&problem);
        self.start_at =
            Instant::now() + if started_at.elapsed() < START_RETRY { START_RETRY } else { SLOW_START_RETRY };
        Ok(self.waiting.len() < waited)
    }

    /// The plans of the sources that read the topic. `None` until each of those sources has one.
    fn plans_of(&self, topic: &str) -> Option<Vec<Arc<SourcePlan>>> {
        let readers = self.replica.sources.iter().zip(&self.plans).filter(|(source, _)| source.base.reads(topic));
        readers.map(|(_, plan)| plan.clone()).collect()
    }

    /// Makes the consumer fetch each reader's partition from that reader's offset.
    fn assign(&mut self) -> Result<()> {
        let mut assignment = TopicPartitionList::new();
        for (topic, readers) in &self.readers {
            for (&index, reader) in readers {
                let offset = reader.held.back().map_or(reader.next_offset, |last| last.offset() + 1);
                assignment.add_partition_offset(topic, index, Offset::Offset(offset))?;
            }
        }
        self.consumer.assign(&assignment)?;
        // A paused partition stays paused across a rebalance. If it still waits for a schema, its next record pauses it
        // again.
        self.consumer.resume(&assignment)?;
        self.replica.metrics.assigned_partitions.set(assignment.count() as i64);
        if assignment.count() > 0 || self.waiting.is_empty() {
            tracing::info!(partitions = assignment.count(), waiting = self.waiting.len(), "assigned");
        }
        self.send_commits()
    }

    /// Forgets the assignment. Whoever reads a source's heartbeats next will prove its watermark.
    fn release(&mut self) {
        self.readers.clear();
        self.waiting.clear();
        self.replica.metrics.assigned_partitions.set(0);
        self.sink.watermarks.reset_proofs();
    }

    /// Moves past transactions' markers, publishes all that has been read, then commits it.
    fn commit(&mut self) -> Result<()> {
        for element in self.consumer.position()?.elements() {
            let reader =
                self.readers.get_mut(element.topic()).and_then(|readers| readers.get_mut(&element.partition()));
            if let (Some(reader), Offset::Offset(position)) = (reader, element.offset()) {
                reader.follow(position, &mut self.sink)?;
            }
        }
        self.send_commits()
    }

    fn send_commits(&mut self) -> Result<()> {
        self.commits.send(self.consumer, &mut self.readers, &mut self.sink)
    }
}

fn only(topic: &str, partition: i32) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    list.add_partition(topic, partition);
    list
}
