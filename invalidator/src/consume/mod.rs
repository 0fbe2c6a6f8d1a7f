//! Reads this replica's share of the CDC partitions: decode, rules, publish, and only then commit.
//!
//! Whatever goes wrong ends the session. The next one joins the group anew and decides from each
//! checkpoint whether anything was skipped, so there is one path for start-up and for recovery.
//! But a partition that cannot be started only waits, since it must not cost another source its own.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

pub mod reader;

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
    consumer::{BaseConsumer, CommitMode, Consumer},
    error::{KafkaError, RDKafkaErrorCode},
    message::BorrowedMessage,
};

use crate::{
    consume::reader::{Reader, Sink},
    outage::Outage,
    proof::{Proof, checkpoint::Checkpoint},
    registry::Registry,
    replica::{
        Replica,
        batch::Batch,
        group::{Member, Rebalance},
    },
    rules::{plan::SourcePlan, widening::Widening},
};

const IDLE_POLL: Duration = Duration::from_millis(100);
const COMMIT_INTERVAL: Duration = Duration::from_millis(100);
/// Commits are not acknowledged to us, so this often they are compared with what the prover has found committed.
const RECOMMIT_INTERVAL: Duration = Duration::from_secs(1);
/// Asking about a partition whose broker is gone holds this thread for seconds, so that is tried seldom.
const START_RETRY: Duration = Duration::from_secs(1);
const SLOW_START_RETRY: Duration = Duration::from_secs(5);
/// Records read between two looks at the clock, the topics and the stop signal.
const BURST: usize = 8192;
const SCHEMA_PATIENCE: Duration = Duration::from_millis(250);
const SCHEMA_RETRY: Duration = Duration::from_millis(500);
const LEAVE_DEADLINE: Duration = Duration::from_secs(2);

pub fn run(replica: &Replica) {
    while replica.stop.pause(IDLE_POLL) {
        let ended = Member::join(&replica.clients, &replica.config.invalidator.group).and_then(|consumer| {
            let mut session = Session::new(replica, &consumer);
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
    replica: &'a Replica,
    consumer: &'a BaseConsumer<Member>,
    /// This and the next are by the order of `Replica::sources`.
    topics: Vec<Arc<BTreeMap<String, Topic>>>,
    plans: Vec<Option<Arc<SourcePlan>>>,
    subscribed: Vec<String>,
    /// Assigned, and not yet started.
    waiting: Vec<Partition>,
    start_at: Instant,
    start_outage: Outage,
    read_outage: Outage,
    readers: HashMap<String, HashMap<i32, Reader>>,
    sink: Sink<'a>,
    registry_outage: Outage,
    retried_at: Instant,
    published_at: Instant,
    committed_at: Instant,
    recommitted_at: Instant,
}

impl<'a> Session<'a> {
    fn new(replica: &'a Replica, consumer: &'a BaseConsumer<Member>) -> Session<'a> {
        let registries = replica.registries.iter().map(|api| Registry::new(api.clone(), SCHEMA_PATIENCE)).collect();
        let now = Instant::now();
        Session {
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
            sink: Sink { replica, registries, batch: Batch::new(replica), outcomes: Vec::new() },
            registry_outage: Outage::new("partitions are held for want of a schema"),
            retried_at: now,
            published_at: now,
            committed_at: now,
            recommitted_at: now,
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
            if self.sink.batch.is_empty() && self.committed_at.elapsed() >= COMMIT_INTERVAL {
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

    /// Records that were read since the change were decoded as if there were none. The widening covers them too.
    fn follow_plans(&mut self) -> Result<()> {
        for (source, known) in self.replica.sources.iter().zip(&mut self.plans) {
            let is_new = |plan: &Arc<SourcePlan>| known.as_ref().is_none_or(|known| !Arc::ptr_eq(known, plan));
            let Some(plan) = source.plan.lock().clone().filter(is_new) else { continue };
            let readers = self.readers.values_mut().flat_map(HashMap::values_mut);
            let is_read_here = readers.map(|reader| reader.replan(&plan)).fold(false, |any, is_read| any | is_read);
            if let Some(earlier) = known.replace(plan.clone()).filter(|_| is_read_here) {
                plan.widen_since(&earlier, &mut self.sink.outcomes);
                self.sink.batch.add(&plan, &mut self.sink.outcomes)?;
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
                self.read_outage.note::<()>(&Err(error.into()));
                Ok(())
            }
        }
    }

    fn widen_assigned(&mut self, cause: Widening, detail: &str) -> Result<()> {
        let mut one_of_each = self.readers.values().filter_map(|readers| readers.values().next());
        one_of_each.try_for_each(|reader| reader.widen(cause, detail, &mut self.sink))
    }

    /// Makes readers for the waiting partitions that can have one, a source at a time. Returns whether any could.
    fn start_waiting(&mut self) -> Result<bool> {
        let (started_at, waited, mut outcome) = (Instant::now(), self.waiting.len(), Ok(()));
        for source in &self.replica.sources {
            let own = self.waiting.iter().filter(|partition| source.base.reads(&partition.topic));
            let own: Vec<_> = own.filter(|partition| self.plans_of(&partition.topic).is_some()).cloned().collect();
            let starts = look_up(&Cluster(self.consumer), own, &mut outcome).unwrap_or_else(|error| {
                outcome = Err(error);
                Vec::new()
            });
            for (partition, checkpoint, skipped) in starts {
                let plans = self.plans_of(&partition.topic).expect("it was picked for having them");
                let reader = Reader::start(&plans, &partition.topic, checkpoint, skipped, &mut self.sink)?;
                self.waiting.retain(|waiting| *waiting != partition);
                self.readers.entry(partition.topic).or_default().insert(partition.index, reader);
            }
        }
        self.start_outage.note(&outcome);
        self.start_at =
            Instant::now() + if started_at.elapsed() < START_RETRY { START_RETRY } else { SLOW_START_RETRY };
        Ok(self.waiting.len() < waited)
    }

    /// Those of the sources that read the topic, once each has one.
    fn plans_of(&self, topic: &str) -> Option<Vec<Arc<SourcePlan>>> {
        let readers = self.replica.sources.iter().zip(&self.plans).filter(|(source, _)| source.base.reads(topic));
        readers.map(|(_, plan)| plan.clone()).collect()
    }

    /// Has the consumer fetch for every reader, from where that is.
    fn assign(&mut self) -> Result<()> {
        let mut assignment = TopicPartitionList::new();
        for (topic, readers) in &self.readers {
            for (&index, reader) in readers {
                let offset = reader.held.back().map_or(reader.next_offset, |last| last.offset() + 1);
                assignment.add_partition_offset(topic, index, Offset::Offset(offset))?;
            }
        }
        self.consumer.assign(&assignment)?;
        // A partition that was held stays paused across a rebalance. One that still is pauses again with its next record.
        self.consumer.resume(&assignment)?;
        self.replica.metrics.partitions.set(assignment.count() as i64);
        if assignment.count() > 0 || self.waiting.is_empty() {
            tracing::info!(partitions = assignment.count(), waiting = self.waiting.len(), "assigned");
        }
        self.send_commits()
    }

    /// Forgets the assignment. Whoever reads a source's heartbeats next will prove its watermark.
    fn release(&mut self) {
        self.readers.clear();
        self.waiting.clear();
        self.replica.metrics.partitions.set(0);
        for source in &self.replica.sources {
            *source.proof.lock() = Proof::new(&source.base.source);
        }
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

    /// Only for the partitions that have moved, or whose last commit seems lost.
    fn send_commits(&mut self) -> Result<()> {
        self.sink.batch.publish()?;
        self.committed_at = Instant::now();
        let is_checked = self.recommitted_at.elapsed() >= RECOMMIT_INTERVAL;
        if is_checked {
            self.recommitted_at = self.committed_at;
        }
        let mut commits = TopicPartitionList::new();
        for (topic, readers) in &mut self.readers {
            for (&index, reader) in readers {
                let checkpoint = reader.checkpoint();
                let is_found = || {
                    let partition = Partition { topic: topic.clone(), index };
                    self.replica
                        .sources
                        .iter()
                        .any(|source| source.committed.lock().get(&partition) == Some(&checkpoint))
                };
                if reader.sent.as_ref() != Some(&checkpoint) || (is_checked && !is_found()) {
                    let mut element = commits.add_partition(topic, index);
                    element.set_offset(Offset::Offset(checkpoint.offset))?;
                    element.set_metadata(checkpoint.metadata());
                    reader.sent = Some(checkpoint);
                }
            }
        }
        if commits.count() > 0 {
            self.replica.metrics.commits.inc_by(commits.count() as u64);
            self.consumer.commit(&commits, CommitMode::Async)?;
        }
        Ok(())
    }
}

/// Where each partition resumes, and the cause if records were skipped. Those of a topic that is gone, refused or without
/// a leader are left out, and `outcome` says so.
fn look_up(
    cluster: &Cluster<'_, Member>,
    mut partitions: Vec<Partition>,
    outcome: &mut Result<()>,
) -> Result<Vec<(Partition, Checkpoint, Option<Widening>)>> {
    let mut names: Vec<_> = partitions.iter().map(|partition| partition.topic.clone()).collect();
    names.sort_unstable();
    names.dedup();
    let (described, mut topics) = (cluster.describe_each(&names)?, BTreeMap::new());
    for name in names {
        match described.get(&name) {
            Some(Ok(topic)) if topic.has_leaders => drop(topics.insert(name, topic.id)),
            Some(Ok(_)) => *outcome = Err(anyhow!("a partition of {name} has no leader; bring its broker back")),
            Some(Err(code)) => *outcome = Err(anyhow!("cannot describe the topic {name}: {code}; allow Read on it")),
            None => *outcome = Err(anyhow!("the topic {name} was deleted")),
        }
    }
    partitions.retain(|partition| topics.contains_key(&partition.topic));
    let committed = cluster.committed(&partitions)?;
    let edges = cluster.first_offsets(&partitions)?.into_iter().zip(cluster.end_offsets(&partitions)?);
    let starts = partitions.into_iter().zip(committed).zip(edges).map(|((partition, committed), (first, end))| {
        let committed = committed.and_then(|(offset, metadata)| Checkpoint::from_commit(offset, &metadata));
        let (checkpoint, skipped) = Checkpoint::resume(committed, topics[&partition.topic], first, end);
        (partition, checkpoint, skipped)
    });
    Ok(starts.collect())
}

fn only(topic: &str, partition: i32) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    list.add_partition(topic, partition);
    list
}
