use std::time::Duration;

use super::{kafka::read_topic, reader::Table};
use crate::BUS_SOURCE;

/// One Debezium connector.
#[derive(Debug, Clone)]
pub struct Source {
    pub name: String,
    pub topic_prefix: String,
    pub heartbeat_table: String,
    pub max_heartbeat_gap: Duration,
    pub proof: Proof,
}

/// How it is shown that no change is still on its way to Kafka when a heartbeat row has arrived.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Proof {
    Connect(Connect),
    /// It is not shown.
    Heartbeat,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Connect {
    pub url: String,
    pub connector: String,
}

impl Source {
    /// The topic that Debezium gives a table by default.
    pub fn topic_of(&self, table: &str) -> String {
        let legal = |c: char| if c.is_ascii_alphanumeric() || "._-".contains(c) { c } else { '_' };
        format!("{}.{table}", self.topic_prefix).chars().map(legal).collect()
    }
}

pub(super) fn read(table: &mut Table<'_>, earlier: &[Source]) -> Source {
    let name = table.required_name("name", "vcs");
    if name == BUS_SOURCE {
        table.fault("name", "is reserved for the watermark of an invalidator with no source", "choose another name");
    } else if !name.is_empty() && earlier.iter().any(|source| source.name == name) {
        table.fault("name", format!("repeats {name:?}"), "give each source a name of its own");
    }
    if !table.has("topic_prefix") {
        table.fault("topic_prefix", "is missing", "add it with the value of the connector's topic.prefix");
    }
    let topic_prefix = read_topic(table, "topic_prefix").unwrap_or_default();
    if !topic_prefix.is_empty() && earlier.iter().any(|source| source.topic_prefix == topic_prefix) {
        table.fault("topic_prefix", format!("repeats {topic_prefix:?}"), "describe each connector once");
    }
    Source {
        heartbeat_table: read_table_name(table, "heartbeat_table", "public.heartbeat"),
        max_heartbeat_gap: table.positive_duration("max_heartbeat_gap").unwrap_or(Duration::from_secs(10)),
        proof: read_proof(table, &name),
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
    }
    name
}

fn read_proof(table: &mut Table<'_>, name: &str) -> Proof {
    let heartbeat_only = table.choice("proof", &[("offsets", false), ("heartbeat", true)]);
    let url = read_url(table, "connect_url", "http://localhost:8083");
    let connector = table.name("connector").unwrap_or_else(|| name.to_owned());
    match (heartbeat_only, url) {
        (Some(true), _) => Proof::Heartbeat,
        (_, Some(url)) => Proof::Connect(Connect { url, connector }),
        (chosen, None) => {
            if !table.has("connect_url") && (chosen.is_some() || !table.has("proof")) {
                let cure =
                    "add connect_url = \"http://connect:8083\", or accept a weaker bound with proof = \"heartbeat\"";
                table.fault("connect_url", "is missing, so Kafka Connect's stored offset cannot be read", cure);
            }
            Proof::Heartbeat
        }
    }
}

fn read_url(table: &mut Table<'_>, key: &'static str, example: &str) -> Option<String> {
    table.parsed(key, &format!("a URL such as \"{example}\""), |text| {
        let rest = text.strip_prefix("http://").or_else(|| text.strip_prefix("https://"));
        match rest.ok_or("it does not begin with http:// or https://")? {
            rest if rest.contains('@') => Err("it holds credentials, which would reach the logs".to_owned()),
            rest if rest.is_empty() || rest.contains(char::is_whitespace) => {
                Err("it names no host, or holds a space".to_owned())
            }
            _ => Ok(text.trim_end_matches('/').to_owned()),
        }
    })
}
