//! What the sidecar shows on its admin port.

use std::sync::Arc;

use fenceline_schemas::Cause;
use fenceline_service::Pages;

use super::{Reporter, page};
use crate::{bus::State, loaders::Loaders, memory::heap_bytes, telemetry::degraded::Setting};

pub struct AdminPages {
    pub status: Arc<Reporter>,
    pub loaders: Arc<Loaders>,
}

impl Pages for AdminPages {
    fn metrics(&self) -> Vec<u8> {
        render_metrics(&self.status, &self.loaders)
    }

    /// The thread that answers this also serves the sockets, so it only remains to check that their files exist.
    fn health(&self) -> Result<(), String> {
        let gone = [self.status.settings.http_socket(), self.status.settings.resp_socket()]
            .into_iter()
            .find(|path| !path.exists());
        gone.map_or(Ok(()), |path| Err(format!("{} is gone; restart the sidecar", path.display())))
    }

    fn status(&self) -> Option<String> {
        Some(page::render(&self.status))
    }
}

/// Gauges are set when they are scraped, so they are right even if every other thread is stuck.
fn render_metrics(reporter: &Reporter, loaders: &Loaders) -> Vec<u8> {
    let (status, metrics) = (reporter.status(), &reporter.metrics);
    for source in &status.sources {
        metrics
            .lag_seconds
            .with_label_values(&[source.name])
            .set(source.lag_ms.map_or(f64::INFINITY, |ms| ms as f64 / 1000.0));
        metrics.lagging.with_label_values(&[source.name]).set((source.state != State::Fresh).into());
        metrics.stale.with_label_values(&[source.name]).set((source.state == State::Stale).into());
        for cause in Cause::ALL {
            let labels = [source.name, cause.stage_name(), cause.name()];
            metrics.lag_cause.with_label_values(&labels).set((source.cause == cause.name()).into());
        }
    }
    for namespace in reporter.cache.namespaces.all() {
        if let Some(is_open) = loaders.is_breaker_open(namespace) {
            metrics.origin_breaker_open.with_label_values(&[&namespace.label]).set(is_open.into());
        }
    }
    metrics.config_outdated.set(status.config_outdated.into());
    metrics.git_root_missing.set(loaders.git.as_ref().is_some_and(|git| git.root_fault().is_some()).into());
    for setting in Setting::ALL {
        let is_unmet = status.degraded.iter().any(|degraded| degraded.setting == setting);
        metrics.degraded.with_label_values(&[setting.name()]).set(is_unmet.into());
    }
    metrics.brownout.set(status.brownout as i64);
    metrics.connections.set(status.connections as i64);
    metrics.memory_pressure.set(status.memory_pressure.into());
    metrics.hot_keys.set(reporter.cache.hot_keys().iter().filter(|hot| hot.pinned).count() as i64);
    metrics.entries.set(status.entries as i64);
    metrics.store_bytes.set(status.store_bytes as i64);
    metrics.max_store_bytes.set(status.max_store_bytes as i64);
    metrics.heap_bytes.set(heap_bytes() as i64);
    metrics.map_bytes.set(status.map.bytes as i64);
    metrics.outbox_invalidations.set(status.queued_invalidations as i64);
    metrics.transit_bytes.with_label_values(&["buffers"]).set(reporter.server.buffer_budget.bytes() as f64);
    metrics.transit_bytes.with_label_values(&["large_values"]).set(reporter.server.transit.taken_bytes() as f64);
    metrics.render()
}
