//! The invalidator's Prometheus metrics.

use fenceline_schemas::RuleState;
use fenceline_service::Registry;
use prometheus::{GaugeVec, Histogram, IntCounter, IntGauge};

use crate::rules::{plan::SourcePlan, widening::Widening};

/// The counters of one source, resolved once so that a record costs no lookup of labels.
pub struct SourceMetrics {
    pub records: IntCounter,
    pub undecodable: IntCounter,
    pub heartbeats: IntCounter,
    pub other_tables: IntCounter,
    pub registry_waits: IntCounter,
    widenings: [IntCounter; Widening::ALL.len()],
}

impl SourceMetrics {
    pub fn widenings(&self, cause: Widening) -> &IntCounter {
        &self.widenings[cause as usize]
    }
}

pub struct Metrics {
    pub registry: Registry,
    /// By `SourcePlan::index`.
    pub sources: Vec<SourceMetrics>,
    pub invalidations: IntCounter,
    pub publish_seconds: Histogram,
    pub publish_errors: IntCounter,
    pub partitions: IntGauge,
    pub commits: IntCounter,
    pub watermark: GaugeVec,
    pub cause: GaugeVec,
    pub stage_lag: GaugeVec,
    pub profile_lost: GaugeVec,
    pub slot_retained: GaugeVec,
    pub writes_at_risk: GaugeVec,
    rule_state: GaugeVec,
}

impl Metrics {
    pub fn new<'a>(sources: impl Iterator<Item = &'a str>) -> Metrics {
        let registry = Registry::new("invalidator");
        let records = registry.counters("records_total", "CDC records read.", &["source"]);
        let undecodable =
            registry.counters("undecodable_records_total", "CDC records that could not be read.", &["source"]);
        let heartbeats = registry.counters("heartbeats_total", "Heartbeat rows read.", &["source"]);
        let widenings =
            registry.counters("widenings_total", "Prefixes that stood in for unknown keys.", &["source", "cause"]);
        let other_tables = registry.counters(
            "other_table_records_total",
            "Records of a routed topic that no rule is for.",
            &["source"],
        );
        let registry_waits = registry.counters(
            "registry_waits_total",
            "Times a record had to wait for the schema registry.",
            &["source"],
        );
        let sources = sources.map(|source| SourceMetrics {
            records: records.with_label_values(&[source]),
            undecodable: undecodable.with_label_values(&[source]),
            heartbeats: heartbeats.with_label_values(&[source]),
            other_tables: other_tables.with_label_values(&[source]),
            registry_waits: registry_waits.with_label_values(&[source]),
            widenings: Widening::ALL.map(|cause| widenings.with_label_values(&[source, cause.name()])),
        });
        let buckets = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0];
        Metrics {
            sources: sources.collect(),
            invalidations: registry.counter("invalidations_total", "Invalidations that the bus acknowledged."),
            publish_seconds: registry.histogram(
                "publish_seconds",
                "Time for the bus to acknowledge a record.",
                &buckets,
            ),
            publish_errors: registry.counter("publish_errors_total", "Attempts to publish that failed."),
            partitions: registry.gauge("assigned_partitions", "CDC partitions that this replica reads."),
            commits: registry.counter("commits_total", "Checkpoints sent to the consumer group."),
            watermark: registry.gauges(
                "watermark_timestamp_seconds",
                "This replica's watermark; 0 if it has none.",
                &["source"],
            ),
            cause: registry.gauges(
                "lag_cause",
                "1 for what holds the source's watermark up.",
                &["source", "stage", "cause"],
            ),
            stage_lag: registry.gauges(
                "stage_lag_seconds",
                "How long the stage has held a heartbeat up.",
                &["source", "stage"],
            ),
            slot_retained: registry.gauges(
                "slot_retained_bytes",
                "The log that a replication slot keeps.",
                &["source", "slot"],
            ),
            writes_at_risk: registry.gauges(
                "writes_at_risk",
                "Ways in which a publication makes a table's updates fail, or soon could.",
                &["source"],
            ),
            profile_lost: registry.gauges(
                "profile_lost",
                "1 while that part of the source's profile cannot be read.",
                &["source", "part"],
            ),
            rule_state: registry.gauges(
                "rule_state",
                "1 for the state that the rule is in.",
                &["source", "table", "rule", "state"],
            ),
            registry,
        }
    }

    /// Sets the gauges of the rules' states. Of two rules with the same table and template, the worse state is shown.
    pub fn show_rules(&self, plan: &SourcePlan) {
        let mut rules: Vec<_> = plan.rules.iter().map(|planned| &planned.status).collect();
        rules.sort_by_key(|rule| rule.state);
        for (rule, state) in rules.into_iter().flat_map(|rule| RuleState::ALL.map(|state| (rule, state))) {
            let labels = [plan.source.name.as_str(), &rule.table, &rule.rule, state.name()];
            self.rule_state.with_label_values(&labels).set((rule.state == state).into());
        }
    }
}
