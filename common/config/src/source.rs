//! `[[source]]`, and how Debezium names a source's topics.

use std::time::Duration;

use fenceline_schemas::BUS_SOURCE;

use crate::{
    endpoint::{self, Endpoint},
    kafka::{Kafka, read_relay, topic_name},
    reader::Table,
    scalar,
    secret::{self, Secret},
    tracked::{self, Tracked},
};

/// Debezium's default `unavailable.value.placeholder`.
pub const DEFAULT_PLACEHOLDER: &str = "__debezium_unavailable_value";

/// One Debezium connector, here or in another region.
#[derive(Debug, Clone)]
pub struct Source {
    pub name: String,
    /// The other region's bus, for a relayed source. That region runs the proof, so such a source needs only `name`.
    pub relay: Option<Kafka>,
    /// The connector's `topic.prefix`, which also tells this installation's reports from another's. A relayed source
    /// may leave it empty.
    pub topic_prefix: String,
    pub heartbeat_table: String,
    pub heartbeat_topic: String,
    pub max_heartbeat_gap: Duration,
    pub proof: Proof,
    pub connector: String,
    pub connect: Option<Endpoint>,
    pub format: EventFormat,
    pub schema_registry: Option<Endpoint>,
    /// The kind of schema id at the start of a record. `None` for the registry's default.
    pub schema_ids: Option<SchemaIdKind>,
    /// What the connector writes for a large value that the database left out of its log.
    pub placeholder: Vec<u8>,
    /// Used to read the catalog, and for `write_heartbeat`.
    pub database_url: Option<Secret>,
    /// Whether the invalidators write the heartbeat row.
    pub write_heartbeat: bool,
    /// The tables whose queries can be cached.
    pub tracked: Vec<Tracked>,
}

/// How the invalidator proves that no change from before a heartbeat is still on its way to Kafka.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Proof {
    /// Compare with the connector's stored offset, read from Kafka Connect's REST API.
    Rest(Endpoint),
    /// Compare with the connector's stored offset, read from this topic.
    OffsetsTopic(String),
    /// The heartbeat and every change go through one partition, so the heartbeat cannot overtake a change.
    Order,
    /// No proof: the heartbeat's arrival is trusted, which weakens the bound.
    Heartbeat,
}

/// Whether change events have Debezium's envelope, or are bare rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EventFormat {
    Auto,
    Envelope,
    Unwrapped,
}

/// Apicurio numbers schemas in two ways.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SchemaIdKind {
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
    sanitize_topic_name(&format!("{topic_prefix}.{table}"))
}

/// Replaces the characters that a topic name cannot hold, as Debezium does. A `*` stays a wildcard.
pub fn sanitize_topic_name(name: &str) -> String {
    name.chars().map(|c| if c.is_ascii_alphanumeric() || "._-*".contains(c) { c } else { '_' }).collect()
}

pub(crate) fn read(table: &mut Table<'_>, earlier: &[Source]) -> Source {
    table.require("name", "add a line such as name = \"vcs\"");
    let name = table.get("name", scalar::name()).unwrap_or_default();
    if name == BUS_SOURCE {
        table.fault("name", "is reserved for the watermark of an invalidator with no source", "choose another name");
    } else if !name.is_empty() && earlier.iter().any(|source| source.name == name) {
        table.fault("name", format!("repeats {name:?}"), "give each source a name of its own");
    }
    let relay = read_relay(table);
    let is_local = !table.has("relay_brokers");
    table.require_unless("relay_brokers", "topic_prefix", "add it with the value of the connector's topic.prefix");
    let topic_prefix = table.get("topic_prefix", topic_name()).unwrap_or_default();
    table.require_unless(
        "relay_brokers",
        "heartbeat_table",
        "add a line such as heartbeat_table = \"public.heartbeat\"",
    );
    let heartbeat_table = match is_local {
        true => read_table_name(table, "heartbeat_table"),
        false => table.get("heartbeat_table", scalar::name()).unwrap_or_default(),
    };
    if heartbeat_table.contains('*') {
        table.fault("heartbeat_table", "holds a wildcard", "name one table");
    }
    let connect = endpoint::read(table, "connect_url", "connect_auth", "http://localhost:8083");
    let proof = read_proof(table, connect.as_ref());
    let routed_to = if proof == Proof::Order { "changes" } else { &heartbeat_table };
    let heartbeat_topic =
        table.get("heartbeat_topic", topic_name()).unwrap_or_else(|| default_topic(&topic_prefix, routed_to));
    if is_local
        && !topic_prefix.is_empty()
        && earlier.iter().any(|source| source.relay.is_none() && source.heartbeat_topic == heartbeat_topic)
    {
        table.fault(
            "heartbeat_table",
            "has the topic of an earlier source's heartbeat",
            "give each connector a heartbeat topic of its own",
        );
    }
    let formats =
        [("auto", EventFormat::Auto), ("envelope", EventFormat::Envelope), ("unwrapped", EventFormat::Unwrapped)];
    let id_kinds = [("content", SchemaIdKind::Content), ("global", SchemaIdKind::Global)];
    let placeholder = scalar::string("the connector's unavailable.value.placeholder", parse_placeholder);
    let write_heartbeat = table.get_or("write_heartbeat", scalar::flag(), false);
    if write_heartbeat && !table.has("database_url") {
        table.fault("write_heartbeat", "needs `database_url`", "add the URL of the database that the connector reads");
    }
    let tracked = tracked::read(table);
    if is_local && !tracked.is_empty() {
        require_verification(table, &proof);
    }
    Source {
        tracked,
        write_heartbeat,
        max_heartbeat_gap: table.get_or("max_heartbeat_gap", scalar::positive_duration(), "10s"),
        proof,
        connector: table.get("connector", scalar::name()).unwrap_or_else(|| name.clone()),
        format: table.get_or("format", scalar::choice(formats), "auto"),
        schema_registry: endpoint::read(table, "schema_registry", "schema_registry_auth", "http://localhost:8081"),
        schema_ids: table.get("schema_ids", scalar::choice(id_kinds)),
        placeholder: table.get_or("unavailable_value_placeholder", placeholder, DEFAULT_PLACEHOLDER),
        database_url: secret::read(table, "database_url"),
        relay,
        connect,
        heartbeat_table,
        heartbeat_topic,
        topic_prefix,
        name,
    }
}

/// No query is cached unless its tables' rules are verified, and the watermark proves that their changes have come.
fn require_verification(table: &Table<'_>, proof: &Proof) {
    let needs = [
        ("database_url", "add the URL of the database that the connector reads"),
        ("connect_url", "add the URL of Kafka Connect, whose settings show that every change arrives"),
    ];
    for (key, cure) in needs.into_iter().filter(|(key, _)| !table.has(key)) {
        table.fault("tracked", format!("needs `{key}`"), cure);
    }
    if *proof == Proof::Heartbeat && table.has("proof") {
        table.fault("tracked", "needs a proof that no change is stuck", "write proof = \"order\" or \"offsets\"");
    }
}

/// Reads a table's name, and insists on its schema. Without that the name would match no topic, and the table would
/// look as if it were never written.
pub(crate) fn read_table_name(table: &mut Table<'_>, key: &'static str) -> String {
    let name = table.get(key, scalar::name()).unwrap_or_default();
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
    // The proof for "offsets" depends on where the stored offset can be read.
    let choices = [("offsets", None), ("order", Some(Proof::Order)), ("heartbeat", Some(Proof::Heartbeat))];
    match (table.get("proof", scalar::choice(choices)), table.get("offsets_topic", topic_name()), connect) {
        (Some(Some(chosen)), ..) => chosen,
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

/// Parses `unavailable.value.placeholder` as Debezium does: text, or `hex:` and its bytes.
pub fn parse_placeholder(text: &str) -> Result<Vec<u8>, String> {
    let Some(hex) = text.strip_prefix("hex:") else { return Ok(text.into()) };
    let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
    (0..hex.len())
        .step_by(2)
        .map(byte)
        .collect::<Option<_>>()
        .ok_or_else(|| "`hex:` needs pairs of hex digits".to_owned())
}
