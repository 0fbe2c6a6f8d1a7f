use std::{sync::Arc, thread, time::Duration};

use anyhow::Result;
use fenceline_bus::{Workers, unix_ms};
use fenceline_schemas::{Cause, config::Config};
use fenceline_telemetry::Admin;

use crate::{beater, consumer, keeper, offset_watch, offsets::StoredOffsets, prover, relay::Relay, shared::Shared};

const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);

/// An invalidator that holds its admin port. Binding needs no broker.
pub struct Invalidator {
    shared: Arc<Shared>,
    /// One for each of `Shared::sources`.
    offsets: Vec<StoredOffsets>,
    relays: Vec<Relay>,
    admin: Admin,
}

impl Invalidator {
    pub async fn bind(config: &Config) -> Result<Invalidator> {
        let shared = Arc::new(Shared::new(config)?);
        let offsets = shared
            .sources
            .iter()
            .map(|source| StoredOffsets::new(&source.base.source, &shared.clients, &config.freshness));
        let offsets = offsets.collect::<Result<_>>()?;
        let admin = Admin::bind(config.invalidator.admin, "invalidator.admin").await?;
        tracing::info!(admin = %admin.address()?, group = config.invalidator.group, "invalidator listening");
        Ok(Invalidator { shared, offsets, relays: Relay::all(config)?, admin })
    }

    /// Works until `shutdown`, then publishes and commits what it has read, and leaves the group.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<()> {
        let Invalidator { shared, offsets, relays, admin } = self;
        let mut workers = Workers::new(shared.clone());
        workers.spawn("keeper", keeper::run)?;
        if shared.config.sources.is_empty() {
            tracing::warn!("there is no [[source]]: the watermark proves only that the bus is alive");
        } else if !shared.sources.is_empty() {
            workers.spawn("consumer", consumer::run)?;
        }
        for relay in relays {
            workers.spawn("relay", move |shared| relay.run(shared))?;
        }
        for ((index, source), offsets) in shared.sources.iter().enumerate().zip(offsets) {
            source.profiler.start(&source.base, &shared.clients, &shared.config.freshness, &shared.stop)?;
            workers.spawn("prover", move |shared| prover::run(shared, &shared.sources[index]))?;
            // These two hold nothing that must be published, and may hang on a server that does, so nobody waits for them.
            let own = shared.clone();
            thread::Builder::new()
                .name("offsets".to_owned())
                .spawn(move || offset_watch::run(&own, &own.sources[index], offsets))?;
            let (source, stop) = (source.base.source.clone(), shared.stop.clone());
            if let Some(url) = source.database_url.filter(|_| source.write_heartbeat) {
                thread::Builder::new()
                    .name("beater".to_owned())
                    .spawn(move || beater::run(&url, &source.heartbeat_table, &stop))?;
            }
        }
        shared.tier.iter().for_each(|(tier, _)| tier.watch_replication(&shared.metrics.registry));
        let (stop, tier) = (shared.stop.clone(), shared.tier.clone());
        tokio::select! {
            () = admin.serve(move || render_metrics(&shared)) => {}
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

fn render_metrics(shared: &Shared) -> Vec<u8> {
    let metrics = &shared.metrics;
    for report in keeper::reports(shared) {
        let seconds = report.watermark.map_or(0.0, |watermark| watermark.unix_ms as f64 / 1000.0);
        metrics.watermark.with_label_values(&[&report.source]).set(seconds);
        for cause in Cause::ALL {
            metrics
                .cause
                .with_label_values(&[report.source.as_str(), cause.stage_name(), cause.name()])
                .set((report.cause == cause).into());
        }
    }
    for source in &shared.sources {
        for (stage, ms) in source.proof.lock().stage_lags_ms(unix_ms()) {
            metrics
                .stage_lag
                .with_label_values(&[source.base.source.name.as_str(), stage.name()])
                .set(ms as f64 / 1000.0);
        }
    }
    shared.tier.iter().for_each(|(tier, _)| drop(tier.survey()));
    metrics.registry.render()
}
