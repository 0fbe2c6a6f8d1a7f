use super::{
    OAuth, Secret, oauth,
    reader::{Table, Value},
};

const DEFAULT_BUS: &str = "fenceline.bus";

/// Properties on which the proof rests, with their aliases.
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

#[derive(Debug, Clone)]
pub struct Kafka {
    pub brokers: String,
    pub bus: String,
    /// Passed to librdkafka.
    pub properties: Vec<Property>,
    pub oauth: Option<OAuth>,
}

#[derive(Debug, Clone)]
pub struct Property {
    pub name: String,
    pub value: Secret,
}

pub(super) fn read(table: &mut Table<'_>) -> Kafka {
    let brokers = table.name("brokers").unwrap_or_else(|| "localhost:9092".to_owned());
    let bus = read_topic(table, "bus").unwrap_or_else(|| DEFAULT_BUS.to_owned());
    Kafka { brokers, bus, properties: properties(table, "properties"), oauth: oauth::read(table, "oauth") }
}

/// The other bus of a relayed source.
pub(super) fn read_relay(table: &mut Table<'_>) -> Option<Kafka> {
    let (brokers, bus) = (table.name("relay_brokers"), read_topic(table, "relay_bus"));
    let (properties, oauth) = (properties(table, "relay_properties"), oauth::read(table, "relay_oauth"));
    if !table.has("relay_brokers") && ["relay_bus", "relay_properties", "relay_oauth"].iter().any(|key| table.has(key))
    {
        table.fault(
            "relay_brokers",
            "is missing",
            "add the brokers that have that bus, even if they are those of [kafka]",
        );
    }
    Some(Kafka { brokers: brokers?, bus: bus.unwrap_or_else(|| DEFAULT_BUS.to_owned()), properties, oauth })
}

fn properties(table: &mut Table<'_>, key: &'static str) -> Vec<Property> {
    let mut properties = Vec::new();
    match table.value(key) {
        Some(value) if value.get_ref().is_table() => read_properties(table, "", value, &mut properties),
        Some(_) => table.fault(key, "must be a table", format!("write {key} = {{ \"security.protocol\" = \"ssl\" }}")),
        None => {}
    }
    properties
}

pub(super) fn read_topic(table: &mut Table<'_>, key: &'static str) -> Option<String> {
    table.parsed(key, "letters, digits, `.`, `_` and `-`, at most 249 of them", |text| {
        let legal = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        (legal && (1..=249).contains(&text.len()))
            .then(|| text.to_owned())
            .ok_or_else(|| format!("{text:?} cannot name a topic"))
    })
}

/// TOML reads an unquoted `sasl.username` as nested tables, so those are joined up again.
fn read_properties(table: &Table<'_>, path: &str, parent: &Value<'_>, properties: &mut Vec<Property>) {
    for (key, value) in parent.get_ref().as_table().into_iter().flatten() {
        let name = format!("{path}{}", key.get_ref());
        let fault =
            |problem: &str, cure: &str| table.fault_at(value, format!("the Kafka property `{name}` {problem}"), cure);
        match Secret::from_toml(value.get_ref()) {
            None if value.get_ref().is_table() => read_properties(table, &format!("{name}."), value, properties),
            None => fault("has a value of the wrong kind", Secret::FORMS),
            Some(_) if FIXED_PROPERTIES.contains(&name.trim_start_matches("topic.")) => {
                fault("cannot be set, because the freshness proof depends on it", "remove it");
            }
            Some(secret) => {
                if let Secret::Inline(text) = &secret
                    && let Some(why) = (table.surroundings().check_property)(&name, text)
                {
                    fault(&format!("is refused: {why}"), "use a name and a value from librdkafka's CONFIGURATION.md");
                }
                properties.push(Property { name, value: secret });
            }
        }
    }
}
