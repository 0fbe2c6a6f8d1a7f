//! The sidecar's state as `/v1/status`, the metrics and the log show it.

use std::collections::BTreeMap;

use fenceline_schemas::{Cause, RuleReport};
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
    pub stage: &'static str,
    pub cause: &'static str,
    pub advice: Option<&'static str>,
}

#[derive(Serialize)]
pub struct Status<'a> {
    /// That of the worst source.
    pub state: State,
    pub max_lag_ms: u64,
    pub sources: Vec<Source<'a>>,
    /// Of each source on which an invalidator has lately reported.
    pub rules: Vec<RuleReport>,
    pub position: Option<String>,
    pub entries: usize,
    pub store_bytes: usize,
    pub max_store_bytes: usize,
    pub memory_pressure: bool,
    pub brownout: Level,
    /// A snapshot's entries are waiting for the bus.
    pub replaying: bool,
    /// Each known node, with whether it is in use.
    pub shared_tier: Option<BTreeMap<String, bool>>,
    pub window_share: f64,
    pub connections: usize,
    pub prefixes: usize,
    pub queued_invalidations: usize,
    pub jitter_slot: f64,
    pub unannounced_keys: Vec<String>,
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
        stage: lag.cause.stage_name(),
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
        rules: service.rules.current(service.clock.now()),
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
        unannounced_keys: service.unannounced.lock().clone(),
    }
}
