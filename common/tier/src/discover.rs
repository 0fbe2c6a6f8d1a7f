//! Keeps the topology current: from the configuration file, from the cluster, or from the Sentinels.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use fenceline_config as config;
use fenceline_config::{Config, NodeUrl, ParseContext};
use fenceline_service::Registry;
use futures_util::future::join_all;
use redis::{Value, cmd, from_redis_value};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::{
    Lane, Session, Tier,
    node::Node,
    topology::{Ring, SLOTS, Shard, Topology},
};

const INTERVAL: Duration = Duration::from_secs(1);
/// A cluster reveals most changes through its redirects, so it is polled less often.
const CLUSTER_INTERVAL: Duration = Duration::from_secs(5);
const MIN_INTERVAL: Duration = Duration::from_millis(100);
const QUERY_TIMEOUT: Duration = Duration::from_millis(500);
/// For how long after a change of plain nodes a miss tries the key's former owner.
const HANDOFF: Duration = Duration::from_secs(600);

impl Tier {
    /// `None` if no tier is configured. The tier follows its topology for as long as the runtime lasts.
    pub fn start(config: &Config, registry: &Registry) -> Result<Option<Arc<Tier>>> {
        let Some(settings) = config.shared_tier.clone() else { return Ok(None) };
        let tier = Arc::new(Tier::new(settings, registry)?);
        start_discovery(&tier, config.path.clone());
        Ok(Some(tier))
    }
}

fn start_discovery(tier: &Arc<Tier>, config_file: Option<PathBuf>) {
    let nodes = |urls: &[NodeUrl]| urls.iter().map(|url| tier.node(url)).collect::<Vec<_>>();
    match tier.settings().topology.clone() {
        config::Topology::Nodes(urls) => {
            *tier.topology.write() = Arc::new(Topology::Plain { ring: ring(tier, &urls), former: None });
            config_file.map(|path| tokio::spawn(follow_file(tier.clone(), path, urls)));
        }
        config::Topology::Cluster(seeds) => {
            let seeds = nodes(&seeds);
            tokio::spawn(follow(tier.clone(), Source::Cluster(seeds), CLUSTER_INTERVAL));
        }
        config::Topology::Sentinel { master, sentinels, .. } => {
            tokio::spawn(follow(tier.clone(), Source::Sentinels(nodes(&sentinels), master), INTERVAL));
        }
    }
}

fn ring(tier: &Tier, urls: &[NodeUrl]) -> Ring {
    Ring(urls.iter().map(|url| (tier.node(url), url.weight)).collect())
}

async fn follow_file(tier: Arc<Tier>, path: PathBuf, mut current: Vec<NodeUrl>) {
    let mut seen = None;
    loop {
        sleep(INTERVAL).await;
        let path = path.clone();
        // A sidecar serves all its clients on this thread, and a volume may be slow.
        let read = spawn_blocking(move || {
            let text = Some(std::fs::read(&path).ok());
            ((text != seen).then(|| listed_nodes(&path)), text)
        });
        let Ok((listed, text)) = read.await else { return };
        seen = text;
        let Some(listed) = listed else { continue };
        match listed {
            Ok(urls) if urls == current => {}
            Ok(urls) => {
                tracing::info!(nodes = urls.len(), "the shared tier's list of nodes has changed");
                let former = Some((ring(&tier, &current), Instant::now() + HANDOFF));
                *tier.topology.write() = Arc::new(Topology::Plain { ring: ring(&tier, &urls), former });
                current = urls;
            }
            Err(error) => tracing::warn!(error = format!("{error:#}"), "keeping the shared tier's nodes as they are"),
        }
    }
}

fn listed_nodes(path: &Path) -> Result<Vec<NodeUrl>> {
    let config = Config::load(path, ParseContext { env: &|name| std::env::var(name).ok(), ..ParseContext::EMPTY })?;
    match config.shared_tier.map(|tier| tier.topology) {
        Some(config::Topology::Nodes(urls)) => Ok(urls),
        _ => bail!("the file no longer has `nodes`; another topology needs a restart"),
    }
}

enum Source {
    Cluster(Vec<Arc<Node>>),
    /// The Sentinels, and the master's name.
    Sentinels(Vec<Arc<Node>>, String),
}

async fn follow(tier: Arc<Tier>, source: Source, interval: Duration) {
    let mut last_error = None;
    for round in 0.. {
        let found = match &source {
            Source::Cluster(seeds) => query_cluster(&tier, seeds, round).await,
            Source::Sentinels(sentinels, master) => query_sentinels(&tier, sentinels, master).await,
        };
        let error = found.as_ref().err().map(|error| format!("{error:#}"));
        if error.is_some() && last_error.is_none() {
            tracing::warn!(error, "cannot learn the shared tier's topology; retrying");
        }
        if let Some(topology) = found.ok().filter(|topology| !topology.is_same(&tier.topology())) {
            tracing::info!(nodes = topology.nodes().count(), "the shared tier's topology has changed");
            *tier.topology.write() = Arc::new(topology);
        }
        last_error = error;
        sleep(MIN_INTERVAL).await;
        let _ = timeout(if last_error.is_some() { INTERVAL } else { interval }, tier.refresh_topology.notified()).await;
    }
}

async fn query<T: redis::FromRedisValue>(node: &Arc<Node>, lane: Lane, command: &redis::Cmd) -> Result<T> {
    let reply = node.send(lane, std::slice::from_ref(command), QUERY_TIMEOUT).await?.0.remove(0);
    if let Value::ServerError(error) = reply {
        bail!("{} answered {error}", node.name);
    }
    from_redis_value(reply).with_context(|| format!("{} gave an answer of another form", node.name))
}

/// Each round starts with a different node, so that a partitioned node does not mislead for long.
async fn query_cluster(tier: &Tier, seeds: &[Arc<Node>], round: usize) -> Result<Topology> {
    let mut known: Vec<_> = tier.topology().nodes().chain(seeds).cloned().collect();
    let first = (round + std::process::id() as usize) % known.len();
    known.rotate_left(first);
    known.sort_by_key(|node| !node.is_healthy());
    let mut failure = anyhow!("no node is known");
    for node in known {
        match query(&node, Lane::Commands(Session::INTERNAL), cmd("CLUSTER").arg("SLOTS")).await {
            Ok(ranges) => match read_slots(tier, &node.url, ranges) {
                Some(topology) => return Ok(topology),
                None => failure = anyhow!("{} knows of no slots; create the cluster first", node.name),
            },
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Parses `CLUSTER SLOTS`. A range is its first and last slot, its primary, and then its replicas.
fn read_slots(tier: &Tier, asked: &NodeUrl, mut ranges: Vec<Vec<Value>>) -> Option<Topology> {
    let node = |value: &Value| {
        let [host, Value::Int(port), ..] = value.as_sequence()? else { return None };
        // An empty host means the node that was queried.
        let host = from_redis_value::<Option<String>>(host.clone()).ok()?.filter(|host| !host.is_empty());
        Some(tier.node(&NodeUrl {
            host: host.unwrap_or_else(|| asked.host.clone()),
            port: (*port).try_into().ok()?,
            ..asked.clone()
        }))
    };
    ranges.sort_by_key(|range| range.first().and_then(|first| from_redis_value::<i64>(first.clone()).ok()));
    let (mut shards, mut of_slot) = (Vec::<Shard>::new(), vec![None; SLOTS]);
    for range in &ranges {
        let [Value::Int(first), Value::Int(last), primary, replicas @ ..] = &range[..] else { return None };
        let mut shard = Shard { primary: node(primary)?, replicas: replicas.iter().filter_map(node).collect() };
        shard.replicas.sort_by(|a, b| a.name.cmp(&b.name));
        let index = shards.iter().position(|known| Arc::ptr_eq(&known.primary, &shard.primary)).unwrap_or(shards.len());
        shards.extend((index == shards.len()).then_some(shard));
        of_slot.get_mut(*first as usize..=*last as usize)?.fill(Some(index as u16));
    }
    (!shards.is_empty()).then_some(Topology::Cluster { shards, of_slot })
}

type Fields = HashMap<String, String>;

/// Queries every Sentinel. The highest epoch wins, since a partitioned Sentinel still names the old master.
async fn query_sentinels(tier: &Tier, sentinels: &[Arc<Node>], master: &str) -> Result<Topology> {
    let views = join_all(sentinels.iter().map(|sentinel| async move {
        let about = |word: &str| cmd("SENTINEL").arg(word).arg(master).clone();
        let fields: Fields = query(sentinel, Lane::Sentinel, &about("MASTER")).await?;
        // Unlike those fields, this names the new master as soon as it has been promoted.
        let address: (String, u16) = query(sentinel, Lane::Sentinel, &about("GET-MASTER-ADDR-BY-NAME")).await?;
        let replicas: Vec<Fields> = query(sentinel, Lane::Sentinel, &about("REPLICAS")).await?;
        anyhow::Ok((
            fields.get("config-epoch").and_then(|epoch| epoch.parse::<u64>().ok()),
            address,
            replicas,
            sentinel,
        ))
    }));
    let best = views.await.into_iter().max_by_key(|view| view.as_ref().ok().map(|view| view.0));
    let (_, (host, port), replicas, sentinel) = best.context("no Sentinel is named")??;
    let node = |host: String, port: u16| tier.node(&NodeUrl { host, port, ..sentinel.url.clone() });
    let primary = node(host, port);
    let replicas = replicas.iter().filter(|fields| fields.get("flags").is_some_and(|flags| flags == "slave"));
    let mut replicas: Vec<_> = replicas
        .filter_map(|fields| Some(node(fields.get("ip")?.clone(), fields.get("port")?.parse().ok()?)))
        .collect();
    replicas.retain(|replica| !Arc::ptr_eq(replica, &primary));
    replicas.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(Topology::Sentinel(Shard { primary, replicas }))
}
