//! Starts and stops an invalidator's threads, and serves its admin port.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::Result;
use fenceline_bus::Clients;
use fenceline_config::{Config, Proof};
use fenceline_schemas::Cause;
use fenceline_service::{AdminPort, Pages, Workers, unix_ms};

use crate::{
    consume,
    database::Session,
    relay::Relay,
    replica::Replica,
    watermark::{StoredOffsets, Watermarks, heartbeat_writer, offset_watch, prover, reporter, slots},
};

const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);

/// An invalidator that has bound its admin port. Binding needs no broker.
pub struct Invalidator {
    shared: Arc<Shared>,
    /// One for each of `Replica::sources`.
    offsets: Vec<StoredOffsets>,
    relays: Vec<Relay>,
    admin: AdminPort,
}

/// The state that the threads share.
struct Shared {
    replica: Replica,
    watermarks: Watermarks,
}

impl Invalidator {
    /// Fails on anything that would stop a start, and on a `database_url` that is missing or malformed. It binds no
    /// port.
    pub async fn dry_run(config: &Config) -> Result<()> {
        Clients::dry_run(&config.kafka)?;
        prepare(config)?;
        for url in config.sources.iter().filter_map(|source| source.database_url.as_ref()) {
            Session::dry_run(url)?;
        }
        Ok(())
    }

    pub async fn bind(config: &Config) -> Result<Invalidator> {
        let (shared, offsets, relays) = prepare(config)?;
        let admin = AdminPort::bind(config.invalidator.admin, "invalidator.admin").await?;
        tracing::info!(admin = %admin.address()?, group = config.invalidator.group, "invalidator listening");
        Ok(Invalidator { shared, offsets, relays, admin })
    }

    /// Works until `shutdown`, then publishes and commits what it has read, and leaves the group.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<()> {
        let Invalidator { shared, offsets, relays, admin } = self;
        let replica = &shared.replica;
        let mut workers = Workers::new(shared.clone());
        workers.spawn("reporter", |shared| reporter::run(&shared.replica, &shared.watermarks))?;
        if replica.config.sources.is_empty() {
            tracing::warn!("there is no [[source]]: the watermark proves only that the bus is alive");
        } else if !replica.sources.is_empty() {
            workers.spawn("consumer", |shared| consume::run(&shared.replica, &shared.watermarks))?;
        }
        for relay in relays {
            workers.spawn("relay", move |shared| relay.run(&shared.replica))?;
        }
        for ((index, source), offsets) in replica.sources.iter().enumerate().zip(offsets) {
            source.profiler.start(&source.base, &replica.clients, &replica.config.freshness, &replica.stop)?;
            workers.spawn("prover", move |Shared { replica, watermarks }| {
                prover::run(replica, &replica.sources[index], watermarks)
            })?;
            if source.base.source.proof != Proof::Order {
                spawn_detached("offsets", &shared, move |Shared { replica, watermarks }| {
                    offset_watch::run(replica, &watermarks.sources[index], offsets)
                })?;
            }
            spawn_detached("slots", &shared, move |Shared { replica, .. }| {
                slots::run(replica, &replica.sources[index].base.source)
            })?;
            let (source, stop) = (source.base.source.clone(), replica.stop.clone());
            if let Some(url) = source.database_url.filter(|_| source.write_heartbeat) {
                thread::Builder::new()
                    .name("heartbeat".to_owned())
                    .spawn(move || heartbeat_writer::run(&url, &source.heartbeat_table, &stop))?;
            }
        }
        replica.tier.iter().for_each(|(tier, _)| tier.watch_replication(&replica.metrics.registry));
        let (stop, tier) = (replica.stop.clone(), replica.tier.clone());
        tokio::select! {
            () = admin.serve(AdminPages(shared)) => {}
            () = shutdown => {}
        }
        stop.request();
        tokio::task::spawn_blocking(|| workers.join_within(SHUTDOWN_DEADLINE)).await?;
        if let Some((_, unlinker)) = tier {
            unlinker.drain_at_shutdown().await;
        }
        tracing::info!("invalidator stopped");
        Ok(())
    }
}

/// Starts a thread that shutdown does not wait for: it holds nothing that must be published, and may hang on a server.
fn spawn_detached(name: &str, shared: &Arc<Shared>, work: impl FnOnce(&Shared) + Send + 'static) -> Result<()> {
    let shared = shared.clone();
    thread::Builder::new().name(name.to_owned()).spawn(move || work(&shared))?;
    Ok(())
}

fn prepare(config: &Config) -> Result<(Arc<Shared>, Vec<StoredOffsets>, Vec<Relay>)> {
    let replica = Replica::new(config)?;
    let offsets = replica
        .sources
        .iter()
        .map(|source| StoredOffsets::new(&source.base.source, &replica.clients, &config.freshness));
    let offsets = offsets.collect::<Result<_>>()?;
    let watermarks = Watermarks::new(&replica);
    Ok((Arc::new(Shared { replica, watermarks }), offsets, Relay::all(config)?))
}

struct AdminPages(Arc<Shared>);

impl Pages for AdminPages {
    fn metrics(&self) -> Vec<u8> {
        render_metrics(&self.0)
    }

    /// Ready from the first publish on, even through a later outage, in which a disruption budget would otherwise keep
    /// the node from being drained.
    fn readiness(&self) -> Result<(), String> {
        let why = "nothing has been published to the bus yet; check `brokers` and the credentials, and read the log";
        self.0.replica.has_published.load(Relaxed).then_some(()).ok_or_else(|| why.to_owned())
    }
}

fn render_metrics(Shared { replica, watermarks }: &Shared) -> Vec<u8> {
    let metrics = &replica.metrics;
    for (report, _) in reporter::reports(replica, watermarks) {
        let seconds = report.watermark.map_or(0.0, |watermark| watermark.unix_ms as f64 / 1000.0);
        metrics.watermark_timestamp_seconds.with_label_values(&[&report.source]).set(seconds);
        for cause in Cause::ALL {
            metrics
                .lag_cause
                .with_label_values(&[report.source.as_str(), cause.stage_name(), cause.name()])
                .set((report.cause == cause).into());
        }
    }
    for source in &watermarks.sources {
        for (stage, ms) in source.proof.lock().stage_lags_ms(unix_ms()) {
            metrics
                .stage_lag_seconds
                .with_label_values(&[source.base.source.name.as_str(), stage.name()])
                .set(ms as f64 / 1000.0);
        }
    }
    replica.tier.iter().for_each(|(tier, _)| drop(tier.node_states()));
    metrics.registry.render()
}
