//! One running invalidator: the clients and the sources that its threads share, and how they publish.

pub mod batch;
pub mod discovery;
pub mod group;
pub mod metrics;
pub mod source;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use fenceline_bus::{Client, Clients, Cluster, Logging, Publisher, new_publisher_id};
use fenceline_config::Config;
use fenceline_schemas::{BusId, Record};
use fenceline_service::Stop;
use fenceline_tier::{Tier, Unlinker};
use parking_lot::Mutex;
use rdkafka::consumer::BaseConsumer;

use crate::{
    outage::Outage,
    registry::{Api, Registry},
    replica::{group::group_settings, metrics::Metrics, source::SourceState},
    rules::plan::SourcePlan,
};

const PUBLISH_RETRY: Duration = Duration::from_millis(100);
/// The cap on unlinks that wait for nodes of the shared tier.
const MAX_UNLINK_BYTES: usize = 32 << 20;

/// What all threads of an invalidator share.
pub struct Replica {
    pub config: Config,
    pub clients: Clients,
    pub sources: Vec<SourceState>,
    /// By `SourcePlan::index`.
    pub registries: Vec<Option<Api>>,
    /// The bus topic's id. `None` until `discovery` has found it.
    pub bus: Mutex<Option<BusId>>,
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
            sources: SourcePlan::local(config).into_iter().map(|plan| SourceState::new(plan, config)).collect(),
            registries: config.sources.iter().map(Registry::api).collect::<Result<_>>()?,
            bus: Mutex::default(),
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

    pub fn bus(&self) -> Option<BusId> {
        *self.bus.lock()
    }

    /// Makes one attempt to publish. On success it also queues the unlinks for the shared tier.
    pub fn publish(&self, record: &mut Record, relayed: bool) -> Result<()> {
        record.bus = self.bus().unwrap_or_default();
        record.jitter_ms = self.config.freshness.jitter_ms();
        let timer = self.metrics.publish_seconds.start_timer();
        let published = self.publisher.publish(record, relayed);
        if let Ok(position) = published {
            self.has_published.store(true, Relaxed);
            self.tier.iter().for_each(|(_, unlinker)| unlinker.add(&record.invalidations, position, !relayed));
            self.metrics.invalidations.inc_by(record.invalidation_count() as u64);
        } else {
            timer.stop_and_discard();
            self.metrics.publish_errors.inc();
        }
        published.map(drop)
    }

    /// Retries until the bus has the record. Fails only at shutdown.
    pub fn publish_with_retry(&self, record: &mut Record, relayed: bool) -> Result<()> {
        let mut outage = Outage::new("cannot publish to the bus");
        loop {
            let published = self.publish(record, relayed);
            outage.note(&published);
            if published.is_ok() || !self.stop.sleep(PUBLISH_RETRY) {
                return published;
            }
        }
    }
}
