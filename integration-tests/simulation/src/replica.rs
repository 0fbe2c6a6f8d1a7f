//! An invalidator: the real streams and proof, in a model of its consumer, prover and reporter.

use std::{collections::BTreeMap, rc::Rc, sync::Arc};

use fastrand::Rng;
use fenceline_invalidator::cores::{
    Checkpoint, Confirmed, DecodeError, EndOffset, LogPosition, Message, Proof, RecordKind, RuleOutput, SchemaId,
    Schemas, SourcePlan, StoredOffset, Stream, Undecodable, WriterSchema,
};
use fenceline_schemas::{Record, Report};

use crate::{
    connect::Connect,
    coverage::Rules,
    database::Database,
    kafka::{Kafka, PARTITIONS, PartitionIndex, TOPIC_ID},
    parameters::{EPOCH_MS, MAX_SKEW, Ms},
};

struct NoRegistry;

impl Schemas for NoRegistry {
    fn get(&mut self, _: SchemaId) -> Result<Rc<WriterSchema>, DecodeError> {
        Err(Undecodable::from("there is no registry").into())
    }
}

pub struct Replica {
    plan: Arc<SourcePlan>,
    /// Each assigned partition's stream and next offset.
    readers: BTreeMap<PartitionIndex, (Stream, usize)>,
    /// The consumer group's generation in which those were assigned.
    pub generation: u32,
    batch: Vec<RuleOutput>,
    proof: Proof,
    confirmed: Option<Confirmed>,
    jitter_ms: u32,
    pub away_until: Ms,
    pub held_until: [Ms; PARTITIONS],
    /// Until then its consumer cannot publish, while its reports still get through.
    pub unacknowledged_until: Ms,
}

impl Replica {
    pub fn new(plan: Arc<SourcePlan>, jitter_ms: u32, away_until: Ms) -> Replica {
        Replica {
            proof: Proof::new(&plan.source),
            plan,
            readers: BTreeMap::new(),
            generation: 0,
            batch: Vec::new(),
            confirmed: None,
            jitter_ms,
            away_until,
            held_until: [0; PARTITIONS],
            unacknowledged_until: 0,
        }
    }

    pub fn restart(&mut self, plan: Arc<SourcePlan>, until: Ms) {
        *self = Replica::new(plan, self.jitter_ms, until);
    }

    /// Takes over these partitions. The prover is another thread, so a heartbeat that it has confirmed survives.
    pub fn assign(
        &mut self,
        partitions: impl Iterator<Item = PartitionIndex>,
        generation: u32,
        kafka: &Kafka,
        now: Ms,
    ) {
        (self.readers, self.proof, self.generation) = (BTreeMap::new(), Proof::new(&self.plan.source), generation);
        for partition in partitions {
            let (log, committed) =
                (&kafka.topics[partition.0], kafka.committed.get(&kafka.partition(partition)).cloned());
            let (checkpoint, skipped) =
                Checkpoint::resume(committed, TOPIC_ID, log.first as i64, log.records.len() as i64);
            skipped
                .into_iter()
                .for_each(|cause| self.plan.widen_topic(&kafka.partition(partition).topic, cause, "", &mut self.batch));
            checkpoint
                .heartbeat
                .iter()
                .for_each(|beat| self.proof.observe(beat.clone(), false, EPOCH_MS + now, MAX_SKEW));
            self.readers.insert(
                partition,
                (
                    Stream::new(self.plan.clone(), &kafka.partition(partition).topic, checkpoint.heartbeat),
                    checkpoint.offset as usize,
                ),
            );
        }
    }

    pub fn consume(&mut self, database: &Database, kafka: &Kafka, random: &mut Rng, now: Ms) {
        for (partition, (stream, next)) in
            self.readers.iter_mut().filter(|(partition, _)| now >= self.held_until[partition.0])
        {
            let log = &kafka.topics[partition.0];
            if *next < log.first {
                // The replica has to join the group anew.
                self.generation = 0;
                return;
            }
            while *next < log.records.len() && random.u8(..8) > 0 {
                let sent = log.records[*next];
                let (change, run) = (&database.log[sent.index], [b'a' + sent.run % 26, b'a' + sent.run / 26]);
                let value = &change.value.as_bytes()[..change.value.len() - 9 * usize::from(sent.is_damaged)];
                let headers = |name: &str| (name == "__debezium.context.runId").then_some(&run[..]);
                let message = Message { key: Some(change.key.as_bytes()), value: Some(value), headers: &headers };
                if let RecordKind::Heartbeat { beat, after_break } =
                    stream.process(message, &mut NoRegistry, &mut self.batch)
                {
                    self.proof.observe(beat, after_break, EPOCH_MS + now, MAX_SKEW);
                }
                *next += 1;
            }
        }
    }

    /// The broker refuses the commit of a member that it has dropped, but not its records.
    pub fn publish_and_commit(&mut self, generation: u32, kafka: &mut Kafka, random: &mut Rng, now: Ms) {
        if !self.batch.is_empty() && now >= self.unacknowledged_until {
            let invalidations = self.batch.iter().flat_map(RuleOutput::published).cloned().collect();
            let published =
                kafka.publish(Record { invalidations, jitter_ms: self.jitter_ms, ..Record::default() }, now);
            // An acknowledgement can be lost, and then the batch goes twice.
            if published.is_some() && random.u8(..20) > 0 {
                self.batch.clear();
            }
        }
        if self.batch.is_empty() && self.generation == generation && random.u8(..5) == 0 {
            for (&partition, (stream, next)) in &self.readers {
                let checkpoint = Checkpoint {
                    offset: *next as i64,
                    topic: TOPIC_ID,
                    heartbeat: stream.heartbeat.clone(),
                    marks: Vec::new(),
                };
                kafka.committed.insert(kafka.partition(partition), checkpoint);
            }
        }
    }

    /// One step of the prover and the reporter, so that anything can come between two.
    pub fn prove(&mut self, connect: &Connect, rules: &mut Rules, kafka: &mut Kafka, random: &mut Rng, now: Ms) {
        let mut is_news = random.u8(..50) == 0;
        if let Some(confirmed) = self.confirmed.take() {
            let ends = kafka.partitions().map(|partition| {
                (
                    kafka.partition(partition),
                    EndOffset { topic: TOPIC_ID, offset: kafka.topics[partition.0].records.len() as i64 },
                )
            });
            self.proof.set_target(confirmed, ends.collect(), EPOCH_MS + now);
        } else if random.bool() {
            is_news |= self.proof.advance(&kafka.committed);
        } else if kafka.ordered.is_some() {
            self.confirmed = self.proof.take_confirmed();
        } else if self.proof.awaits_offset() && now >= connect.down_until {
            self.confirmed = self.proof.confirm(StoredOffset::At(LogPosition(0, connect.stored as u64)));
        }
        if is_news && now >= kafka.bus_away_until {
            let report = Report {
                source: "db".to_owned(),
                watermark: self.proof.watermark(),
                cause: self.proof.cause(EPOCH_MS + now),
                provenance: None,
            };
            kafka.publish(rules.report(report, self.proof.is_unordered(), random, now), now);
        }
    }
}
