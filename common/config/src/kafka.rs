//! `[kafka]`, and the same settings for the bus of a relayed source.

use serde_json::json;

use crate::{
    oauth::{self, OAuth},
    reader::{Table, Value},
    scalar::{self, Scalar},
    secret::Secret,
};

const DEFAULT_BUS: &str = "fenceline.bus";

/// Properties that users may not set because the watermark proof depends on them, with their aliases.
const FIXED_PROPERTIES: [&str; 13] = [
    "acks",
    "request.required.acks",
    "allow.auto.create.topics",
    "auto.offset.reset",
    "enable.auto.commit",
    "auto.commit.enable",
    "enable.auto.offset.store",
    "enable.partition.eof",
    "group.id",
    "group.protocol",
    "isolation.level",
    "partition.assignment.strategy",
    "transactional.id",
];

/// How to reach a Kafka cluster, and the name of the bus topic there.
#[derive(Debug, Clone)]
pub struct Kafka {
    pub brokers: String,
    pub bus: String,
    /// Passed to librdkafka.
    pub properties: Vec<Property>,
    pub oauth: Option<OAuth>,
}

/// A librdkafka setting.
#[derive(Debug, Clone)]
pub struct Property {
    pub name: String,
    pub value: Secret,
}

pub(crate) fn read(table: &mut Table<'_>) -> Kafka {
    let brokers = table.get_or("brokers", scalar::name(), "localhost:9092");
    let bus = table.get_or("bus", topic_name(), DEFAULT_BUS);
    Kafka { brokers, bus, properties: read_properties(table, "properties"), oauth: oauth::read(table, "oauth") }
}

/// Reads the bus that a source is relayed from. `None` if the source is local.
pub(crate) fn read_relay(table: &mut Table<'_>) -> Option<Kafka> {
    let (brokers, bus) =
        (table.get("relay_brokers", scalar::name()), table.get_or("relay_bus", topic_name(), DEFAULT_BUS));
    let (properties, oauth) = (read_properties(table, "relay_properties"), oauth::read(table, "relay_oauth"));
    if !table.has("relay_brokers") && ["relay_bus", "relay_properties", "relay_oauth"].iter().any(|key| table.has(key))
    {
        table.fault(
            "relay_brokers",
            "is missing",
            "add the brokers that have that bus, even if they are those of [kafka]",
        );
    }
    Some(Kafka { brokers: brokers?, bus, properties, oauth })
}

fn read_properties(table: &mut Table<'_>, key: &'static str) -> Vec<Property> {
    let mut properties = Vec::new();
    match table.value(key, json!({"type": "object"})) {
        Some(value) if value.get_ref().is_table() => flatten_properties(table, "", value, &mut properties),
        Some(_) => table.fault(key, "must be a table", format!("write {key} = {{ \"security.protocol\" = \"ssl\" }}")),
        None => {}
    }
    properties
}

pub(crate) fn topic_name() -> Scalar<String> {
    scalar::string("letters, digits, `.`, `_` and `-`, at most 249 of them", |text| {
        let legal = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        (legal && (1..=249).contains(&text.len()))
            .then(|| text.to_owned())
            .ok_or_else(|| format!("{text:?} cannot name a topic"))
    })
}

/// TOML reads an unquoted `sasl.username` as nested tables, so this joins their keys with dots again.
fn flatten_properties(table: &Table<'_>, path: &str, parent: &Value<'_>, properties: &mut Vec<Property>) {
    for (key, value) in parent.get_ref().as_table().into_iter().flatten() {
        let name = format!("{path}{}", key.get_ref());
        let fault =
            |problem: &str, cure: &str| table.fault_at(value, format!("the Kafka property `{name}` {problem}"), cure);
        match Secret::from_toml(value.get_ref()) {
            None if value.get_ref().is_table() => flatten_properties(table, &format!("{name}."), value, properties),
            None => fault("has a value of the wrong kind", Secret::FORMS),
            Some(_) if FIXED_PROPERTIES.contains(&name.trim_start_matches("topic.")) => {
                fault("cannot be set, because the freshness proof depends on it", "remove it");
            }
            Some(secret) => {
                if let Secret::Inline(text) = &secret
                    && let Some(why) = (table.context().check_property)(&name, text)
                {
                    fault(&format!("is refused: {why}"), "use a name and a value from librdkafka's CONFIGURATION.md");
                }
                properties.push(Property { name, value: secret });
            }
        }
    }
}
