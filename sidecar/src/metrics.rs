use fenceline_config as config;
use fenceline_core::{Cache, Counter, CutReason, Namespace, Refusal, Shed};
use fenceline_schemas::Stage;
use fenceline_service::Registry;
use prometheus::{Gauge, GaugeVec, Histogram, IntCounter, IntCounterVec, IntGauge};

const REQUEST_SECONDS: [f64; 10] = [0.00001, 0.000025, 0.0001, 0.00025, 0.001, 0.005, 0.025, 0.1, 0.25, 1.0];
const LOAD_SECONDS: [f64; 10] = [0.0002, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0];

#[derive(Clone)]
pub struct NamespaceMetrics {
    pub hits: IntCounter,
    /// Those of the hits that clients read from the map.
    pub map_hits: IntCounter,
    pub misses: IntCounter,
    pub stale_reads: IntCounter,
    pub stored_fills: IntCounter,
    pub stale_fills: IntCounter,
    pub unannounced_changes: IntCounter,
    /// By `CutReason`. A namespace that has no bound to keep has none.
    cut_fills: Vec<IntCounter>,
    refused_fills: [IntCounter; Refusal::ALL.len()],
}

impl NamespaceMetrics {
    pub fn refused_fills(&self, refusal: Refusal) -> &IntCounter {
        &self.refused_fills[refusal as usize]
    }
}

/// Why the sidecar closed a connection.
pub struct Disconnects {
    pub too_many: IntCounter,
    pub stalled: IntCounter,
    pub buffers: IntCounter,
}

pub struct Metrics {
    pub disconnects: Disconnects,
    /// Each of the core's counters, with the metric that shows it.
    of_core: [(Counter, IntCounter); 5],
    pub outbox_overflows: IntCounter,
    pub refreshes: IntCounter,
    pub connections: IntGauge,
    pub memory_pressure: IntGauge,
    pub config_outdated: IntGauge,
    pub degraded: GaugeVec,
    pub git_root_missing: IntGauge,
    pub pinned_keys: IntGauge,
    pub registry: Registry,
    /// By `Namespace::index`.
    pub namespaces: Vec<NamespaceMetrics>,
    pub coalesced: IntCounter,
    /// By `Shed`.
    shed: [IntCounter; Shed::ALL.len()],
    pub brownout: IntGauge,
    loads: IntCounterVec,
    pub origin_seconds: Histogram,
    pub git_seconds: Histogram,
    pub breaker_open: GaugeVec,
    pub snapshots: IntCounterVec,
    pub restored_entries: IntGauge,
    pub lost_audit_lines: IntCounter,
    pub bad_requests: IntCounter,
    pub bus_records: IntCounter,
    pub bus_invalidations: IntCounter,
    pub explicit_invalidations: IntCounter,
    pub kept_flushes: IntCounter,
    pub gaps: IntCounter,
    pub unreadable_records: IntCounter,
    pub lag: GaugeVec,
    pub lagging: GaugeVec,
    pub stale: GaugeVec,
    pub bus_lag: Gauge,
    pub request_seconds: Histogram,
    origin_reads: IntCounter,
    pub max_store_bytes: IntGauge,
    pub cause: GaugeVec,
    pub entries: IntGauge,
    pub store_bytes: IntGauge,
    pub outbox: IntGauge,
    pub transit_bytes: GaugeVec,
    pub maps: IntCounter,
    pub map_bytes: IntGauge,
    pub map_readers: IntGauge,
}

impl Metrics {
    pub fn new(Cache { namespaces, counts, .. }: &Cache, settings: &config::Sidecar) -> Metrics {
        let registry = Registry::new("sidecar");
        registry.gauge("memory_bound_bytes", "The setting `memory`.").set(settings.memory_bytes as i64);
        registry.gauge("origin_budget_reads", "The setting `origin_budget`.").set(settings.origin_budget_per_s.into());
        let overflows = registry.counters("overflows_total", "Times a full table gave up precision.", &["table"]);
        let of_core = [
            (&counts.evictions, registry.counter("evictions_total", "Entries evicted to make room.")),
            (&counts.tombstone_overflows, overflows.with_label_values(&["tombstones"])),
            (&counts.prefix_overflows, overflows.with_label_values(&["prefixes"])),
            (&counts.miss_overflows, overflows.with_label_values(&["misses"])),
            (&counts.tracking_overflows, overflows.with_label_values(&["tracking"])),
        ];
        let reads = registry.counters("reads_total", "Reads by outcome.", &["cache_namespace", "outcome"]);
        let map_hits = registry.counters("map_hits_total", "Hits from shared memory.", &["cache_namespace"]);
        let fills = registry.counters("fills_total", "Fills by outcome.", &["cache_namespace", "outcome"]);
        let unannounced = registry.counters(
            "unannounced_changes_total",
            "Values that changed with no invalidation.",
            &["cache_namespace"],
        );
        let cut = registry.counters(
            "cut_short_total",
            "Values that got a shorter life than their TTL, since nothing proves them.",
            &["cache_namespace", "reason"],
        );
        let invalidations =
            registry.counters("invalidations_total", "Invalidations by where they came from.", &["from"]);
        let resets = registry.counters("resets_total", "Times everything was dropped.", &["cause"]);
        let namespaces = namespaces.all().iter().map(|namespace| {
            let read = |outcome| reads.with_label_values(&[namespace.label.as_str(), outcome]);
            let fill = |outcome| fills.with_label_values(&[namespace.label.as_str(), outcome]);
            let reasons = CutReason::ALL.into_iter().filter(|_| namespace.mode.is_bounded());
            NamespaceMetrics {
                hits: read("hit"),
                map_hits: map_hits.with_label_values(&[&namespace.label]),
                misses: read("miss"),
                stale_reads: read("stale"),
                stored_fills: fill("stored"),
                stale_fills: fill("stale"),
                unannounced_changes: unannounced.with_label_values(&[&namespace.label]),
                cut_fills: reasons.map(|reason| cut.with_label_values(&[&namespace.label, reason.name()])).collect(),
                refused_fills: Refusal::ALL.map(|refusal| fill(refusal.name())),
            }
        });
        let disconnects = registry.counters("disconnects_total", "Connections that the sidecar closed.", &["cause"]);
        let [too_many, stalled, buffers] =
            ["too_many", "stalled", "buffers"].map(|cause| disconnects.with_label_values(&[cause]));
        let shed = registry.counters("shed_reads_total", "Reads that may not go on to the origin.", &["cause"]);
        let snapshots = registry.counters("snapshots_total", "Snapshots by outcome.", &["outcome"]);
        ["written", "failed"].iter().for_each(|outcome| drop(snapshots.with_label_values(&[outcome])));
        Metrics {
            snapshots,
            brownout: registry.gauge("brownout", "1 while namespaces that are not critical are shed; 2 while all are."),
            loads: registry.counters(
                "loads_total",
                "The sidecar's own loads by outcome.",
                &["cache_namespace", "outcome"],
            ),
            origin_seconds: registry.histogram("origin_seconds", "Fetches from HTTP origins.", &LOAD_SECONDS),
            git_seconds: registry.histogram("git_seconds", "Reads from repositories.", &LOAD_SECONDS),
            breaker_open: registry.gauges(
                "origin_breaker_open",
                "1 while the origin is only probed.",
                &["cache_namespace"],
            ),
            restored_entries: registry.gauge("restored_entries", "Entries taken from the snapshot at the start."),
            lost_audit_lines: registry.counter("lost_audit_lines_total", "Lines that the audit log lacks."),
            disconnects: Disconnects { too_many, stalled, buffers },
            of_core: of_core.map(|(count, metric)| (count.clone(), metric)),
            outbox_overflows: overflows.with_label_values(&["outbox"]),
            refreshes: registry.counter("refreshes_total", "Hits that came with a lease."),
            connections: registry.gauge("connections", "Open connections on both sockets."),
            config_outdated: registry
                .gauge("config_outdated", "1 if the configuration's file has changed since the start."),
            degraded: registry.gauges(
                "degraded",
                "1 if the sidecar started without what the setting asks for.",
                &["setting"],
            ),
            git_root_missing: registry.gauge("git_root_missing", "1 while `git.root` is set and cannot be used."),
            memory_pressure: registry.gauge("memory_pressure", "1 while fills are refused and TTLs are halved."),
            pinned_keys: registry.gauge("hot_keys", "Keys that are pinned for their rate of reads."),
            namespaces: namespaces.collect(),
            coalesced: registry.counter("coalesced_reads_total", "Reads that waited for another's load."),
            shed: Shed::ALL.map(|cause| shed.with_label_values(&[cause.name()])),
            bad_requests: registry.counter("bad_requests_total", "Requests refused as malformed or too large."),
            bus_records: registry.counter("bus_records_total", "Records read from the bus."),
            bus_invalidations: invalidations.with_label_values(&["bus"]),
            explicit_invalidations: invalidations.with_label_values(&["explicit"]),
            kept_flushes: registry.counter("kept_flushes_total", "Flushes that left the `shared` keys."),
            gaps: resets.with_label_values(&["gap"]),
            unreadable_records: resets.with_label_values(&["unreadable_record"]),
            lag: registry.gauges("lag_seconds", "The proved bound on staleness; +Inf with no watermark.", &["source"]),
            lagging: registry.gauges("lagging", "1 while the lag is past warn_lag.", &["source"]),
            bus_lag: registry
                .gauges("stage_lag_seconds", "How long the stage holds a change up.", &["stage"])
                .with_label_values(&[Stage::BusToSidecar.name()]),
            request_seconds: registry.histogram(
                "request_seconds",
                "From arrival to reply, for a sample of requests.",
                &REQUEST_SECONDS,
            ),
            origin_reads: registry.counter("origin_reads_total", "Readers and loads that the budget let through."),
            max_store_bytes: registry.gauge("max_store_bytes", "What `memory` leaves for entries."),
            stale: registry.gauges("stale", "1 while the source's namespaces answer STALE.", &["source"]),
            cause: registry.gauges(
                "lag_cause",
                "1 for what holds the source's watermark up.",
                &["source", "stage", "cause"],
            ),
            entries: registry.gauge("entries", "Entries held, counting those not yet swept."),
            store_bytes: registry.gauge("store_bytes", "Memory accounted to entries."),
            transit_bytes: registry.gauges("transit_bytes", "Memory held for requests and replies.", &["budget"]),
            maps: registry.counter("maps_total", "Maps made: the first, and one after each that gave its memory back."),
            map_bytes: registry.gauge("map_bytes", "Memory that the map has taken."),
            map_readers: registry.gauge("map_readers", "Clients that hold a map."),
            outbox: registry.gauge("outbox_invalidations", "Explicit invalidations waiting for the bus."),
            registry,
        }
    }

    /// For one thread at a time.
    pub fn render(&self) -> Vec<u8> {
        self.of_core.iter().for_each(|(count, metric)| metric.inc_by(count.get() - metric.get()));
        self.registry.render()
    }

    pub fn count_load(&self, namespace: &Namespace, outcome: &str) {
        self.loads.with_label_values(&[&namespace.label, outcome]).inc();
    }

    pub fn count_cut(&self, namespace: &Namespace, reason: CutReason) {
        self.namespaces[namespace.index].cut_fills.get(reason as usize).into_iter().for_each(IntCounter::inc);
    }

    pub fn count_budget(&self, go: Result<(), Shed>) {
        go.map_or_else(|shed| &self.shed[shed as usize], |()| &self.origin_reads).inc();
    }

    /// The sum of a count over the namespaces.
    pub fn total(&self, count: impl Fn(&NamespaceMetrics) -> &IntCounter) -> u64 {
        self.namespaces.iter().map(|metrics| count(metrics).get()).sum()
    }
}
