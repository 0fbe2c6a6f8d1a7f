use fenceline_telemetry::Registry;
use prometheus::{GaugeVec, IntCounter, IntGauge};

use crate::cache::{Namespaces, Refusal};

/// What the core's tables count.
pub struct TableMetrics {
    pub evictions: IntCounter,
    pub tombstone_overflows: IntCounter,
    pub prefix_overflows: IntCounter,
    pub miss_overflows: IntCounter,
    pub outbox_overflows: IntCounter,
    pub tracking_overflows: IntCounter,
}

impl TableMetrics {
    pub fn new(registry: &Registry) -> TableMetrics {
        let overflows = registry.counters("overflows_total", "Times a full table gave up precision.", &["table"]);
        TableMetrics {
            evictions: registry.counter("evictions_total", "Entries evicted to make room."),
            tombstone_overflows: overflows.with_label_values(&["tombstones"]),
            prefix_overflows: overflows.with_label_values(&["prefixes"]),
            miss_overflows: overflows.with_label_values(&["misses"]),
            tracking_overflows: overflows.with_label_values(&["tracking"]),
            outbox_overflows: overflows.with_label_values(&["outbox"]),
        }
    }
}

pub struct NamespaceMetrics {
    pub hits: IntCounter,
    pub misses: IntCounter,
    pub stale_reads: IntCounter,
    pub stored_fills: IntCounter,
    pub stale_fills: IntCounter,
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
    pub evictions: IntCounter,
    pub refreshes: IntCounter,
    pub connections: IntGauge,
    pub memory_pressure: IntGauge,
    pub pinned_keys: IntGauge,
    pub registry: Registry,
    /// By `Namespace::index`.
    pub namespaces: Vec<NamespaceMetrics>,
    pub coalesced: IntCounter,
    pub shed: IntCounter,
    pub bad_requests: IntCounter,
    pub bus_records: IntCounter,
    pub bus_invalidations: IntCounter,
    pub explicit_invalidations: IntCounter,
    pub gaps: IntCounter,
    pub unreadable_records: IntCounter,
    pub lag: GaugeVec,
    pub stale: GaugeVec,
    pub cause: GaugeVec,
    pub entries: IntGauge,
    pub store_bytes: IntGauge,
    pub outbox: IntGauge,
}

impl Metrics {
    pub fn new(registry: Registry, namespaces: &Namespaces, evictions: IntCounter) -> Metrics {
        let reads = registry.counters("reads_total", "Reads by outcome.", &["namespace", "outcome"]);
        let fills = registry.counters("fills_total", "Fills by outcome.", &["namespace", "outcome"]);
        let invalidations =
            registry.counters("invalidations_total", "Invalidations by where they came from.", &["from"]);
        let resets = registry.counters("resets_total", "Times everything was dropped.", &["cause"]);
        let namespaces = namespaces.all().iter().map(|namespace| {
            let read = |outcome| reads.with_label_values(&[namespace.label.as_str(), outcome]);
            let fill = |outcome| fills.with_label_values(&[namespace.label.as_str(), outcome]);
            NamespaceMetrics {
                hits: read("hit"),
                misses: read("miss"),
                stale_reads: read("stale"),
                stored_fills: fill("stored"),
                stale_fills: fill("stale"),
                refused_fills: Refusal::ALL.map(|refusal| fill(refusal.name())),
            }
        });
        let disconnects = registry.counters("disconnects_total", "Connections that the sidecar closed.", &["cause"]);
        let [too_many, stalled, buffers] =
            ["too_many", "stalled", "buffers"].map(|cause| disconnects.with_label_values(&[cause]));
        Metrics {
            disconnects: Disconnects { too_many, stalled, buffers },
            evictions,
            refreshes: registry.counter("refreshes_total", "Hits that came with a lease."),
            connections: registry.gauge("connections", "Open connections on both sockets."),
            memory_pressure: registry.gauge("memory_pressure", "1 while fills are refused and TTLs are halved."),
            pinned_keys: registry.gauge("hot_keys", "Keys that are pinned for their rate of reads."),
            namespaces: namespaces.collect(),
            coalesced: registry.counter("coalesced_reads_total", "Reads that waited and then hit."),
            shed: registry.counter("shed_reads_total", "STALE answers past the origin budget."),
            bad_requests: registry.counter("bad_requests_total", "Requests refused as malformed or too large."),
            bus_records: registry.counter("bus_records_total", "Records read from the bus."),
            bus_invalidations: invalidations.with_label_values(&["bus"]),
            explicit_invalidations: invalidations.with_label_values(&["explicit"]),
            gaps: resets.with_label_values(&["gap"]),
            unreadable_records: resets.with_label_values(&["unreadable_record"]),
            lag: registry.gauges("lag_seconds", "The proved bound on staleness; +Inf with no watermark.", &["source"]),
            stale: registry.gauges("stale", "1 while the source's namespaces answer STALE.", &["source"]),
            cause: registry.gauges("lag_cause", "1 for what holds the source's watermark up.", &["source", "cause"]),
            entries: registry.gauge("entries", "Entries held, counting those not yet swept."),
            store_bytes: registry.gauge("store_bytes", "Memory accounted to entries."),
            outbox: registry.gauge("outbox_invalidations", "Explicit invalidations waiting for the bus."),
            registry,
        }
    }
}
