use fenceline_service::Registry;
use prometheus::{GaugeVec, Histogram, IntCounter, IntCounterVec, IntGauge};

pub struct Metrics {
    pub requests: IntCounterVec,
    pub up: GaugeVec,
    pub usable: IntGauge,
    pub connections: IntGauge,
    pub read_seconds: Histogram,
    pub hedges: IntCounter,
    pub handoffs: IntCounter,
    pub queued_unlinks: IntGauge,
    pub dropped_unlinks: IntCounter,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Metrics {
        let buckets = [0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1];
        Metrics {
            requests: registry.counters(
                "tier_requests_total",
                "Round trips to the shared tier.",
                &["redis_node", "outcome"],
            ),
            up: registry.gauges("tier_node_up", "0 while the node's breaker is open.", &["redis_node"]),
            usable: registry.gauge("tier_usable_nodes", "Known nodes whose breaker is closed."),
            connections: registry.gauge("tier_connections", "Open connections to the shared tier."),
            read_seconds: registry.histogram(
                "tier_read_seconds",
                "Reads of the shared tier, with their hedges.",
                &buckets,
            ),
            hedges: registry.counter("tier_hedges_total", "Reads that went to a second node for want of an answer."),
            handoffs: registry.counter("tier_handoffs_total", "Entries taken over from their former node."),
            queued_unlinks: registry.gauge("tier_queued_unlinks", "Unlinks that wait for their slot or their node."),
            dropped_unlinks: registry
                .counter("tier_dropped_unlinks_total", "Unlinks given up because too many waited."),
        }
    }
}
