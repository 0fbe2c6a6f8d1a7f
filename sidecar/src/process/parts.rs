//! Builds the sidecar's parts, from the core up, and hands each what it needs.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use fenceline_bus::new_publisher_id;
use fenceline_config::Config;
use fenceline_core::{Cache, Seed, TableSizes};
use tokio::sync::Notify;

use crate::{
    bus::{Ingest, Outbox, OutboxSender, RuleReports},
    clock::Clock,
    loaders::Loaders,
    operations::{FillSignals, Fills, Flights, Invalidations, Listing, Maps, Queries, Reads, Reloads, Writes},
    process::snapshots::{self, Snapshots},
    protocols::{Backend, RespState},
    queries::Statistics,
    server::Server,
    status::{ConfigFile, Reporter},
    telemetry::{audit::Audit, cuts::Cuts, degraded, metrics::Metrics},
    tier::TierClient,
    validation::Validators,
};

/// What a request may have beyond the largest value.
const REQUEST_OVERHEAD_BYTES: usize = 256 << 10;

/// The parts that `run` starts or stops.
pub struct Parts {
    pub server: Arc<Server>,
    pub backend: Arc<Backend>,
    pub resp: Arc<RespState>,
    pub ingest: Ingest,
    pub sender: OutboxSender,
    pub snapshots: Option<Snapshots>,
    pub loaders: Arc<Loaders>,
    pub audit: Option<Arc<Audit>>,
}

impl Parts {
    pub fn new(config: &Config) -> Result<Parts> {
        let mut secret = [0; 16];
        getrandom::fill(&mut secret)
            .map_err(|error| anyhow!("the system gives no random numbers: {error}; mount /dev"))?;
        let seed = Seed { publisher: new_publisher_id()?, secret, random: fastrand::u64(..) };
        let cache = Arc::new(Cache::new(config, TableSizes::of(config.sidecar.memory_bytes), seed));
        let (clock, metrics) = (Clock::new(), Arc::new(Metrics::new(&cache, &config.sidecar)));
        let max_request_bytes = config.sidecar.largest_value_bytes() + REQUEST_OVERHEAD_BYTES;
        let budget_bytes = max_request_bytes + REQUEST_OVERHEAD_BYTES;
        let server = Arc::new(Server::new(config.sidecar.max_connections, budget_bytes, &clock, &metrics));

        let mut degraded: Vec<_> = degraded::of_max_values(config).collect();
        degraded.extend(config.snapshot.as_ref().and_then(snapshots::check_dir));
        let loaders = Arc::new(Loaders::new(config, &cache.namespaces, &mut degraded));
        let validators =
            Arc::new(Validators::new(&cache.namespaces, config.sidecar.largest_value_bytes(), &mut degraded));
        let tier =
            TierClient::new(config, &cache, &clock, &validators, &server.transit, &metrics.registry)?.map(Arc::new);
        let lost = metrics.lost_audit_lines.clone();
        let audit = config.audit.as_ref().map(|audit| Arc::new(Audit::new(audit, lost, &mut degraded)));
        let outbox = Arc::new(Outbox::new(metrics.outbox_overflows.clone()));
        let (advanced, signals, rules) = <(Arc<Notify>, Arc<FillSignals>, Arc<RuleReports>)>::default();

        let invalidations = Arc::new(Invalidations {
            cache: cache.clone(),
            clock: clock.clone(),
            outbox: outbox.clone(),
            tier: tier.clone(),
            audit: audit.clone(),
            advanced: advanced.clone(),
            count: metrics.explicit_invalidations.clone(),
            sweeping: Default::default(),
        });
        let fills = Arc::new(Fills {
            cache: cache.clone(),
            clock: clock.clone(),
            validators: validators.clone(),
            invalidations: invalidations.clone(),
            tier: tier.clone(),
            signals: signals.clone(),
            cuts: Arc::new(Cuts::new(metrics.clone())),
            audit: audit.clone(),
            metrics: metrics.clone(),
        });
        let flights = Arc::new(Flights {
            cache: cache.clone(),
            clock: clock.clone(),
            loaders: loaders.clone(),
            validators: validators.clone(),
            fills: fills.clone(),
            tier: tier.clone(),
            metrics: metrics.clone(),
            transit: server.transit.clone(),
            under_way: Default::default(),
        });
        let reads = Arc::new(Reads {
            cache: cache.clone(),
            clock: clock.clone(),
            flights,
            tier: tier.clone(),
            filled: signals,
            advanced: advanced.clone(),
            transit: server.transit.clone(),
            metrics: metrics.clone(),
            fill_wait: config.sidecar.fill_wait,
        });
        let statistics = Arc::new(Statistics::new(metrics.query_refusals.clone()));
        let maps = Arc::new(Maps {
            statistics: statistics.clone(),
            cache: cache.clone(),
            clock: clock.clone(),
            metrics: metrics.clone(),
            memory_bytes: config.sidecar.memory_bytes,
            current: Default::default(),
        });
        let redis = tier.as_ref().map(|tier| tier.redis.clone());
        let writes = Arc::new(Writes {
            cache: cache.clone(),
            clock: clock.clone(),
            fills: fills.clone(),
            invalidations: invalidations.clone(),
            tier: tier.clone(),
            transit: server.transit.clone(),
        });
        let listing = Arc::new(Listing {
            cache: cache.clone(),
            clock: clock.clone(),
            tier: redis.clone(),
            kept_flushes: metrics.kept_flushes.clone(),
        });
        let status = Arc::new(Reporter {
            cache: cache.clone(),
            clock: clock.clone(),
            metrics: metrics.clone(),
            freshness: config.freshness.clone(),
            settings: config.sidecar.clone(),
            server: server.clone(),
            outbox: outbox.clone(),
            tier: redis.clone(),
            rules: rules.clone(),
            degraded,
            config_file: config.path.clone().and_then(ConfigFile::read),
            lags: Default::default(),
            unannounced: Default::default(),
            cuts: fills.cuts.clone(),
            queries: statistics.clone(),
        });
        let backend = Arc::new(Backend {
            reads,
            fills,
            writes,
            invalidations,
            listing,
            maps,
            queries: Queries::new(config, cache.clone(), clock.clone(), statistics)?,
            reloads: Reloads::new(audit.clone()),
            reporter: status,
            cache: cache.clone(),
            clock: clock.clone(),
            max_request_bytes,
            bad_requests: metrics.bad_requests.clone(),
        });
        Ok(Parts {
            resp: Arc::new(RespState::new(
                backend.clone(),
                redis,
                server.buffer_budget.clone(),
                server.transit.clone(),
            )),
            snapshots: config.snapshot.clone().map(|settings| Snapshots {
                settings,
                cache: cache.clone(),
                clock: clock.clone(),
                validators,
                metrics: metrics.clone(),
                max_clock_skew: config.freshness.max_clock_skew,
                max_value_bytes: config.sidecar.largest_value_bytes(),
            }),
            sender: OutboxSender {
                outbox,
                cache: cache.clone(),
                unlinker: tier.map(|tier| tier.unlinker.clone()),
                publisher: seed.publisher,
                jitter_ms: config.freshness.jitter_ms(),
            },
            ingest: Ingest { cache, clock, metrics, freshness: config.freshness.clone(), rules, advanced },
            server,
            backend,
            loaders,
            audit,
        })
    }
}
