//! One running invalidator: what its threads have in common, and how they publish.

pub mod batch;
pub mod group;
pub mod metrics;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use fenceline_bus::{Client, Clients, Cluster, Logging, Partition, Publisher, Topic, new_publisher_id};
use fenceline_config::Config;
use fenceline_schemas::{BusId, Record, Watermark, coverage::Coverage};
use fenceline_service::{Stop, unix_ms};
use fenceline_tier::{Tier, Unlinker};
use parking_lot::{Condvar, Mutex};
use rdkafka::consumer::BaseConsumer;

use crate::{
    outage::Outage,
    probe::Profiler,
    proof::{Proof, checkpoint::Checkpoint, heartbeat::Heartbeat},
    registry::{Api, Registry},
    replica::metrics::Metrics,
    rules::plan::SourcePlan,
};

const PUBLISH_RETRY: Duration = Duration::from_millis(100);
/// Of unlinks that wait for nodes of the shared tier.
const MAX_UNLINK_BYTES: usize = 32 << 20;

/// A watermark, and the coverage that it was proved under.
#[derive(Clone)]
pub struct Proved {
    pub watermark: Watermark,
    pub coverage: Option<Arc<Coverage>>,
}

/// Of a source whose topics are read here.
pub struct SourceState {
    /// Its plan with no profile.
    pub base: Arc<SourcePlan>,
    /// Under the present profile. Absent until that has been read or given up.
    pub plan: Mutex<Option<Arc<SourcePlan>>>,
    pub profiler: Arc<Profiler>,
    /// As the keeper last saw them. Replaced only when they differ.
    pub topics: Mutex<Arc<BTreeMap<String, Topic>>>,
    /// The connector's own, if it has one.
    pub offsets_topic: Mutex<Option<String>>,
    pub proof: Mutex<Proof>,
    /// The last that this replica has proved, and for which it has published the widenings.
    pub proved: Mutex<Option<Proved>>,
    /// The newest heartbeat that any replica is known to have accepted.
    pub witness: Mutex<Option<Heartbeat>>,
    /// As the prover last saw them.
    pub committed: Mutex<BTreeMap<Partition, Checkpoint>>,
}

impl SourceState {
    fn new(base: Arc<SourcePlan>, config: &Config) -> SourceState {
        SourceState {
            profiler: Profiler::new(&base, &config.freshness),
            proof: Mutex::new(Proof::new(&base.source)),
            base,
            plan: Mutex::default(),
            topics: Mutex::default(),
            offsets_topic: Mutex::default(),
            proved: Mutex::default(),
            witness: Mutex::default(),
            committed: Mutex::default(),
        }
    }

    /// The plan for a widening that cannot wait for the profile.
    pub fn any_plan(&self) -> Arc<SourcePlan> {
        self.plan.lock().clone().unwrap_or_else(|| self.base.clone())
    }

    fn witness(&self, beat: &Heartbeat, after_break: bool) {
        let witness = &mut *self.witness.lock();
        if after_break || witness.as_ref().is_none_or(|known| known != beat && !known.is_after(beat)) {
            *witness = Some(beat.clone());
            self.profiler.beat(beat.committed_ms);
        }
    }

    /// The heartbeats in them tell of those that other replicas read.
    pub fn note_committed(&self, checkpoints: BTreeMap<Partition, Checkpoint>) {
        let committed = &mut *self.committed.lock();
        let news = checkpoints.iter().filter(|(partition, own)| {
            partition.topic == self.base.source.heartbeat_topic && committed.get(partition) != Some(own)
        });
        if let Some(beat) = news.filter_map(|(_, own)| own.heartbeat.as_ref()).max_by_key(|beat| beat.committed_ms) {
            self.witness(beat, false);
            self.proof.lock().heard_of(beat.committed_ms);
        }
        *committed = checkpoints;
    }
}

pub struct Replica {
    pub config: Config,
    pub clients: Clients,
    pub sources: Vec<SourceState>,
    /// By `SourcePlan::index`.
    pub registries: Vec<Option<Api>>,
    /// Absent until the keeper has found it.
    pub bus: Mutex<Option<BusId>>,
    /// Set when a watermark has moved, so that it is reported at once.
    pub proved: (Mutex<bool>, Condvar),
    pub has_published: AtomicBool,
    pub metrics: Metrics,
    pub stop: Stop,
    /// Asks about topics and the group's offsets. It never joins the group.
    pub inspector: Client<BaseConsumer<Logging>>,
    pub tier: Option<(Arc<Tier>, Arc<Unlinker>)>,
    publisher: Publisher,
}

impl Replica {
    pub fn new(config: &Config) -> Result<Replica> {
        let clients = Clients::new(&config.kafka)?;
        let metrics = Metrics::new(config.sources.iter().map(|source| source.name.as_str()));
        Ok(Replica {
            tier: Tier::start(config, &metrics.registry)?
                .map(|tier| (tier.clone(), Unlinker::new(tier, config, MAX_UNLINK_BYTES))),
            sources: SourcePlan::own(config).into_iter().map(|plan| SourceState::new(plan, config)).collect(),
            registries: config.sources.iter().map(Registry::api).collect::<Result<_>>()?,
            bus: Mutex::default(),
            proved: Default::default(),
            has_published: AtomicBool::new(false),
            metrics,
            stop: Stop::default(),
            inspector: clients.create(Logging, &[], &group_settings(&config.invalidator.group))?,
            publisher: Publisher::new(&clients, new_publisher_id()?)?,
            config: config.clone(),
            clients,
        })
    }

    pub fn cluster(&self) -> Cluster<'_, Logging> {
        Cluster(&self.inspector)
    }

    pub fn source(&self, plan: &SourcePlan) -> &SourceState {
        self.sources
            .iter()
            .find(|source| source.base.index == plan.index)
            .expect("the plan is of a source that is read here")
    }

    /// This replica has read a heartbeat, or has taken over the checkpoint that holds it.
    pub fn saw(&self, plan: &SourcePlan, beat: Heartbeat, after_break: bool) {
        let (source, max_skew_ms) = (self.source(plan), self.config.freshness.max_clock_skew.as_millis() as i64);
        source.witness(&beat, after_break);
        source.proof.lock().saw(beat, after_break, unix_ms(), max_skew_ms);
        source.profiler.nudge();
    }

    pub fn bus(&self) -> Option<BusId> {
        *self.bus.lock()
    }

    pub fn publish(&self, record: &mut Record, relayed: bool) -> Result<()> {
        record.bus = self.bus().unwrap_or_default();
        record.jitter_ms = self.config.freshness.jitter_ms();
        let timer = self.metrics.publish_seconds.start_timer();
        let published = self.publisher.publish(record, relayed);
        if let Ok(position) = published {
            self.has_published.store(true, Relaxed);
            self.tier.iter().for_each(|(_, unlinker)| unlinker.add(&record.invalidations, position, !relayed));
            self.metrics.invalidations.inc_by(record.invalidations.len() as u64);
        } else {
            timer.stop_and_discard();
            self.metrics.publish_errors.inc();
        }
        published.map(drop)
    }

    /// Tries until the bus has the record. It gives up only at shutdown.
    pub fn publish_surely(&self, record: &mut Record, relayed: bool) -> Result<()> {
        let mut outage = Outage::new("cannot publish to the bus");
        loop {
            let published = self.publish(record, relayed);
            outage.note(&published);
            if published.is_ok() || !self.stop.pause(PUBLISH_RETRY) {
                return published;
            }
        }
    }
}

/// Uncommitted records are read too. An aborted Kafka transaction still tells of a real commit in the
/// database, and this way end offsets are high watermarks, not last stable offsets.
pub fn group_settings(group: &str) -> [(&str, &str); 4] {
    [
        ("group.id", group),
        ("enable.auto.commit", "false"),
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_uncommitted"),
    ]
}
