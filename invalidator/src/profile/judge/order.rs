//! The conditions of `proof = "order"`. If one is known not to hold, a change can be stuck or lost behind a heartbeat.

use fenceline_config::Source;

use super::{Finding, Findings, Pipeline};
use crate::profile::{Profile, catalog::Table};

const CHECK: &str = "order";

/// With these settings the producer keeps order and never gives up. They are Connect's defaults, but a worker can
/// override those unseen, so the connector must set them.
pub const PINNED: [(&str, &str); 4] = [
    ("producer.override.acks", "all"),
    ("producer.override.max.in.flight.requests.per.connection", "1"),
    ("producer.override.retries", "2147483647"),
    ("producer.override.delivery.timeout.ms", "2147483647"),
];

pub fn judge(findings: &mut Findings, source: &Source, profile: &Profile, pipeline: Option<&Pipeline<'_>>) {
    let name = &source.heartbeat_topic;
    let facts = profile.topics.known.as_ref().and_then(|topics| topics.topics.get(name));
    if let Some(facts) = facts.filter(|facts| facts.partitions > 0) {
        let fix = format!("delete {name}, and create it with one partition");
        let detail = format!("the partitions of {name} are {}", facts.partitions);
        findings.require(facts.partitions == 1, CHECK, detail, fix).into_iter().for_each(Finding::blind);
        if facts.may_be_compacted() && !facts.settings.is_empty() {
            let fix = format!("kafka-configs.sh --alter --topic {name} --add-config cleanup.policy=delete");
            findings.fail(CHECK, format!("{name} is compacted"), fix).blind();
        }
    }
    let Some(pipeline) = pipeline else { return };
    let connector = pipeline.connector;
    for (setting, pinned) in PINNED {
        let fix = format!("set {setting}={pinned}");
        match connector.get(setting) {
            None => findings.warn(CHECK, format!("{setting} is left to the worker"), fix).unverified(),
            Some(value) if value.eq_ignore_ascii_case(pinned) || (value, pinned) == ("-1", "all") => {}
            Some(value) => findings.fail(CHECK, format!("{setting}={value}"), fix).blind(),
        }
    }
    if connector.choice("errors.tolerance", "none") != "none" {
        findings
            .fail(CHECK, "the connector goes on past a record that is rejected", "set errors.tolerance=none")
            .blind();
    }
    let (schema, table) = source.heartbeat_table.split_once('.').unwrap_or_default();
    let route = pipeline.route(&Table { schema: schema.to_owned(), name: table.to_owned(), ..Table::default() });
    if route.unknown.is_none() && route.topic != *name {
        let fix = format!("route every table to {name} with a RegexRouter, as `fenceline init` does");
        findings.fail(CHECK, format!("the heartbeat goes to {}", route.topic), fix).unverified();
    }
}
