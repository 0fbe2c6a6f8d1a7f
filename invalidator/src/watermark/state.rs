//! The proofs and their results, which the consumer and the watermark's threads share.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use fenceline_bus::Partition;
use fenceline_schemas::{Watermark, coverage::Coverage};
use fenceline_service::unix_ms;
use parking_lot::{Condvar, Mutex};

use super::proof::Proof;
use crate::{
    profile::probe::Profiler,
    replica::Replica,
    rules::plan::SourcePlan,
    stream::{Checkpoint, Heartbeat},
};

/// A watermark, and the coverage that it was proved under.
#[derive(Clone)]
pub struct Proved {
    pub watermark: Watermark,
    pub coverage: Option<Arc<Coverage>>,
}

/// The state of every source whose CDC topics this replica reads.
pub struct Watermarks {
    /// In the order of `Replica::sources`.
    pub sources: Vec<SourceWatermark>,
    /// Set when a watermark has moved, so that it is reported at once.
    has_moved: Mutex<bool>,
    moved: Condvar,
}

impl Watermarks {
    pub fn new(replica: &Replica) -> Watermarks {
        let sources = replica.sources.iter().map(|source| SourceWatermark {
            base: source.base.clone(),
            profiler: source.profiler.clone(),
            max_skew_ms: replica.config.freshness.max_clock_skew.as_millis() as i64,
            offsets_topic: Mutex::default(),
            proof: Mutex::new(Proof::new(&source.base.source)),
            proved: Mutex::default(),
            newest_accepted: Mutex::default(),
            committed: Mutex::default(),
        });
        Watermarks { sources: sources.collect(), has_moved: Mutex::new(false), moved: Condvar::new() }
    }

    /// The state of the plan's source.
    pub fn of(&self, plan: &SourcePlan) -> &SourceWatermark {
        self.sources
            .iter()
            .find(|source| source.base.index == plan.index)
            .expect("the plan is of a source that is read here")
    }

    /// Forgets every heartbeat, when this replica gives up its partitions.
    pub fn reset_proofs(&self) {
        for source in &self.sources {
            *source.proof.lock() = Proof::new(&source.base.source);
        }
    }

    /// Whether some prover last found exactly this checkpoint committed.
    pub fn is_committed(&self, partition: &Partition, checkpoint: &Checkpoint) -> bool {
        self.sources.iter().any(|source| source.committed.lock().get(partition) == Some(checkpoint))
    }

    /// Wakes the reporter.
    pub fn notify_moved(&self) {
        *self.has_moved.lock() = true;
        self.moved.notify_one();
    }

    /// Waits until a watermark has moved since the last call, or until the deadline.
    pub fn wait_for_move(&self, deadline: Instant) {
        let mut has_moved = self.has_moved.lock();
        self.moved.wait_while_until(&mut has_moved, |has_moved| !*has_moved, deadline);
        *has_moved = false;
    }
}

/// One source's proof, and what feeds it.
pub struct SourceWatermark {
    /// The source's plan with no profile.
    pub base: Arc<SourcePlan>,
    profiler: Arc<Profiler>,
    max_skew_ms: i64,
    /// The connector's own offsets topic, if it has one.
    pub offsets_topic: Mutex<Option<String>>,
    pub proof: Mutex<Proof>,
    /// The last watermark that this replica has proved, and for which it has published the widenings.
    pub proved: Mutex<Option<Proved>>,
    newest_accepted: Mutex<Option<Heartbeat>>,
    /// The group's checkpoints, as the prover last read them.
    committed: Mutex<BTreeMap<Partition, Checkpoint>>,
}

impl SourceWatermark {
    /// Notes a heartbeat that this replica has read, or that is in a checkpoint which it has taken over.
    pub fn observe(&self, beat: Heartbeat, after_break: bool) {
        self.note_accepted(&beat, after_break);
        self.proof.lock().observe(beat, after_break, unix_ms(), self.max_skew_ms);
        self.profiler.request_read();
    }

    /// The newest heartbeat that any replica is known to have accepted.
    pub fn newest_accepted(&self) -> Option<Heartbeat> {
        self.newest_accepted.lock().clone()
    }

    fn note_accepted(&self, beat: &Heartbeat, after_break: bool) {
        let newest = &mut *self.newest_accepted.lock();
        if after_break || newest.as_ref().is_none_or(|known| known != beat && !known.is_after(beat)) {
            *newest = Some(beat.clone());
            self.profiler.note_heartbeat(beat.committed_ms);
        }
    }

    /// Stores the group's checkpoints. The heartbeats in them show how far other replicas have read.
    pub fn note_committed(&self, checkpoints: BTreeMap<Partition, Checkpoint>) {
        let committed = &mut *self.committed.lock();
        let changed = checkpoints.iter().filter(|(partition, checkpoint)| {
            partition.topic == self.base.source.heartbeat_topic && committed.get(partition) != Some(checkpoint)
        });
        let beats = changed.filter_map(|(_, checkpoint)| checkpoint.heartbeat.as_ref());
        if let Some(beat) = beats.max_by_key(|beat| beat.committed_ms) {
            self.note_accepted(beat, false);
            self.proof.lock().note_remote_heartbeat(beat.committed_ms);
        }
        *committed = checkpoints;
    }
}
