//! A relay's membership of its consumer group: read, publish, and only then commit.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fenceline_bus::{Clients, Cluster, MAX_BATCH_BYTES, Partition, batch_cost, is_relayed, read_record};
use fenceline_config::Config;
use fenceline_schemas::{BusId, Cause, Invalidation, Record, Report};
use fenceline_service::{close_within, unix_ms};
use rdkafka::{
    Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer},
    error::{KafkaError, RDKafkaErrorCode},
    message::BorrowedMessage,
};

use super::{authors::Authors, durability::Durability};
use crate::{
    outage::Outage,
    replica::{
        Replica,
        group::{Member, Rebalance},
    },
    rules::{
        plan::SourcePlan,
        widening::{RuleOutput, Widening},
    },
    stream::{Checkpoint, Heartbeat},
};

const POLL: Duration = Duration::from_millis(100);
/// The other bus counts as silent after this long. Its invalidators report every second.
const SILENCE: Duration = Duration::from_secs(2);
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
/// A mirror that is this far behind may have lost records to retention, and its copy would not show that.
const MAX_MIRROR_LAG_MS: i64 = 300_000;
const MAX_MIRROR_GAP: Duration = Duration::from_secs(10);

/// One other bus, and the sources that come from it.
pub struct Relay {
    clients: Clients,
    plans: Vec<std::sync::Arc<SourcePlan>>,
}

impl Relay {
    /// One relay for each distinct bus that the sources name.
    pub fn all(config: &Config) -> Result<Vec<Relay>> {
        let mut relays: Vec<Relay> = Vec::new();
        for plan in SourcePlan::all(config) {
            let Some(kafka) = &plan.source.relay else { continue };
            let is_same = |other: &&mut Relay| {
                other.plans[0]
                    .source
                    .relay
                    .as_ref()
                    .is_some_and(|relayed| relayed.brokers == kafka.brokers && relayed.bus == kafka.bus)
            };
            match relays.iter_mut().find(is_same) {
                Some(relay) => relay.plans.push(plan),
                None => relays.push(Relay { clients: Clients::new(kafka)?, plans: vec![plan] }),
            }
        }
        Ok(relays)
    }

    pub fn run(&self, replica: &Replica) {
        let mut outage = Outage::new("cannot relay");
        while replica.stop.sleep(POLL) {
            let Some(bus) = replica.bus() else { continue };
            // Two regions that relay one bus must never share offsets, whatever their settings.
            let group =
                format!("{}.relay.{:016x}.{}", replica.config.invalidator.group, bus.0, self.plans[0].source.name);
            let ended = Durability::read(replica).and_then(|durability| {
                let consumer = Member::join(&self.clients, &group)?;
                let now = Instant::now();
                let mut session = RelaySession {
                    relay: self,
                    replica,
                    consumer: &consumer,
                    bus,
                    checkpoint: None,
                    record: Record::default(),
                    widened: Vec::new(),
                    authors: Authors::default(),
                    durability,
                    received_at: now,
                    committed_at: now,
                };
                let ended = session.run(&mut outage);
                Member::leave(&consumer);
                close_within(SILENCE, || drop(consumer));
                ended
            });
            outage.note(&ended);
        }
    }
}

/// The state of one membership. Any error ends it, and `Relay::run` joins again.
struct RelaySession<'a> {
    relay: &'a Relay,
    replica: &'a Replica,
    consumer: &'a BaseConsumer<Member>,
    /// The id of our own bus.
    bus: BusId,
    /// How far the other bus has been read, with its last record in place of a heartbeat. `None` while another replica
    /// relays.
    checkpoint: Option<Checkpoint>,
    /// What has been read, and not yet acknowledged by our bus.
    record: Record,
    /// The widenings that `record` already holds.
    widened: Vec<Vec<Invalidation>>,
    authors: Authors,
    durability: Durability,
    received_at: Instant,
    committed_at: Instant,
}

impl RelaySession<'_> {
    fn run(&mut self, outage: &mut Outage) -> Result<()> {
        self.consumer.subscribe(&[self.relay.clients.bus()])?;
        while !self.replica.stop.is_requested() {
            ensure!(self.replica.bus() == Some(self.bus), "our bus is a new one");
            self.durability.refresh(self.replica);
            self.read_burst()?;
            self.publish()?;
            match self.consumer.context().take_rebalance() {
                Some(Rebalance::Assign(partitions)) => self.assign(&partitions)?,
                Some(Rebalance::Revoke) => {
                    self.checkpoint = None;
                    self.consumer.unassign()?;
                }
                None => {}
            }
            if self.committed_at.elapsed() >= COMMIT_INTERVAL {
                self.commit()?;
            }
            if self.received_at.elapsed() >= SILENCE {
                self.explain_silence(outage)?;
            }
        }
        self.commit()
    }

    fn read_burst(&mut self) -> Result<()> {
        let (mut timeout, mut bytes) = (POLL, 0);
        while bytes < MAX_BATCH_BYTES {
            match self.consumer.poll(std::mem::take(&mut timeout)) {
                None => break,
                Some(Ok(message)) => bytes += self.read(&message)?,
                Some(Err(
                    error @ KafkaError::MessageConsumption(
                        RDKafkaErrorCode::AutoOffsetReset
                        | RDKafkaErrorCode::OffsetOutOfRange
                        | RDKafkaErrorCode::LogTruncation,
                    ),
                )) => {
                    // The offset may be in range again by the next session, and hold other records.
                    self.checkpoint.iter_mut().for_each(|checkpoint| checkpoint.heartbeat = None);
                    self.publish().and_then(|()| self.commit())?;
                    bail!("{error}")
                }
                Some(Err(KafkaError::MessageConsumption(
                    RDKafkaErrorCode::BadCompression | RDKafkaErrorCode::BadMessage | RDKafkaErrorCode::NotImplemented,
                ))) => self.widen(Widening::Undecodable, "a batch of records cannot be unpacked"),
                Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) => bail!("{error}"),
                Some(Err(_)) => break,
            }
        }
        Ok(())
    }

    /// Returns about how many bytes the message added to `record`.
    fn read(&mut self, message: &BorrowedMessage<'_>) -> Result<usize> {
        let checkpoint = self.checkpoint.as_mut().context("a record came before its partition was assigned")?;
        (checkpoint.offset, self.received_at) = (message.offset() + 1, Instant::now());
        if is_relayed(message) {
            return Ok(1);
        }
        let Ok(record) = read_record(message) else {
            self.widen(Widening::Undecodable, "a record of the other bus is unreadable");
            return Ok(1);
        };
        let is_mirrored = record.bus != BusId::from(checkpoint.topic);
        let beat = Heartbeat {
            committed_ms: record.published_ms,
            position: None,
            run: Some(format!("{:016x}", record.bus.0)),
        };
        let found_break =
            beat.break_since(checkpoint.heartbeat.as_ref(), if is_mirrored { MAX_MIRROR_GAP } else { Duration::MAX });
        checkpoint.heartbeat = Some(beat);
        if is_mirrored && unix_ms().saturating_sub(record.published_ms) > MAX_MIRROR_LAG_MS {
            self.widen(Widening::LostOffsets, "the mirror is over five minutes behind");
        } else if let Some((cause, _)) = found_break {
            self.widen(
                if cause == Widening::ConnectorRestarted { Widening::NewBus } else { cause },
                "records of the other bus may be missing",
            );
        }
        for plan in &self.relay.plans {
            self.replica.metrics.sources[plan.index].records.inc();
        }
        if let Some((_, unlinker)) = &self.replica.tier {
            unlinker.add_shared(&self.authors.by_rules(&record, |key| unlinker.is_shared(key)));
        }
        let is_ours = |source: &str| self.relay.plans.iter().any(|plan| plan.source.name == source);
        for mut report in record.reports.into_iter().filter(|report| is_ours(&report.source)) {
            if let Some(provenance) = report.provenance.as_mut().filter(|_| !self.durability.is_durable) {
                provenance.coverage = None;
            }
            self.record.reports.push(report);
        }
        for report in record.rules.into_iter().filter(|report| is_ours(&report.source)) {
            self.record.rules.retain(|earlier| earlier.source != report.source);
            self.record.rules.push(report);
        }
        let mut bytes =
            record.invalidations.iter().map(batch_cost).sum::<usize>() + size_of_val(&record.tags[..]) + 256;
        for piece in record.pieces.into_iter().filter(|piece| is_ours(&piece.source)) {
            // In the header its quotes are escaped.
            bytes += 2 * piece.text.len();
            self.record.pieces.push(piece);
        }
        self.record.invalidations.extend(record.invalidations);
        self.record.tags.extend(record.tags);
        Ok(bytes)
    }

    /// Widens every relayed source. One with no rule in our configuration could have invalidated any key. One with
    /// rules may have more on the other side, so it is also marked as lapsed, and the sidecars widen those from its
    /// coverage.
    fn widen(&mut self, cause: Widening, detail: &str) {
        for plan in &self.relay.plans {
            if !self.record.relay_gaps.contains(&plan.source.name) {
                self.record.relay_gaps.push(plan.source.name.clone());
            }
            let mut outputs = Vec::new();
            plan.widen_source(cause, detail, &mut outputs);
            let everything = plan.rules.is_empty().then(|| Invalidation::Prefix { prefix: Vec::new() });
            for parts in outputs.iter().map(RuleOutput::published).chain(everything.as_ref().map(std::slice::from_ref))
            {
                if !self.widened.iter().any(|known| known == parts) {
                    tracing::info!(source = plan.source.name, cause = cause.name(), detail, "widening");
                    self.replica.metrics.sources[plan.index].widenings(cause).inc();
                    self.record.invalidations.extend_from_slice(parts);
                    self.widened.push(parts.to_vec());
                }
            }
        }
    }

    fn publish(&mut self) -> Result<()> {
        self.widened.clear();
        if self.record != Record::default() {
            self.replica.publish_with_retry(&mut std::mem::take(&mut self.record), true)?;
        }
        Ok(())
    }

    fn assign(&mut self, partitions: &[Partition]) -> Result<()> {
        let (cluster, mut assignment) = (Cluster(self.consumer), TopicPartitionList::new());
        self.checkpoint = None;
        if let Some(partition) = partitions.iter().find(|partition| partition.index == 0) {
            let (name, only) = (&partition.topic, std::slice::from_ref(partition));
            let topic = cluster.describe_one(name)?.with_context(|| format!("the topic {name} was deleted"))?;
            ensure!(
                topic.partitions(name).count() == 1,
                "{name} has several partitions, so it has no order; give it one"
            );
            let committed = cluster
                .committed(only)?
                .remove(0)
                .and_then(|(offset, metadata)| Checkpoint::from_commit(offset, &metadata));
            // After skipped records the checkpoint has no heartbeat, so the first record widens before any watermark is
            // relayed.
            let (checkpoint, _) =
                Checkpoint::resume(committed, topic.id, cluster.first_offsets(only)?[0], cluster.end_offsets(only)?[0]);
            assignment.add_partition_offset(name, 0, Offset::Offset(checkpoint.offset))?;
            self.checkpoint = Some(checkpoint);
        }
        Ok(self.consumer.assign(&assignment)?)
    }

    fn commit(&mut self) -> Result<()> {
        self.committed_at = Instant::now();
        let Some(checkpoint) = &self.checkpoint else { return Ok(()) };
        let mut commits = TopicPartitionList::new();
        let mut element = commits.add_partition(self.relay.clients.bus(), 0);
        element.set_offset(Offset::Offset(checkpoint.offset))?;
        element.set_metadata(checkpoint.metadata());
        Ok(self.consumer.commit(&commits, CommitMode::Async)?)
    }

    /// Reports `RelaySilent`, unless the topic is reachable and another replica is the one that reads it.
    fn explain_silence(&mut self, outage: &mut Outage) -> Result<()> {
        let name = self.relay.clients.bus();
        let topic = Cluster(self.consumer)
            .describe_one(name)
            .and_then(|topic| topic.with_context(|| format!("the topic {name} does not exist")));
        outage.note(&topic);
        if let (Ok(topic), Some(checkpoint)) = (&topic, &self.checkpoint) {
            ensure!(topic.id == checkpoint.topic, "the topic {name} was deleted");
        }
        if topic.is_err() || self.checkpoint.is_some() {
            let report = |plan: &std::sync::Arc<SourcePlan>| Report {
                source: plan.source.name.clone(),
                watermark: None,
                cause: Cause::RelaySilent,
                provenance: None,
            };
            self.record.reports.extend(self.relay.plans.iter().map(report));
        }
        self.received_at = Instant::now() - SILENCE * 3 / 4;
        self.publish()
    }
}
