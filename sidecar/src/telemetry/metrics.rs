//! The sidecar's metrics.

use std::ops::Deref;

use fenceline_config as config;
use fenceline_core::{Cache, Counter, CutReason, Namespace, Refusal, Shed};
use fenceline_schemas::Stage;
use fenceline_service::{Registry, metrics};
use prometheus::{Gauge, GaugeVec, Histogram, IntCounter, IntCounterVec, IntGauge};

const REQUEST_SECONDS: [f64; 10] = [0.00001, 0.000025, 0.0001, 0.00025, 0.001, 0.005, 0.025, 0.1, 0.25, 1.0];
const LOAD_SECONDS: [f64; 10] = [0.0002, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0];

metrics! {
    pub struct Families {
        reads: IntCounterVec("Reads by outcome.", ["cache_namespace", "outcome"]),
        map_hits: IntCounterVec("Hits from shared memory.", ["cache_namespace"]),
        pub coalesced_reads: IntCounter("Reads that waited for another's load."),
        pub refreshes: IntCounter("Hits that came with a lease."),
        shed_reads: IntCounterVec("Reads that may not go on to the origin.", ["cause"]),
        origin_reads: IntCounter("Readers and loads that the budget let through."),
        origin_budget_reads: IntGauge("The setting `origin_budget`."),
        pub brownout: IntGauge("1 while namespaces that are not critical are shed; 2 while all are."),
        pub hot_keys: IntGauge("Keys that are pinned for their rate of reads."),

        fills: IntCounterVec("Fills by outcome.", ["cache_namespace", "outcome"]),
        cut_short: IntCounterVec(
            "Values that got a shorter life than their TTL, since nothing proves them.",
            ["cache_namespace", "reason"]
        ),
        unannounced_changes: IntCounterVec("Values that changed with no invalidation.", ["cache_namespace"]),
        pub query_refusals: IntCounterVec("Statements and connections that may not use the query cache.", ["reason"]),
        loads: IntCounterVec("The sidecar's own loads by outcome.", ["cache_namespace", "outcome"]),
        pub origin_seconds: Histogram("Fetches from HTTP origins.", LOAD_SECONDS),
        pub git_seconds: Histogram("Reads from repositories.", LOAD_SECONDS),
        pub origin_breaker_open: GaugeVec("1 while the origin is only probed.", ["cache_namespace"]),

        pub bus_records: IntCounter("Records read from the bus."),
        invalidations: IntCounterVec("Invalidations by where they came from.", ["from"]),
        pub outbox_invalidations: IntGauge("Explicit invalidations waiting for the bus."),
        pub kept_flushes: IntCounter("Flushes that left the `shared` keys."),
        resets: IntCounterVec("Times everything was dropped.", ["cause"]),
        pub lag_seconds: GaugeVec("The proved bound on staleness; +Inf with no watermark.", ["source"]),
        pub lagging: GaugeVec("1 while the lag is past warn_lag.", ["source"]),
        pub stale: GaugeVec("1 while the source's namespaces answer STALE.", ["source"]),
        pub lag_cause: GaugeVec("1 for what holds the source's watermark up.", ["source", "stage", "cause"]),
        stage_lag_seconds: GaugeVec("How long the stage holds a change up.", ["stage"]),

        pub entries: IntGauge("Entries held, counting those not yet swept."),
        pub store_bytes: IntGauge("Memory accounted to entries."),
        pub max_store_bytes: IntGauge("What `memory` leaves for entries."),
        pub heap_bytes: IntGauge("Memory that the allocator has handed out. Entries' bytes are not in it."),
        memory_bound_bytes: IntGauge("The setting `memory`."),
        pub memory_pressure: IntGauge("1 while fills are refused and TTLs are halved."),
        evictions: IntCounter("Entries evicted to make room."),
        overflows: IntCounterVec("Times a full table gave up precision.", ["table"]),
        pub transit_bytes: GaugeVec("Memory held for requests and replies.", ["budget"]),
        pub maps: IntCounter("Maps made: the first, and one after each that gave its memory back."),
        pub map_bytes: IntGauge("Memory that the map has taken."),
        pub map_readers: IntGauge("Clients that hold a map."),

        pub connections: IntGauge("Open connections on both sockets."),
        disconnects: IntCounterVec("Connections that the sidecar closed.", ["cause"]),
        pub bad_requests: IntCounter("Requests refused as malformed or too large."),
        pub request_seconds: Histogram("From arrival to reply, for a sample of requests.", REQUEST_SECONDS),

        pub snapshots: IntCounterVec("Snapshots by outcome.", ["outcome"]),
        pub restored_entries: IntGauge("Entries taken from the snapshot at the start."),
        pub lost_audit_lines: IntCounter("Lines that the audit log lacks."),
        pub config_outdated: IntGauge("1 if the configuration's file has changed since the start."),
        pub degraded: GaugeVec("1 if the sidecar started without what the setting asks for.", ["setting"]),
        pub git_root_missing: IntGauge("1 while `git.root` is set and cannot be used."),
    }
}

/// The series of one namespace.
#[derive(Clone)]
pub struct NamespaceMetrics {
    pub hits: IntCounter,
    /// The part of `hits` that clients read from the map.
    pub map_hits: IntCounter,
    pub misses: IntCounter,
    pub stale_reads: IntCounter,
    pub stored_fills: IntCounter,
    pub stale_fills: IntCounter,
    pub unannounced_changes: IntCounter,
    /// Indexed by `CutReason`. Empty for a namespace with no staleness bound.
    cut_fills: Vec<IntCounter>,
    refused_fills: [IntCounter; Refusal::ALL.len()],
}

impl NamespaceMetrics {
    fn new(families: &Families, namespace: &Namespace) -> NamespaceMetrics {
        let label = namespace.label.as_str();
        let read = |outcome| families.reads.with_label_values(&[label, outcome]);
        let fill = |outcome| families.fills.with_label_values(&[label, outcome]);
        let reasons = CutReason::ALL.into_iter().filter(|_| namespace.mode.is_bounded());
        NamespaceMetrics {
            hits: read("hit"),
            map_hits: families.map_hits.with_label_values(&[label]),
            misses: read("miss"),
            stale_reads: read("stale"),
            stored_fills: fill("stored"),
            stale_fills: fill("stale"),
            unannounced_changes: families.unannounced_changes.with_label_values(&[label]),
            cut_fills: reasons.map(|reason| families.cut_short.with_label_values(&[label, reason.name()])).collect(),
            refused_fills: Refusal::ALL.map(|refusal| fill(refusal.name())),
        }
    }

    pub fn refused_fills(&self, refusal: Refusal) -> &IntCounter {
        &self.refused_fills[refusal as usize]
    }
}

/// Connections that the sidecar closed, by cause.
pub struct Disconnects {
    pub too_many: IntCounter,
    pub stalled: IntCounter,
    pub buffers: IntCounter,
}

/// The metric families, and the labelled series of those that requests update, each looked up once.
pub struct Metrics {
    families: Families,
    pub registry: Registry,
    /// Indexed by `Namespace::index`.
    pub namespaces: Vec<NamespaceMetrics>,
    pub disconnects: Disconnects,
    pub outbox_overflows: IntCounter,
    pub bus_invalidations: IntCounter,
    pub explicit_invalidations: IntCounter,
    pub gaps: IntCounter,
    pub unreadable_records: IntCounter,
    pub bus_lag: Gauge,
    /// Indexed by `Shed`.
    shed: [IntCounter; Shed::ALL.len()],
    /// The core has no metrics library, so `render` copies each of its counters to a series.
    core_counters: [(Counter, IntCounter); 5],
}

impl Deref for Metrics {
    type Target = Families;

    fn deref(&self) -> &Families {
        &self.families
    }
}

impl Metrics {
    pub fn new(Cache { namespaces, counts, .. }: &Cache, settings: &config::Sidecar) -> Metrics {
        let registry = Registry::new("sidecar");
        let families = Families::register(&registry);
        families.memory_bound_bytes.set(settings.memory_bytes as i64);
        families.origin_budget_reads.set(settings.origin_budget_per_s.into());
        ["written", "failed"].iter().for_each(|outcome| drop(families.snapshots.with_label_values(&[outcome])));
        let overflows = |table| families.overflows.with_label_values(&[table]);
        let [too_many, stalled, buffers] =
            ["too_many", "stalled", "buffers"].map(|cause| families.disconnects.with_label_values(&[cause]));
        Metrics {
            namespaces: namespaces.all().iter().map(|namespace| NamespaceMetrics::new(&families, namespace)).collect(),
            disconnects: Disconnects { too_many, stalled, buffers },
            outbox_overflows: overflows("outbox"),
            bus_invalidations: families.invalidations.with_label_values(&["bus"]),
            explicit_invalidations: families.invalidations.with_label_values(&["explicit"]),
            gaps: families.resets.with_label_values(&["gap"]),
            unreadable_records: families.resets.with_label_values(&["unreadable_record"]),
            bus_lag: families.stage_lag_seconds.with_label_values(&[Stage::BusToSidecar.name()]),
            shed: Shed::ALL.map(|cause| families.shed_reads.with_label_values(&[cause.name()])),
            core_counters: [
                (counts.evictions.clone(), families.evictions.clone()),
                (counts.tombstone_overflows.clone(), overflows("tombstones")),
                (counts.prefix_overflows.clone(), overflows("prefixes")),
                (counts.miss_overflows.clone(), overflows("misses")),
                (counts.tracking_overflows.clone(), overflows("tracking")),
            ],
            families,
            registry,
        }
    }

    /// Must not run on two threads at once, or the core's counts would be added twice.
    pub fn render(&self) -> Vec<u8> {
        self.core_counters.iter().for_each(|(count, metric)| metric.inc_by(count.get() - metric.get()));
        self.registry.render()
    }

    pub fn count_load(&self, namespace: &Namespace, outcome: &str) {
        self.loads.with_label_values(&[&namespace.label, outcome]).inc();
    }

    pub fn count_cut(&self, namespace: &Namespace, reason: CutReason) {
        self.namespaces[namespace.index].cut_fills.get(reason as usize).into_iter().for_each(IntCounter::inc);
    }

    /// Counts a read as let through to the origin, or as shed.
    pub fn count_budget(&self, may_load: Result<(), Shed>) {
        may_load.map_or_else(|shed| &self.shed[shed as usize], |()| &self.origin_reads).inc();
    }

    /// The sum of a count over the namespaces.
    pub fn total(&self, count: impl Fn(&NamespaceMetrics) -> &IntCounter) -> u64 {
        self.namespaces.iter().map(|metrics| count(metrics).get()).sum()
    }
}
