//! Collects the state of the sidecar's parts into a `Status`.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use fenceline_config as config;
use fenceline_config::Freshness;
use fenceline_core::{BrownoutLevel, Cache, CacheStats, CoverageState};
use fenceline_schemas::RuleReport;
use fenceline_tier::Tier;
use parking_lot::Mutex;
use serde::Serialize;

use super::{ConfigFile, chart, recent_keys::RecentKeys};
use crate::{
    bus::{self, Outbox, RuleReports, Source, State},
    clock::Clock,
    queries::Statistics,
    server::Server,
    telemetry::{
        cuts::{CutShort, Cuts},
        degraded::Degraded,
        metrics::Metrics,
    },
};

/// The body of `/v1/status`.
#[derive(Serialize)]
pub struct Status<'a> {
    /// The state of the worst source.
    pub state: State,
    pub max_lag_ms: u64,
    pub sources: Vec<Source<'a>>,
    /// One report for each source on which an invalidator has recently reported.
    pub rules: Vec<RuleReport>,
    /// By source: how many rules its coverage has. Null while there is no coverage, or it is not known yet.
    pub coverage: BTreeMap<&'a str, Option<usize>>,
    pub position: Option<String>,
    pub entries: usize,
    pub store_bytes: usize,
    pub max_store_bytes: usize,
    /// Hits since the start, from the sockets and from the map.
    pub hits: u64,
    pub misses: u64,
    pub map: MapStatus,
    pub memory_pressure: bool,
    pub brownout: BrownoutLevel,
    /// A snapshot's entries are withheld until the bus has been replayed.
    pub replaying: bool,
    /// Each known node, with whether it is in use.
    pub shared_tier: Option<BTreeMap<String, bool>>,
    pub window_share: f64,
    pub connections: usize,
    pub prefixes: usize,
    pub queued_invalidations: usize,
    pub jitter_slot: f64,
    pub unannounced_keys: Vec<String>,
    /// Values that recently got a shorter life than their TTL.
    pub cut_short: Vec<CutShort>,
    pub other_installations: Vec<OtherInstallation>,
    pub degraded: &'a [Degraded],
    pub config_outdated: bool,
}

/// Another installation that publishes on this bus, and whose watermarks are ignored.
#[derive(Serialize)]
pub struct OtherInstallation {
    pub cause: String,
    pub cure: &'static str,
}

#[derive(Serialize)]
pub struct MapStatus {
    pub readers: i64,
    pub keys: usize,
    pub bytes: usize,
    pub hits: u64,
}

/// Reports on the other parts, and keeps the history that the status page shows.
pub struct Reporter {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub freshness: Freshness,
    pub settings: config::Sidecar,
    pub server: Arc<Server>,
    pub outbox: Arc<Outbox>,
    pub tier: Option<Arc<Tier>>,
    pub rules: Arc<RuleReports>,
    pub degraded: Vec<Degraded>,
    pub config_file: Option<ConfigFile>,
    /// Each source's lag in ms, once a second and oldest first.
    pub lags: Mutex<Vec<VecDeque<Option<u64>>>>,
    /// Keys that changed with no invalidation.
    pub unannounced: RecentKeys,
    pub cuts: Arc<Cuts>,
    pub queries: Arc<Statistics>,
}

impl Reporter {
    pub fn sources(&self) -> Vec<Source<'_>> {
        bus::sources(&self.cache.gate, &self.freshness, self.clock.now())
    }

    /// Records the lags and the unannounced changes, and checks the configuration file. Called once a second.
    pub fn sample(&self) {
        self.config_file.iter().for_each(ConfigFile::check_for_change);
        let (sources, changed) = (self.sources(), self.cache.unannounced_changes(self.clock.now()));
        let lags = &mut *self.lags.lock();
        lags.resize_with(sources.len(), VecDeque::new);
        for (lags, source) in lags.iter_mut().zip(sources) {
            lags.push_back(source.lag_ms);
            lags.drain(..lags.len().saturating_sub(chart::SECONDS));
        }
        for key in changed {
            self.metrics.namespaces[self.cache.namespaces.of(&key).index].unannounced_changes.inc();
            self.unannounced.note(&key);
        }
    }

    pub fn status(&self) -> Status<'_> {
        let sources = self.sources();
        let CacheStats { store, brownout, jitter_slot, coverage, other_installations } =
            self.cache.stats(self.clock.now());
        let rule_counts =
            coverage.into_iter().map(|state| if let CoverageState::Known(rules) = state { Some(rules) } else { None });
        Status {
            state: sources.iter().map(|source| source.state).max().unwrap_or(State::Stale),
            max_lag_ms: self.freshness.max_lag.as_millis() as u64,
            sources,
            rules: self.rules.current(self.clock.now()),
            coverage: self.cache.gate.names().iter().map(String::as_str).zip(rule_counts).collect(),
            position: self.cache.position().map(|position| position.to_string()),
            entries: store.entries,
            store_bytes: store.bytes,
            max_store_bytes: store.max_bytes,
            hits: self.metrics.total(|counts| &counts.hits),
            misses: self.metrics.total(|counts| &counts.misses),
            map: MapStatus {
                readers: self.metrics.map_readers.get(),
                keys: store.map_keys,
                bytes: store.map_bytes,
                hits: self.metrics.total(|counts| &counts.map_hits),
            },
            memory_pressure: store.under_pressure,
            brownout,
            replaying: self.cache.snapshot().is_replaying(),
            shared_tier: self.tier.as_ref().map(|tier| tier.node_states().into_iter().collect()),
            window_share: store.window_share,
            connections: self.server.connections(),
            prefixes: store.prefixes,
            queued_invalidations: self.outbox.len(),
            jitter_slot,
            unannounced_keys: self.unannounced.keys(),
            cut_short: self.cuts.recent(self.clock.now()),
            other_installations: other_installations
                .into_iter()
                .map(|foreign_source| OtherInstallation {
                    cause: foreign_source.to_string(),
                    cure: foreign_source.cure(),
                })
                .collect(),
            degraded: &self.degraded,
            config_outdated: self.config_file.as_ref().is_some_and(ConfigFile::has_changed),
        }
    }
}
