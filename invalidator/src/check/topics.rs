use std::collections::BTreeMap;

use fenceline_bus::{Clients, Cluster, Logging, MAX_BATCH_BYTES};
use fenceline_schemas::config::Config;

use super::Report;

/// Returns whether Kafka answers.
pub fn check_bus(report: &mut Report, config: &Config, clients: &Clients, cluster: &Cluster<'_, Logging>) -> bool {
    let name = clients.bus();
    let bus = match cluster.describe_one(name) {
        Ok(bus) => bus,
        Err(error) => {
            report.fail(
                "kafka",
                format!("{}: {error:#}", config.kafka.brokers),
                "mend `kafka.brokers`, or TLS and SASL in `kafka.properties`",
            );
            return false;
        }
    };
    report.pass("kafka", format!("{} answers", config.kafka.brokers));
    let Some(bus) = bus else {
        report.pass("bus", format!("{name} does not exist yet; the first invalidator creates it"));
        return true;
    };
    let recreate = format!("kafka-topics.sh --delete --topic {name}, and let an invalidator create it");
    report.require(bus.partitions == 1, "bus", format!("{name} has {} partition(s)", bus.partitions), recreate);
    if bus.id.0 == 0 {
        report.fail(
            "bus",
            "the brokers give no topic ids, so a re-created topic goes unnoticed",
            "run Kafka 2.8 or later",
        );
    }
    match clients.topic_settings(name) {
        Ok(settings) if !settings.is_empty() => judge_settings(report, config, &settings),
        _ => report.skip("bus", format!("the settings of {name} cannot be read"), "allow DescribeConfigs on it"),
    }
    true
}

fn judge_settings(report: &mut Report, config: &Config, settings: &BTreeMap<String, String>) {
    let window_ms = config.freshness.fill_window.max(config.freshness.max_lag).as_millis() as i64;
    let at_least = |least: i64| move |value: &str| value.parse().is_ok_and(|value: i64| value < 0 || value >= least);
    let mut require = |key: &str, good: &str, holds: &dyn Fn(&str) -> bool| {
        if let Some(value) = settings.get(key) {
            let fix = format!("kafka-configs.sh --alter --topic {} --add-config {key}={good}", config.kafka.bus);
            report.require(holds(value), "bus", format!("{key}={value}"), fix);
        }
    };
    require("cleanup.policy", "delete", &|value| value == "delete");
    require("retention.ms", &(2 * window_ms).max(3_600_000).to_string(), &at_least(2 * window_ms));
    require("max.message.bytes", "1048588", &at_least(3 * MAX_BATCH_BYTES as i64));
    require("unclean.leader.election.enable", "false", &|value| value == "false");
}

pub fn check_relay(report: &mut Report, clients: &Clients) -> anyhow::Result<()> {
    let (name, consumer) = (clients.bus(), clients.create(Logging, &[], &[])?);
    match Cluster::<Logging>(&consumer).describe_one(name) {
        Ok(Some(topic)) => {
            let detail = format!("{name} has {} partition(s)", topic.partitions);
            report.require(topic.partitions == 1, "relay", detail, "relay a topic with one partition");
        }
        Ok(None) => report.fail(
            "relay",
            format!("{name} does not exist"),
            "mend `relay_bus`; MirrorMaker puts its cluster's alias in front",
        ),
        Err(error) => {
            report.fail("relay", format!("{error:#}"), "mend `relay_brokers`, or TLS and SASL in `relay_properties`")
        }
    }
    Ok(())
}
