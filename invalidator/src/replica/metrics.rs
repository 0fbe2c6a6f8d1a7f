//! The invalidator's Prometheus metrics.

use std::ops::Deref;

use fenceline_schemas::RuleState;
use fenceline_service::{Registry, metrics};
use prometheus::{GaugeVec, Histogram, IntCounter, IntCounterVec, IntGauge};

use crate::rules::{plan::SourcePlan, widening::Widening};

const PUBLISH_SECONDS: [f64; 9] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0];

metrics! {
    /// Every metric of the invalidator.
    pub struct Families {
        records: IntCounterVec("CDC records read.", ["source"]),
        undecodable_records: IntCounterVec("CDC records that could not be read.", ["source"]),
        heartbeats: IntCounterVec("Heartbeat rows read.", ["source"]),
        widenings: IntCounterVec("Prefixes that stood in for unknown keys.", ["source", "cause"]),
        other_table_records: IntCounterVec("Records of a routed topic that no rule is for.", ["source"]),
        registry_waits: IntCounterVec("Times a record had to wait for the schema registry.", ["source"]),
        pub invalidations: IntCounter("Invalidations that the bus acknowledged."),
        pub publish_seconds: Histogram("Time for the bus to acknowledge a record.", PUBLISH_SECONDS),
        pub publish_errors: IntCounter("Attempts to publish that failed."),
        pub assigned_partitions: IntGauge("CDC partitions that this replica reads."),
        pub commits: IntCounter("Checkpoints sent to the consumer group."),
        pub watermark_timestamp_seconds: GaugeVec("This replica's watermark; 0 if it has none.", ["source"]),
        pub lag_cause: GaugeVec("1 for what holds the source's watermark up.", ["source", "stage", "cause"]),
        pub stage_lag_seconds: GaugeVec("How long the stage has held a heartbeat up.", ["source", "stage"]),
        pub slot_retained_bytes: GaugeVec("The log that a replication slot keeps.", ["source", "slot"]),
        pub writes_at_risk: GaugeVec("Ways in which a publication makes a table's updates fail, or soon could.", ["source"]),
        pub profile_lost: GaugeVec("1 while that part of the source's profile cannot be read.", ["source", "part"]),
        rule_state: GaugeVec("1 for the state that the rule is in.", ["source", "table", "rule", "state"]),
    }
}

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

/// The metrics of a replica, and the registry that renders them.
pub struct Metrics {
    pub registry: Registry,
    /// By `SourcePlan::index`.
    pub sources: Vec<SourceMetrics>,
    families: Families,
}

impl Deref for Metrics {
    type Target = Families;

    fn deref(&self) -> &Families {
        &self.families
    }
}

impl Metrics {
    pub fn new<'a>(sources: impl Iterator<Item = &'a str>) -> Metrics {
        let registry = Registry::new("invalidator");
        let families = Families::register(&registry);
        let sources = sources.map(|source| SourceMetrics {
            records: families.records.with_label_values(&[source]),
            undecodable: families.undecodable_records.with_label_values(&[source]),
            heartbeats: families.heartbeats.with_label_values(&[source]),
            other_tables: families.other_table_records.with_label_values(&[source]),
            registry_waits: families.registry_waits.with_label_values(&[source]),
            widenings: Widening::ALL.map(|cause| families.widenings.with_label_values(&[source, cause.name()])),
        });
        Metrics { sources: sources.collect(), registry, families }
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
