//! The sidecar's state as `/v1/status`, the metrics and the log show it.

use std::collections::BTreeMap;

use fenceline_schemas::Cause;
use serde::Serialize;

use crate::{cache::Level, service::Service};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Fresh,
    /// Past `warn_lag`, and still serving.
    Lagging,
    Stale,
}

#[derive(Serialize)]
pub struct Source<'a> {
    pub name: &'a str,
    pub state: State,
    pub lag_ms: Option<u64>,
    pub cause: &'static str,
    pub advice: Option<&'static str>,
}

#[derive(Serialize)]
pub struct Status<'a> {
    /// That of the worst source.
    state: State,
    max_lag_ms: u64,
    sources: Vec<Source<'a>>,
    position: Option<String>,
    entries: usize,
    store_bytes: usize,
    max_store_bytes: usize,
    memory_pressure: bool,
    brownout: Level,
    /// A snapshot's entries are waiting for the bus.
    replaying: bool,
    /// Each known node, with whether it is in use.
    shared_tier: Option<BTreeMap<String, bool>>,
    window_share: f64,
    connections: usize,
    prefixes: usize,
    queued_invalidations: usize,
    jitter_slot: f64,
}

pub fn source(service: &Service, index: usize) -> Source<'_> {
    let gate = &service.cache.gate;
    let lag = gate.lag(index, service.clock.now());
    let state = match lag.lag {
        Some(lag) if lag < service.freshness.warn_lag => State::Fresh,
        Some(lag) if lag < service.freshness.max_lag => State::Lagging,
        _ => State::Stale,
    };
    Source {
        name: &gate.names()[index],
        state,
        lag_ms: lag.lag.map(|lag| lag.as_millis() as u64),
        cause: lag.cause.name(),
        advice: (state != State::Fresh || lag.cause != Cause::None).then(|| lag.cause.advice()),
    }
}

pub fn status(service: &Service) -> Status<'_> {
    let sources: Vec<_> = (0..service.cache.gate.names().len()).map(|index| source(service, index)).collect();
    let sizes = service.cache.sizes();
    Status {
        state: sources.iter().map(|source| source.state).max().unwrap_or(State::Stale),
        max_lag_ms: service.freshness.max_lag.as_millis() as u64,
        sources,
        position: service.cache.position().map(|position| position.to_string()),
        entries: sizes.entries,
        store_bytes: sizes.bytes,
        max_store_bytes: sizes.max_bytes,
        memory_pressure: sizes.under_pressure,
        brownout: service.cache.brownout(),
        replaying: service.cache.is_replaying(),
        shared_tier: service.shared.as_ref().map(|shared| shared.tier.survey().into_iter().collect()),
        window_share: sizes.window_share,
        connections: service.connections(),
        prefixes: sizes.prefixes,
        queued_invalidations: service.outbox.len(),
        jitter_slot: service.cache.slot(),
    }
}

/// Gauges are set when they are scraped, so they are right even if every other thread is stuck.
pub fn render_metrics(service: &Service) -> Vec<u8> {
    let (status, metrics) = (status(service), &service.metrics);
    for source in &status.sources {
        metrics.lag.with_label_values(&[source.name]).set(source.lag_ms.map_or(f64::INFINITY, |ms| ms as f64 / 1000.0));
        metrics.stale.with_label_values(&[source.name]).set((source.state == State::Stale).into());
        for cause in Cause::ALL.map(Cause::name) {
            metrics.cause.with_label_values(&[source.name, cause]).set((source.cause == cause).into());
        }
    }
    for namespace in service.cache.namespaces.all() {
        if let Some(is_open) = service.loader.is_breaker_open(namespace) {
            metrics.breaker_open.with_label_values(&[&namespace.label]).set(is_open.into());
        }
    }
    metrics.brownout.set(status.brownout as i64);
    metrics.connections.set(status.connections as i64);
    metrics.memory_pressure.set(status.memory_pressure.into());
    metrics.pinned_keys.set(service.cache.hot_keys().iter().filter(|hot| hot.pinned).count() as i64);
    metrics.entries.set(status.entries as i64);
    metrics.store_bytes.set(status.store_bytes as i64);
    metrics.outbox.set(status.queued_invalidations as i64);
    metrics.registry.render()
}
