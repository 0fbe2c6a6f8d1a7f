use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::Result;
use fenceline_bus::Clients;
use fenceline_config::{Config, Proof};
use fenceline_schemas::Cause;
use fenceline_service::{Admin, Pages, Workers, unix_ms};

use crate::{
    bus::{keeper, relay::Relay},
    consume,
    replica::Replica,
    session::Session,
    watermark::{beater, offset_watch, prover, slots, stored_offsets::StoredOffsets},
};

const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);

/// An invalidator that holds its admin port. Binding needs no broker.
pub struct Invalidator {
    replica: Arc<Replica>,
    /// One for each of `Replica::sources`.
    offsets: Vec<StoredOffsets>,
    relays: Vec<Relay>,
    admin: Admin,
}

impl Invalidator {
    /// Fails on whatever would stop a start, and on a `database_url` that is not there or is malformed. It takes no port.
    pub async fn dry_run(config: &Config) -> Result<()> {
        Clients::dry_run(&config.kafka)?;
        prepare(config)?;
        for url in config.sources.iter().filter_map(|source| source.database_url.as_ref()) {
            Session::dry_run(url)?;
        }
        Ok(())
    }

    pub async fn bind(config: &Config) -> Result<Invalidator> {
        let (replica, offsets, relays) = prepare(config)?;
        let admin = Admin::bind(config.invalidator.admin, "invalidator.admin").await?;
        tracing::info!(admin = %admin.address()?, group = config.invalidator.group, "invalidator listening");
        Ok(Invalidator { replica, offsets, relays, admin })
    }

    /// Works until `shutdown`, then publishes and commits what it has read, and leaves the group.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<()> {
        let Invalidator { replica, offsets, relays, admin } = self;
        let mut workers = Workers::new(replica.clone());
        workers.spawn("keeper", keeper::run)?;
        if replica.config.sources.is_empty() {
            tracing::warn!("there is no [[source]]: the watermark proves only that the bus is alive");
        } else if !replica.sources.is_empty() {
            workers.spawn("consumer", consume::run)?;
        }
        for relay in relays {
            workers.spawn("relay", move |replica| relay.run(replica))?;
        }
        for ((index, source), offsets) in replica.sources.iter().enumerate().zip(offsets) {
            source.profiler.start(&source.base, &replica.clients, &replica.config.freshness, &replica.stop)?;
            workers.spawn("prover", move |replica| prover::run(replica, &replica.sources[index]))?;
            // These hold nothing that must be published, and may hang on a server that does, so nobody waits for them.
            let own = replica.clone();
            if source.base.source.proof != Proof::Order {
                thread::Builder::new()
                    .name("offsets".to_owned())
                    .spawn(move || offset_watch::run(&own, &own.sources[index], offsets))?;
            }
            let own = replica.clone();
            thread::Builder::new()
                .name("slots".to_owned())
                .spawn(move || slots::run(&own, &own.sources[index].base.source))?;
            let (source, stop) = (source.base.source.clone(), replica.stop.clone());
            if let Some(url) = source.database_url.filter(|_| source.write_heartbeat) {
                thread::Builder::new()
                    .name("beater".to_owned())
                    .spawn(move || beater::run(&url, &source.heartbeat_table, &stop))?;
            }
        }
        replica.tier.iter().for_each(|(tier, _)| tier.watch_replication(&replica.metrics.registry));
        let (stop, tier) = (replica.stop.clone(), replica.tier.clone());
        tokio::select! {
            () = admin.serve(AdminPages(replica)) => {}
            () = shutdown => {}
        }
        stop.request();
        tokio::task::spawn_blocking(|| workers.join_within(SHUTDOWN_DEADLINE)).await?;
        if let Some((_, unlinker)) = tier {
            unlinker.finish().await;
        }
        tracing::info!("invalidator stopped");
        Ok(())
    }
}

fn prepare(config: &Config) -> Result<(Arc<Replica>, Vec<StoredOffsets>, Vec<Relay>)> {
    let replica = Arc::new(Replica::new(config)?);
    let offsets = replica
        .sources
        .iter()
        .map(|source| StoredOffsets::new(&source.base.source, &replica.clients, &config.freshness));
    let offsets = offsets.collect::<Result<_>>()?;
    Ok((replica, offsets, Relay::all(config)?))
}

struct AdminPages(Arc<Replica>);

impl Pages for AdminPages {
    fn metrics(&self) -> Vec<u8> {
        render_metrics(&self.0)
    }

    /// It stays ready through a later outage, in which a disruption budget would otherwise keep its node from being drained.
    fn readiness(&self) -> Result<(), String> {
        let why = "nothing has been published to the bus yet; check `brokers` and the credentials, and read the log";
        self.0.has_published.load(Relaxed).then_some(()).ok_or_else(|| why.to_owned())
    }
}

fn render_metrics(replica: &Replica) -> Vec<u8> {
    let metrics = &replica.metrics;
    for (report, _) in keeper::reports(replica) {
        let seconds = report.watermark.map_or(0.0, |watermark| watermark.unix_ms as f64 / 1000.0);
        metrics.watermark.with_label_values(&[&report.source]).set(seconds);
        for cause in Cause::ALL {
            metrics
                .cause
                .with_label_values(&[report.source.as_str(), cause.stage_name(), cause.name()])
                .set((report.cause == cause).into());
        }
    }
    for source in &replica.sources {
        for (stage, ms) in source.proof.lock().stage_lags_ms(unix_ms()) {
            metrics
                .stage_lag
                .with_label_values(&[source.base.source.name.as_str(), stage.name()])
                .set(ms as f64 / 1000.0);
        }
    }
    replica.tier.iter().for_each(|(tier, _)| drop(tier.survey()));
    metrics.registry.render()
}
