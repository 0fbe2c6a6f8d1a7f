use std::{sync::Arc, time::Duration};

use anyhow::Result;
use fenceline_bus::{Workers, unix_ms};
use fenceline_schemas::{Cause, config::Config};
use fenceline_telemetry::Admin;

use crate::{consumer, keeper, offsets::StoredOffsets, prover, relay::Relay, shared::Shared};

const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);

/// An invalidator that holds its admin port. Binding needs no broker.
pub struct Invalidator {
    shared: Arc<Shared>,
    /// One for each of `Shared::plans`.
    offsets: Vec<StoredOffsets>,
    relays: Vec<Relay>,
    admin: Admin,
}

impl Invalidator {
    pub async fn bind(config: &Config) -> Result<Invalidator> {
        let shared = Arc::new(Shared::new(config)?);
        let offsets =
            shared.plans.iter().map(|plan| StoredOffsets::new(&plan.source, &shared.clients)).collect::<Result<_>>()?;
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
        } else if !shared.plans.is_empty() {
            workers.spawn("consumer", consumer::run)?;
        }
        for relay in relays {
            workers.spawn("relay", move |shared| relay.run(shared))?;
        }
        for (plan, offsets) in shared.plans.clone().into_iter().zip(offsets) {
            workers.spawn("prover", move |shared| prover::run(shared, &plan, offsets))?;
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
    for plan in &shared.plans {
        for (stage, ms) in shared.proofs[plan.index].lock().stage_lags_ms(unix_ms()) {
            metrics.stage_lag.with_label_values(&[plan.source.name.as_str(), stage.name()]).set(ms as f64 / 1000.0);
        }
    }
    shared.tier.iter().for_each(|(tier, _)| drop(tier.survey()));
    metrics.registry.render()
}
