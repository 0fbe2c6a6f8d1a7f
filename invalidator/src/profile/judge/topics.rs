//! Whether Kafka keeps what it was given.

use std::collections::BTreeMap;

use fenceline_config::Source;

use super::{Finding, Findings, Status};
use crate::{
    profile::{Part, TopicFacts, Topics},
    rules::PlannedRule,
};

/// Below this, the gap that compaction leaves could be taken for a transaction's marker.
const LEAST_COMPACTION_LAG_MS: i64 = 10_000;

pub fn judge_source(findings: &mut Findings, source: &Source, part: &Part<Topics>) {
    match (&part.lost, &part.known) {
        (Some(error), _) => findings.add_error(Status::Warn, "topic", error),
        (None, None) => {
            findings.skip("topic", "the topics' settings are not read", "mend `kafka.brokers`").unverified()
        }
        (None, Some(topics)) => {
            let name = &source.heartbeat_topic;
            topics.topics.get(name).inspect(|facts| check_durability(findings, "topic", name, facts, topics.brokers));
            topics.bus.iter().for_each(|(name, facts)| check_durability(findings, "bus", name, facts, topics.brokers));
        }
    }
}

/// Judges a rule's topics. `expected` are those that its records go to, as far as that is known.
pub fn judge_rule(findings: &mut Findings, planned: &PlannedRule, expected: &[String], part: &Part<Topics>) {
    let Some(topics) = &part.known else { return };
    for (name, facts) in topics.topics.iter().filter(|(name, _)| planned.reads(name)) {
        if facts.partitions == 0 {
            let finding = findings.fail("topic", format!("{name} may not be described"), "allow Read on it");
            // A topic that the rule names holds the watermark back. One that only a pattern matches is simply not
            // listed.
            if *name != planned.rule.topic && expected.contains(name) { finding.blind() } else { finding.unverified() }
        } else if !facts.settings.is_empty() && facts.may_be_compacted() {
            let fix = format!("kafka-configs.sh --alter --topic {name} --add-config min.compaction.lag.ms=3600000");
            let detail = format!("{name} is compacted, and records that go before they are read widen");
            match facts.number("min.compaction.lag.ms").unwrap_or(0) {
                600_000.. => findings.pass("topic", detail),
                LEAST_COMPACTION_LAG_MS.. => _ = findings.warn("topic", detail, fix),
                _ => {
                    findings.warn("topic", format!("{name} is compacted, and a record may go unseen"), fix).unverified()
                }
            }
        }
        check_durability(findings, "topic", name, facts, topics.brokers);
    }
}

/// Checks that a topic keeps what it acknowledged through a broker's failure. A lone broker has none to fail over to,
/// so it passes.
pub fn check_durability(findings: &mut Findings, check: &'static str, name: &str, facts: &TopicFacts, brokers: usize) {
    if facts.partitions > 0 && facts.settings.is_empty() {
        findings
            .warn(check, format!("the settings of {name} may not be read"), "allow DescribeConfigs on it")
            .unverified();
    }
    let mut require = |holds: bool, detail: String, fix: String| {
        if !holds {
            findings.require(false, check, detail, fix).into_iter().for_each(Finding::unverified);
        }
    };
    let alter = |setting: &str| format!("kafka-configs.sh --alter --topic {name} --add-config {setting}");
    let (replicas, least) = (facts.replicas, facts.number("min.insync.replicas"));
    require(
        replicas != 1 || brokers < 2,
        format!("{name} has one replica, so a broker that fails takes acknowledged records with it"),
        format!("raise it to 3 with kafka-reassign-partitions.sh, then {}", alter("min.insync.replicas=2")),
    );
    require(
        replicas < 2 || least.is_none_or(|least| least >= 2),
        format!("{name} has min.insync.replicas=1, so a record counts as written when one broker has it"),
        alter("min.insync.replicas=2"),
    );
    require(
        facts.settings.get("unclean.leader.election.enable").is_none_or(|allowed| allowed != "true"),
        format!("{name} has unclean.leader.election.enable=true, so a broker that lacks records may lead it"),
        alter("unclean.leader.election.enable=false"),
    );
}

/// By topic: for how many ms a record is safe from compaction.
pub fn uncompacted_ms(part: &Part<Topics>) -> BTreeMap<String, i64> {
    let safe_ms = |facts: &TopicFacts| match facts.may_be_compacted() {
        true => facts.number("min.compaction.lag.ms").unwrap_or(0),
        false => i64::MAX,
    };
    part.current()
        .into_iter()
        .flat_map(|topics| &topics.topics)
        .map(|(name, facts)| (name.clone(), safe_ms(facts)))
        .collect()
}

/// For the digest: the rule's topics that may be compacted, each with its `min.compaction.lag.ms`.
pub fn compacted<'a>(planned: &PlannedRule, topics: &'a Topics) -> Vec<(&'a str, Option<i64>)> {
    let compacted = topics.topics.iter().filter(|(name, facts)| facts.may_be_compacted() && planned.reads(name));
    let mut compacted: Vec<_> = compacted
        .map(|(name, facts)| (if facts.settings.is_empty() { "" } else { name }, facts.number("min.compaction.lag.ms")))
        .collect();
    compacted.dedup();
    compacted
}
