//! The metrics of every process that uses the tier.

use fenceline_service::metrics;
use prometheus::{GaugeVec, Histogram, IntCounter, IntCounterVec, IntGauge};

const READ_SECONDS: [f64; 8] = [0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1];

metrics! {
    pub struct Metrics {
        pub tier_requests: IntCounterVec("Round trips to the shared tier.", ["redis_node", "outcome"]),
        pub tier_node_up: GaugeVec("0 while the node's breaker is open.", ["redis_node"]),
        pub tier_usable_nodes: IntGauge("Known nodes whose breaker is closed."),
        pub tier_connections: IntGauge("Open connections to the shared tier."),
        pub tier_read_seconds: Histogram("Reads of the shared tier, with their hedges.", READ_SECONDS),
        pub tier_hedges: IntCounter("Reads that went to a second node for want of an answer."),
        pub tier_handoffs: IntCounter("Entries taken over from their former node."),
        pub tier_queued_unlinks: IntGauge("Unlinks that wait for their slot or their node."),
        pub tier_dropped_unlinks: IntCounter("Unlinks given up because too many waited."),
    }
}
