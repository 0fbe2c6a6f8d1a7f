//! What the invalidator's threads have in common.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::Result;
use fenceline_bus::{Clients, Cluster, Logging, Publisher, Stop, Topic, new_publisher_id, unix_ms};
use fenceline_schemas::{BusId, Record, config::Config};
use fenceline_tier::{Tier, Unlinker};
use parking_lot::{Condvar, Mutex};
use rdkafka::consumer::BaseConsumer;

use crate::{
    heartbeat::Heartbeat,
    metrics::Metrics,
    plan::SourcePlan,
    proof::Proof,
    registry::{Api, Registry},
};

const PUBLISH_RETRY: Duration = Duration::from_millis(100);
/// Of unlinks that wait for nodes of the shared tier.
const MAX_UNLINK_BYTES: usize = 32 << 20;

/// The topics as the keeper last saw them.
#[derive(Debug, PartialEq, Eq)]
pub struct Catalog {
    pub bus: BusId,
    pub topics: BTreeMap<String, Topic>,
}

pub struct Shared {
    pub config: Config,
    pub clients: Clients,
    pub plans: Vec<Arc<SourcePlan>>,
    /// This and the next are by `SourcePlan::index`.
    pub proofs: Vec<Mutex<Proof>>,
    pub registries: Vec<Option<Api>>,
    /// Replaced only when it differs. Absent until the bus has been found.
    pub catalog: Mutex<Option<Arc<Catalog>>>,
    /// Set when a watermark has moved, so that it is reported at once.
    pub proved: (Mutex<bool>, Condvar),
    pub metrics: Metrics,
    pub stop: Stop,
    /// Asks about topics and the group's offsets. It never joins the group.
    pub inspector: BaseConsumer<Logging>,
    pub tier: Option<(Arc<Tier>, Arc<Unlinker>)>,
    publisher: Publisher,
}

impl Shared {
    pub fn new(config: &Config) -> Result<Shared> {
        let clients = Clients::new(&config.kafka)?;
        let metrics = Metrics::new(config.sources.iter().map(|source| source.name.as_str()));
        Ok(Shared {
            tier: Tier::start(config, &metrics.registry)?
                .map(|tier| (tier.clone(), Unlinker::new(tier, config, MAX_UNLINK_BYTES))),
            plans: SourcePlan::own(config),
            proofs: config.sources.iter().map(|_| Mutex::default()).collect(),
            registries: config.sources.iter().map(Registry::api).collect::<Result<_>>()?,
            catalog: Mutex::default(),
            proved: Default::default(),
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

    pub fn saw(&self, plan: &SourcePlan, beat: Heartbeat, after_break: bool) {
        let max_skew_ms = self.config.freshness.max_clock_skew.as_millis() as i64;
        self.proofs[plan.index].lock().saw(beat, after_break, unix_ms(), max_skew_ms);
    }

    pub fn bus(&self) -> Option<BusId> {
        self.catalog.lock().as_ref().map(|catalog| catalog.bus)
    }

    pub fn publish(&self, record: &mut Record, relayed: bool) -> Result<()> {
        record.bus = self.bus().unwrap_or_default();
        record.jitter_ms = self.config.freshness.jitter_ms();
        let timer = self.metrics.publish_seconds.start_timer();
        let published = self.publisher.publish(record, relayed);
        if let Ok(position) = published {
            self.tier.iter().for_each(|(_, unlinker)| unlinker.add(&record.invalidations, position, true));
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

/// Logs a failure once however often it repeats, and then its end.
pub struct Outage {
    what: &'static str,
    last: Option<String>,
}

impl Outage {
    pub fn new(what: &'static str) -> Outage {
        Outage { what, last: None }
    }

    pub fn note<T>(&mut self, result: &Result<T>) {
        let error = result.as_ref().err().map(|error| format!("{error:#}"));
        match (&self.last, &error) {
            (Some(_), None) => tracing::info!(was = self.what, "recovered"),
            (last, Some(error)) if last.as_ref() != Some(error) => tracing::warn!(error, "{}; retrying", self.what),
            _ => {}
        }
        self.last = error;
    }
}
