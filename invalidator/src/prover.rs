//! Asks Connect and Kafka what the proof of one source needs. Each source has a thread of its own,
//! so one that hangs holds up no other.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Result;
use fenceline_bus::{Topic, unix_ms};
use fenceline_schemas::Cause;

use crate::{
    batch::Batch,
    checkpoint::Checkpoint,
    offsets::StoredOffsets,
    plan::SourcePlan,
    proof::{Confirmed, End},
    shared::{Outage, Shared},
    widening::Widening,
};

const ROUND: Duration = Duration::from_millis(100);
/// While heartbeats are missing, Connect is asked this seldom, only to name the cause.
const DIAGNOSIS_ROUNDS: u64 = 5;

struct Prover<'a> {
    shared: &'a Shared,
    plan: &'a SourcePlan,
    /// As of the last listing.
    topics: BTreeMap<String, Topic>,
}

pub fn run(shared: &Shared, plan: &SourcePlan, mut offsets: StoredOffsets) {
    let mut prover = Prover { shared, plan, topics: BTreeMap::new() };
    let proof = &shared.proofs[plan.index];
    let (mut connect_outage, mut kafka_outage) =
        (Outage::new("cannot read Connect's stored offset"), Outage::new("cannot read the CDC offsets"));
    let mut connect_failed = false;
    for round in (0..).take_while(|_| shared.stop.pause(ROUND)) {
        let (awaits_offset, cause) = {
            let proof = proof.lock();
            (proof.awaits_offset(), proof.cause(unix_ms()))
        };
        let diagnose = matches!(cause, Cause::NoHeartbeat | Cause::ConnectUnreachable) && round % DIAGNOSIS_ROUNDS == 0;
        let mut confirmed = None;
        if awaits_offset || diagnose {
            let stored = offsets.read();
            connect_outage.note(&stored);
            connect_failed = stored.is_err();
            confirmed = stored.ok().flatten().and_then(|stored| proof.lock().confirm(stored));
        }
        let followed = confirmed.map_or(Ok(()), |confirmed| prover.aim(confirmed)).and_then(|()| prover.advance());
        kafka_outage.note(&followed);
        proof.lock().trouble =
            followed.err().map(|_| Cause::CdcUnreachable).or(connect_failed.then_some(Cause::ConnectUnreachable));
    }
}

impl Prover<'_> {
    fn aim(&mut self, confirmed: Confirmed) -> Result<()> {
        let topics = self.plan.topics(&self.shared.cluster())?;
        self.cover_deleted(&topics)?;
        let partitions = topics.iter().flat_map(|(name, topic)| topic.partitions(name));
        let partitions: Vec<_> = partitions.collect();
        let offsets = self.shared.cluster().end_offsets(&partitions)?;
        let ends = partitions.into_iter().zip(offsets).map(|(partition, offset)| {
            let topic = topics[&partition.topic].id;
            (partition, End { topic, offset })
        });
        self.shared.proofs[self.plan.index].lock().aim(confirmed, ends.collect(), unix_ms());
        self.topics = topics;
        Ok(())
    }

    /// A deleted topic may have held unread changes, and has no partition left to hold the watermark.
    fn cover_deleted(&self, topics: &BTreeMap<String, Topic>) -> Result<()> {
        let mut outcomes = Vec::new();
        for name in self.topics.keys().filter(|name| !topics.contains_key(*name)) {
            self.plan.widen_topic(name, Widening::TopicDeleted, &format!("the topic {name} is gone"), &mut outcomes);
        }
        let mut batch = Batch::new(self.shared);
        batch.add(self.plan, &mut outcomes)?;
        batch.publish()
    }

    fn advance(&self) -> Result<()> {
        let proof = &self.shared.proofs[self.plan.index];
        let partitions = proof.lock().awaited_partitions();
        let committed = self.shared.cluster().committed(&partitions)?;
        let checkpoints = partitions.into_iter().zip(committed).filter_map(|(partition, committed)| {
            let (offset, metadata) = committed?;
            Some((partition, Checkpoint::from_commit(offset, &metadata)?))
        });
        if proof.lock().advance(&checkpoints.collect()) {
            *self.shared.proved.0.lock() = true;
            self.shared.proved.1.notify_one();
        }
        Ok(())
    }
}
