//! `[shared_tier]`.

use std::{fmt, path::PathBuf, time::Duration};

use super::{Kafka, Secret, reader::Table};

const TOPOLOGIES: [&str; 3] = ["nodes", "cluster", "sentinel"];

#[derive(Debug, Clone)]
pub struct SharedTier {
    pub topology: Topology,
    /// On how many plain nodes an entry is kept.
    pub copies: usize,
    /// In front of the names of our own keys.
    pub prefix: String,
    pub username: Option<Secret>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// Patterns for the `host:port` of nodes in this pod's zone.
    pub near: Vec<String>,
    pub connections: usize,
    pub timeout: Duration,
    pub command_timeout: Duration,
    pub fill_lock: Duration,
    pub hedge: bool,
    pub replica_reads: bool,
    /// A client's flush also empties the `shared` keys.
    pub forward_flush: bool,
}

impl SharedTier {
    /// The one that holds our own keys, and the `shared` keys of a client's database 0.
    pub fn database(&self) -> u16 {
        let (Topology::Nodes(urls) | Topology::Cluster(urls) | Topology::Sentinel { sentinels: urls, .. }) =
            &self.topology;
        urls.first().map_or(0, |url| url.database)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Topology {
    Nodes(Vec<NodeUrl>),
    /// Any of its nodes.
    Cluster(Vec<NodeUrl>),
    Sentinel {
        master: String,
        sentinels: Vec<NodeUrl>,
        password: Option<Secret>,
    },
}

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
    let value = table.value("sentinel")?.get_ref();
    let field = |name: &str| value.get(name).map(|field| field.get_ref());
    let nodes = field("nodes")
        .and_then(|nodes| nodes.as_array()?.iter().map(|node| node.get_ref().as_str().map(str::to_owned)).collect());
    let password = field("password").and_then(Secret::from_toml);
    let is_all = value.as_table().is_some_and(|entries| entries.len() == 2 + usize::from(password.is_some()));
    let Some((master, nodes)) = field("master").and_then(|master| master.as_str()).zip(nodes).filter(|_| is_all) else {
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

/// A pod whose zone is not listed has no node near it, which is no fault.
fn read_near(table: &mut Table<'_>) -> Vec<String> {
    // Kubernetes gives an empty variable for a label that the pod lacks.
    let zone = table.parsed("zone", "a name in quotes", |text| Ok(text.to_owned()));
    let Some(zones) = table.value("zones") else { return Vec::new() };
    let lists: Option<Vec<(&str, Vec<String>)>> = zones.get_ref().as_table().and_then(|zones| {
        let lists = zones.iter().map(|(name, list)| {
            let patterns =
                list.get_ref().as_array()?.iter().map(|pattern| pattern.get_ref().as_str().map(str::to_owned));
            Some((name.get_ref().as_ref(), patterns.collect::<Option<_>>()?))
        });
        lists.collect()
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

pub(super) fn read(table: &mut Table<'_>, kafka: &Kafka) -> Option<SharedTier> {
    let mut list = |key| table.names(key).map(|texts| parse_urls(table, key, texts, 6379));
    let topologies = [list("nodes").map(Topology::Nodes), list("cluster").map(Topology::Cluster), read_sentinel(table)];
    match TOPOLOGIES.into_iter().filter(|key| table.has(key)).collect::<Vec<_>>()[..] {
        [] if !table.is_empty() => {
            table.fault("nodes", "is missing", "add nodes = [\"redis://host:6379\"], or `cluster` or `sentinel`")
        }
        [first, second, ..] => table.fault(second, format!("stands beside `{first}`"), "keep one of them"),
        _ => {}
    }
    let (certificate, key) = (table.path_to("cert_file"), table.path_to("key_file"));
    if certificate.is_some() != key.is_some() {
        table.fault(
            if key.is_some() { "cert_file" } else { "key_file" },
            "is missing",
            "give both `cert_file` and `key_file`",
        );
    }
    let prefix = table.parsed("prefix", "a name with no braces or wildcards, such as \"fenceline:\"", |text| {
        let legal = !text.contains(['{', '}', '*', '?', '[', '\\']);
        legal.then(|| text.to_owned()).ok_or_else(|| format!("{text:?} has one"))
    });
    let mut duration = |key, default_ms| table.positive_duration(key).unwrap_or(Duration::from_millis(default_ms));
    let tier = SharedTier {
        timeout: duration("timeout", 100),
        command_timeout: duration("command_timeout", 5000),
        fill_lock: duration("fill_lock", 250),
        topology: Topology::Nodes(Vec::new()),
        copies: table.count_within("copies", 1..=5).unwrap_or(2) as usize,
        // The stamps of two cells mean nothing to each other, so it follows the bus.
        prefix: prefix.unwrap_or_else(|| format!("{}:", kafka.bus)),
        username: table.secret("username"),
        password: table.secret("password"),
        ca_file: table.path_to("ca_file"),
        identity: certificate.zip(key),
        near: read_near(table),
        connections: table.count_within("connections", 1..=64).unwrap_or(2) as usize,
        hedge: table.flag("hedge").unwrap_or(true),
        replica_reads: table.flag("replica_reads").unwrap_or(true),
        forward_flush: table.flag("forward_flush").unwrap_or(false),
    };
    topologies.into_iter().flatten().next().map(|topology| SharedTier { topology, ..tier })
}
