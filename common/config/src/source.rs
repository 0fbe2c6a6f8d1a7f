use std::time::Duration;

use super::{
    Endpoint, Kafka, Secret, endpoint,
    kafka::{read_relay, read_topic},
    reader::Table,
};
use fenceline_schemas::BUS_SOURCE;

/// Debezium's default `unavailable.value.placeholder`.
pub const DEFAULT_PLACEHOLDER: &str = "__debezium_unavailable_value";

/// One Debezium connector, here or in another region.
#[derive(Debug, Clone)]
pub struct Source {
    pub name: String,
    /// The bus from which it is relayed. With one, the other settings are that region's business.
    pub relay: Option<Kafka>,
    /// It also tells this installation's reports from another's. A relayed source may leave it empty.
    pub topic_prefix: String,
    pub heartbeat_table: String,
    pub heartbeat_topic: String,
    pub max_heartbeat_gap: Duration,
    pub proof: Proof,
    pub connector: String,
    pub connect: Option<Endpoint>,
    pub format: Format,
    pub schema_registry: Option<Endpoint>,
    /// What an id in front of a record counts. Absent for the registry's default.
    pub schema_ids: Option<SchemaIds>,
    /// What the connector writes for a large value that it was not sent.
    pub placeholder: Vec<u8>,
    /// For the catalog, and for `write_heartbeat`.
    pub database_url: Option<Secret>,
    /// The invalidators write the heartbeat row.
    pub write_heartbeat: bool,
}

/// How it is shown that no change is still on its way to Kafka when a heartbeat row has arrived.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Proof {
    Rest(Endpoint),
    OffsetsTopic(String),
    /// The heartbeat and every change go through one partition, so it cannot overtake them.
    Order,
    /// It is not shown.
    Heartbeat,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Auto,
    Envelope,
    Unwrapped,
}

/// Apicurio numbers schemas in two ways.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SchemaIds {
    Content,
    Global,
}

impl Source {
    /// The topic that Debezium gives a table by default. A `*` stays a wildcard.
    pub fn topic_of(&self, table: &str) -> String {
        default_topic(&self.topic_prefix, table)
    }
}

fn default_topic(topic_prefix: &str, table: &str) -> String {
    legal_in_topic(&format!("{topic_prefix}.{table}"))
}

/// As Debezium spells a name in a topic's. A `*` stays a wildcard.
pub fn legal_in_topic(name: &str) -> String {
    name.chars().map(|c| if c.is_ascii_alphanumeric() || "._-*".contains(c) { c } else { '_' }).collect()
}

pub(super) fn read(table: &mut Table<'_>, earlier: &[Source]) -> Source {
    let name = table.required_name("name", "vcs");
    if name == BUS_SOURCE {
        table.fault("name", "is reserved for the watermark of an invalidator with no source", "choose another name");
    } else if !name.is_empty() && earlier.iter().any(|source| source.name == name) {
        table.fault("name", format!("repeats {name:?}"), "give each source a name of its own");
    }
    let relay = read_relay(table);
    let is_ours = !table.has("relay_brokers");
    if is_ours && !table.has("topic_prefix") {
        table.fault("topic_prefix", "is missing", "add it with the value of the connector's topic.prefix");
    }
    let topic_prefix = read_topic(table, "topic_prefix").unwrap_or_default();
    let heartbeat_table = match is_ours {
        true => read_table_name(table, "heartbeat_table", "public.heartbeat"),
        false => table.name("heartbeat_table").unwrap_or_default(),
    };
    if heartbeat_table.contains('*') {
        table.fault("heartbeat_table", "holds a wildcard", "name one table");
    }
    let connect = endpoint::read(table, "connect_url", "connect_auth", "http://localhost:8083");
    let proof = read_proof(table, connect.as_ref());
    let routed_to = if proof == Proof::Order { "changes" } else { &heartbeat_table };
    let heartbeat_topic =
        read_topic(table, "heartbeat_topic").unwrap_or_else(|| default_topic(&topic_prefix, routed_to));
    if is_ours
        && !topic_prefix.is_empty()
        && earlier.iter().any(|source| source.relay.is_none() && source.heartbeat_topic == heartbeat_topic)
    {
        table.fault(
            "heartbeat_table",
            "has the topic of an earlier source's heartbeat",
            "give each connector a heartbeat topic of its own",
        );
    }
    let formats = [("auto", Format::Auto), ("envelope", Format::Envelope), ("unwrapped", Format::Unwrapped)];
    let write_heartbeat = table.flag("write_heartbeat").unwrap_or(false);
    if write_heartbeat && !table.has("database_url") {
        table.fault("write_heartbeat", "needs `database_url`", "add the URL of the database that the connector reads");
    }
    Source {
        write_heartbeat,
        max_heartbeat_gap: table.positive_duration("max_heartbeat_gap").unwrap_or(Duration::from_secs(10)),
        proof,
        connector: table.name("connector").unwrap_or_else(|| name.clone()),
        format: table.choice("format", &formats).unwrap_or(Format::Auto),
        schema_registry: endpoint::read(table, "schema_registry", "schema_registry_auth", "http://localhost:8081"),
        schema_ids: table.choice("schema_ids", &[("content", SchemaIds::Content), ("global", SchemaIds::Global)]),
        placeholder: read_placeholder(table).unwrap_or_else(|| DEFAULT_PLACEHOLDER.into()),
        database_url: table.secret("database_url"),
        relay,
        connect,
        heartbeat_table,
        heartbeat_topic,
        topic_prefix,
        name,
    }
}

/// A name without its schema would match no topic, and a table with no topic looks like one that was never written.
pub(super) fn read_table_name(table: &mut Table<'_>, key: &'static str, example: &str) -> String {
    let name = table.required_name(key, example);
    if !name.is_empty() && !name.contains('.') {
        table.fault(
            key,
            "lacks its schema or database",
            format!("write it as in its topic's name, such as \"public.{name}\""),
        );
    } else if name.contains(['\\', '[', '(', '|', '?', '"', '`']) {
        table.fault(
            key,
            "looks like a regular expression or a quoted name",
            "write the plain name; `*` stands for any run of characters",
        );
    }
    name
}

fn read_proof(table: &mut Table<'_>, connect: Option<&Endpoint>) -> Proof {
    let choices = [("offsets", None), ("order", Some(&Proof::Order)), ("heartbeat", Some(&Proof::Heartbeat))];
    match (table.choice("proof", &choices), read_topic(table, "offsets_topic"), connect) {
        (Some(Some(chosen)), ..) => chosen.clone(),
        (_, Some(topic), _) => Proof::OffsetsTopic(topic),
        (_, None, Some(connect)) => Proof::Rest(connect.clone()),
        (chosen, None, None) => {
            if !["connect_url", "offsets_topic", "relay_brokers"].iter().any(|key| table.has(key))
                && (chosen.is_some() || !table.has("proof"))
            {
                let cure = "add connect_url = \"http://connect:8083\" or offsets_topic, or accept a weaker bound with proof = \"heartbeat\"";
                table.fault("connect_url", "is missing, so Kafka Connect's stored offset cannot be read", cure);
            }
            Proof::Heartbeat
        }
    }
}

fn read_placeholder(table: &mut Table<'_>) -> Option<Vec<u8>> {
    table.parsed("unavailable_value_placeholder", "the connector's unavailable.value.placeholder", parse_placeholder)
}

/// As Debezium reads the setting: text, or `hex:` and its bytes.
pub fn parse_placeholder(text: &str) -> Result<Vec<u8>, String> {
    let Some(hex) = text.strip_prefix("hex:") else { return Ok(text.into()) };
    let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
    (0..hex.len())
        .step_by(2)
        .map(byte)
        .collect::<Option<_>>()
        .ok_or_else(|| "`hex:` needs pairs of hex digits".to_owned())
}
