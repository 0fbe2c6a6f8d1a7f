//! `[shared_tier]`, and the URLs of its nodes.

use std::{fmt, path::PathBuf, time::Duration};

use serde_json::json;

use crate::{
    kafka::Kafka,
    reader::{Table, closed_object, strings_of},
    scalar,
    secret::{self, Secret},
};

const TOPOLOGIES: [&str; 3] = ["nodes", "cluster", "sentinel"];

/// How to reach the shared tier, and how to use it.
#[derive(Debug, Clone)]
pub struct SharedTier {
    pub topology: Topology,
    /// How many nodes keep each entry, with `Topology::Nodes`.
    pub copies: usize,
    /// The prefix of Fenceline's own keys in Redis.
    pub prefix: String,
    pub username: Option<Secret>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    /// The TLS client certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// Patterns for the `host:port` of nodes in this pod's zone.
    pub near: Vec<String>,
    pub connections: usize,
    pub timeout: Duration,
    pub command_timeout: Duration,
    pub fill_lock: Duration,
    pub hedge: bool,
    pub replica_reads: bool,
    /// Whether a client's flush also empties the `shared` keys.
    pub forward_flush: bool,
}

impl SharedTier {
    /// The Redis database that holds Fenceline's own keys, and the `shared` keys of a client's database 0.
    pub fn database(&self) -> u16 {
        let (Topology::Nodes(urls) | Topology::Cluster(urls) | Topology::Sentinel { sentinels: urls, .. }) =
            &self.topology;
        urls.first().map_or(0, |url| url.database)
    }
}

/// How the tier's Redis nodes are organised.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Topology {
    /// Independent nodes, over which Fenceline spreads the keys itself.
    Nodes(Vec<NodeUrl>),
    /// Seed nodes of a Redis Cluster.
    Cluster(Vec<NodeUrl>),
    Sentinel {
        master: String,
        sentinels: Vec<NodeUrl>,
        password: Option<Secret>,
    },
}

/// A parsed `redis://` or `rediss://` URL.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct NodeUrl {
    pub host: String,
    pub port: u16,
    pub tls: bool,
    pub database: u16,
    pub weight: u16,
}

/// `host:port`
impl fmt::Display for NodeUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

fn parse_url(text: &str, default_port: u16) -> Result<NodeUrl, &'static str> {
    let (scheme, rest) = text
        .split_once("://")
        .filter(|(scheme, _)| ["redis", "rediss"].contains(scheme))
        .ok_or("does not begin with redis:// or rediss://")?;
    if rest.contains('@') {
        return Err("holds credentials, which belong in `username` and `password`");
    }
    let (rest, query) = rest.split_once('?').unwrap_or((rest, "weight=1"));
    let (address, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (host, port) = address.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).unzip();
    let host = host.unwrap_or(address).trim_matches(['[', ']']);
    if host.is_empty() || host.contains([' ', ',']) {
        return Err("must name one host");
    }
    let weight = query.strip_prefix("weight=").and_then(|weight| weight.parse().ok()).filter(|&weight| weight > 0);
    Ok(NodeUrl {
        host: host.to_owned(),
        port: port.map_or(Ok(default_port), str::parse).map_err(|_| "has a port that is no number")?,
        tls: scheme == "rediss",
        database: if database.is_empty() {
            0
        } else {
            database.parse().map_err(|_| "has a database that is no number")?
        },
        weight: weight.ok_or("may end only in ?weight= and a whole number above zero")?,
    })
}

fn parse_urls(table: &Table<'_>, key: &str, texts: Vec<String>, default_port: u16) -> Vec<NodeUrl> {
    let cure = format!("write each once, as \"redis://host:{default_port}\"; a database and ?weight=2 may follow");
    let mut urls: Vec<NodeUrl> = Vec::new();
    for (number, text) in (1..).zip(&texts) {
        match parse_url(text, default_port) {
            Ok(url) if urls.iter().any(|other| other.to_string() == url.to_string()) => {
                table.fault(key, format!("repeats {url}"), &cure)
            }
            Ok(url) => urls.push(url),
            Err(why) => table.fault(key, format!("is not valid: its URL number {number} {why}"), &cure),
        }
    }
    if texts.is_empty() {
        table.fault(key, "names no node", cure);
    }
    urls
}

fn read_sentinel(table: &mut Table<'_>) -> Option<Topology> {
    let mut schema = closed_object(json!({
        "master": {"type": "string"},
        "nodes": {"type": "array", "items": {"type": "string"}},
        "password": Secret::schema(),
    }));
    schema["required"] = json!(["master", "nodes"]);
    let value = table.value("sentinel", schema)?.get_ref();
    let field = |name: &str| value.get(name).map(|field| field.get_ref());
    let nodes = field("nodes").and_then(strings_of);
    let password = field("password").and_then(Secret::from_toml);
    let has_no_other_keys =
        value.as_table().is_some_and(|entries| entries.len() == 2 + usize::from(password.is_some()));
    let Some((master, nodes)) =
        field("master").and_then(|master| master.as_str()).zip(nodes).filter(|_| has_no_other_keys)
    else {
        let cure = "write { master = \"mymaster\", nodes = [\"redis://host:26379\"] }, with `password` if the Sentinels have one";
        table.fault("sentinel", "is not valid", cure);
        return None;
    };
    Some(Topology::Sentinel {
        master: master.to_owned(),
        sentinels: parse_urls(table, "sentinel", nodes, 26379),
        password,
    })
}

/// Returns the patterns for this pod's zone. A zone that is not listed has none, which is not a fault.
fn read_near(table: &mut Table<'_>) -> Vec<String> {
    // The zone may be empty: Kubernetes gives an empty variable for a label that the pod lacks.
    let zone = table.get("zone", scalar::string("a name in quotes", |text| Ok(text.to_owned())));
    let schema = json!({"type": "object", "additionalProperties": {"type": "array", "items": {"type": "string"}}});
    let Some(zones) = table.value("zones", schema) else { return Vec::new() };
    let lists: Option<Vec<(&str, Vec<String>)>> = zones.get_ref().as_table().and_then(|zones| {
        zones.iter().map(|(name, list)| Some((name.get_ref().as_ref(), strings_of(list.get_ref())?))).collect()
    });
    if lists.is_none() {
        table.fault("zones", "is not valid", "write zones = { eu-west-1a = [\"10.0.1.*\", \"redis-a:6379\"] }");
    }
    lists
        .into_iter()
        .flatten()
        .filter(|(name, _)| Some(*name) == zone.as_deref())
        .flat_map(|(_, patterns)| patterns)
        .collect()
}

pub(crate) fn read(table: &mut Table<'_>, kafka: &Kafka) -> Option<SharedTier> {
    let mut list = |key| table.strings(key, json!({"type": "string"})).map(|texts| parse_urls(table, key, texts, 6379));
    let topologies = [list("nodes").map(Topology::Nodes), list("cluster").map(Topology::Cluster), read_sentinel(table)];
    match TOPOLOGIES.into_iter().filter(|key| table.has(key)).collect::<Vec<_>>()[..] {
        [] if !table.is_empty() => {
            table.fault("nodes", "is missing", "add nodes = [\"redis://host:6379\"], or `cluster` or `sentinel`")
        }
        [first, second, ..] => table.fault(second, format!("stands beside `{first}`"), "keep one of them"),
        _ => {}
    }
    let (certificate, key) = (table.get("cert_file", scalar::path()), table.get("key_file", scalar::path()));
    if certificate.is_some() != key.is_some() {
        table.fault(
            if key.is_some() { "cert_file" } else { "key_file" },
            "is missing",
            "give both `cert_file` and `key_file`",
        );
    }
    let prefix_syntax = scalar::string("a name with no braces or wildcards, such as \"fenceline:\"", |text| {
        let legal = !text.contains(['{', '}', '*', '?', '[', '\\']);
        legal.then(|| text.to_owned()).ok_or_else(|| format!("{text:?} has one"))
    });
    let prefix = table.get("prefix", prefix_syntax);
    let mut duration = |key, default| table.get_or(key, scalar::positive_duration(), default);
    let tier = SharedTier {
        timeout: duration("timeout", "100ms"),
        command_timeout: duration("command_timeout", "5s"),
        fill_lock: duration("fill_lock", "250ms"),
        topology: Topology::Nodes(Vec::new()),
        copies: table.get_or("copies", scalar::count_within(1..=5), 2) as usize,
        // The stamps of two cells mean nothing to each other, so the default is named after the bus.
        prefix: prefix.unwrap_or_else(|| format!("{}:", kafka.bus)),
        username: secret::read(table, "username"),
        password: secret::read(table, "password"),
        ca_file: table.get("ca_file", scalar::path()),
        identity: certificate.zip(key),
        near: read_near(table),
        connections: table.get_or("connections", scalar::count_within(1..=64), 2) as usize,
        hedge: table.get_or("hedge", scalar::flag(), true),
        replica_reads: table.get_or("replica_reads", scalar::flag(), true),
        forward_flush: table.get_or("forward_flush", scalar::flag(), false),
    };
    topologies.into_iter().flatten().next().map(|topology| SharedTier { topology, ..tier })
}
