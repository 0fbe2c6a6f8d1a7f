//! Checks the bus topic, and the topics that are relayed.

use std::collections::BTreeMap;

use fenceline_bus::{Clients, Cluster, KafkaAdmin, Logging, MAX_BATCH_BYTES};
use fenceline_config::Config;
use fenceline_invalidator::profile::{
    judge::{Findings, check_durability},
    probe::facts_of,
};

/// Checks that the bus exists with the right settings. Returns whether Kafka answers.
pub fn check_bus(findings: &mut Findings, config: &Config, clients: &Clients, cluster: &Cluster<'_, Logging>) -> bool {
    let name = clients.bus();
    let bus = match cluster.describe_one(name) {
        Ok(bus) => bus,
        Err(error) => {
            findings.fail(
                "kafka",
                format!("{}: {error:#}", config.kafka.brokers),
                "mend `kafka.brokers`, or TLS and SASL in `kafka.properties`",
            );
            return false;
        }
    };
    findings.pass("kafka", format!("{} answers", config.kafka.brokers));
    let Some(bus) = bus else {
        findings.pass("bus", format!("{name} does not exist yet; the first invalidator creates it"));
        return true;
    };
    let recreate = format!("kafka-topics.sh --delete --topic {name}, and let an invalidator create it");
    findings.require(bus.partitions == 1, "bus", format!("{name} has {} partition(s)", bus.partitions), recreate);
    if bus.id.0 == 0 {
        findings.fail(
            "bus",
            "the brokers give no topic ids, so a re-created topic goes unnoticed",
            "run Kafka 2.8 or later",
        );
    }
    let settings =
        KafkaAdmin::new(clients).and_then(|admin| admin.topic_settings(&[name])).ok().and_then(|mut all| all.pop());
    let settings = settings.unwrap_or_default();
    judge_settings(findings, config, &settings);
    let facts = facts_of(bus, settings);
    // A source that is not relayed has this check among its own findings.
    if config.sources.iter().all(|source| source.relay.is_some()) {
        check_durability(findings, "bus", name, &facts, cluster.brokers(name).unwrap_or(1));
    }
    let least = facts.number("min.insync.replicas").unwrap_or(1).clamp(1, bus.replicas.max(1) as i64);
    let detail = format!("{} of the {} replica(s) of {name} are in sync", bus.in_sync, bus.replicas);
    findings.require(
        bus.in_sync as i64 >= least,
        "bus",
        detail,
        "bring the other brokers back; until then nothing can be published",
    );
    true
}

fn judge_settings(findings: &mut Findings, config: &Config, settings: &BTreeMap<String, String>) {
    let window_ms = config.freshness.fill_window.max(config.freshness.max_lag).as_millis() as i64;
    let at_least = |least: i64| move |value: &str| value.parse().is_ok_and(|value: i64| value < 0 || value >= least);
    let mut require = |key: &str, good: &str, holds: &dyn Fn(&str) -> bool| {
        if let Some(value) = settings.get(key) {
            let fix = format!("kafka-configs.sh --alter --topic {} --add-config {key}={good}", config.kafka.bus);
            findings.require(holds(value), "bus", format!("{key}={value}"), fix);
        }
    };
    require("cleanup.policy", "delete", &|value| value == "delete");
    require("retention.ms", &(2 * window_ms).max(3_600_000).to_string(), &at_least(2 * window_ms));
    require("max.message.bytes", "1048588", &at_least(3 * MAX_BATCH_BYTES as i64));
}

pub fn check_relay(findings: &mut Findings, clients: &Clients) -> anyhow::Result<()> {
    let (name, consumer) = (clients.bus(), clients.create(Logging, &[], &[])?);
    match Cluster::<Logging>(&consumer).describe_one(name) {
        Ok(Some(topic)) => {
            let detail = format!("{name} has {} partition(s)", topic.partitions);
            findings.require(topic.partitions == 1, "relay", detail, "relay a topic with one partition");
        }
        Ok(None) => {
            let fix = "mend `relay_bus`; MirrorMaker puts its cluster's alias in front";
            findings.fail("relay", format!("{name} does not exist"), fix);
        }
        Err(error) => {
            findings.fail("relay", format!("{error:#}"), "mend `relay_brokers`, or TLS and SASL in `relay_properties`");
        }
    }
    Ok(())
}
