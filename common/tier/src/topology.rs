//! Which nodes hold a key.

use std::{sync::Arc, time::Instant};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::node::Node;

pub const SLOTS: usize = 16_384;

/// Identifies a set of keys that Redis allows in one command: a cluster slot, or a primary.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Route(u64);

/// Plain nodes, each with its weight.
#[derive(Clone, Default)]
pub struct Ring(pub Vec<(Arc<Node>, u16)>);

#[derive(Clone)]
pub struct Shard {
    pub primary: Arc<Node>,
    pub replicas: Vec<Arc<Node>>,
}

#[derive(Default)]
pub enum Topology {
    #[default]
    Unknown,
    /// Independent nodes. `former` is the previous list, and the time until which a miss tries it.
    Plain {
        ring: Ring,
        former: Option<(Ring, Instant)>,
    },
    Sentinel(Shard),
    /// `of_slot` gives each slot's index in `shards`.
    Cluster {
        shards: Vec<Shard>,
        of_slot: Vec<Option<u16>>,
    },
}

/// What Redis Cluster hashes: the text in the first braces, or else the whole key.
fn hash_tag(key: &[u8]) -> &[u8] {
    let inside = key.iter().position(|&byte| byte == b'{').map(|open| &key[open + 1..]);
    let hash_tag = inside.and_then(|inside| Some(&inside[..inside.iter().position(|&byte| byte == b'}')?]));
    hash_tag.filter(|hash_tag| !hash_tag.is_empty()).unwrap_or(key)
}

fn slot(key: &[u8]) -> usize {
    usize::from(crc16::State::<crc16::XMODEM>::calculate(hash_tag(key))) % SLOTS
}

/// The indexes of the nodes, from the key's first choice to its last. Every pod and every release must agree on this
/// order, so neither hash may change.
fn rendezvous<'a>(nodes: impl Iterator<Item = (&'a str, u16)>, key: &[u8]) -> Vec<usize> {
    let seed = xxh3_64(hash_tag(key));
    let score = |(name, weight): (&str, u16)| {
        let uniform = ((xxh3_64_with_seed(name.as_bytes(), seed) >> 11) as f64 + 0.5) / (1_u64 << 53) as f64;
        f64::from(weight) / -uniform.ln()
    };
    let mut scores: Vec<_> = nodes.map(score).enumerate().collect();
    scores.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
    scores.into_iter().map(|(index, _)| index).collect()
}

impl Ring {
    fn first(&self, key: &[u8], count: usize) -> Vec<Arc<Node>> {
        let order = rendezvous(self.0.iter().map(|(node, weight)| (node.name.as_str(), *weight)), key);
        order.into_iter().take(count).map(|index| self.0[index].0.clone()).collect()
    }
}

impl Shard {
    fn nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        [&self.primary].into_iter().chain(&self.replicas)
    }
}

fn route_to(node: &Node) -> Route {
    Route(xxh3_64(node.name.as_bytes()))
}

impl Topology {
    /// Every node that may have the key, with the primary first. `copies` applies only to plain nodes.
    pub fn holders(&self, key: &[u8], copies: usize) -> Vec<Arc<Node>> {
        match self {
            Topology::Plain { ring, .. } => ring.first(key, copies),
            _ => self.shard(self.route(key)).into_iter().flat_map(Shard::nodes).cloned().collect(),
        }
    }

    /// The nodes that held the key before a recent change of the list.
    pub fn former_holders(&self, key: &[u8], copies: usize, now: Instant) -> Vec<Arc<Node>> {
        match self {
            Topology::Plain { former: Some((ring, until)), .. } if now < *until => ring.first(key, copies),
            _ => Vec::new(),
        }
    }

    /// Whether the nodes are independent, so that we write each copy ourselves.
    pub fn is_plain(&self) -> bool {
        matches!(self, Topology::Plain { .. })
    }

    pub fn route(&self, key: &[u8]) -> Route {
        match self {
            Topology::Plain { ring, .. } => ring.first(key, 1).first().map_or(Route(0), |node| route_to(node)),
            Topology::Cluster { .. } => Route(slot(key) as u64),
            Topology::Sentinel(_) | Topology::Unknown => Route(0),
        }
    }

    pub fn routes(&self) -> Vec<Route> {
        match self {
            Topology::Plain { ring, .. } => ring.0.iter().map(|(node, _)| route_to(node)).collect(),
            Topology::Cluster { shards, of_slot } => (0..shards.len() as u16)
                .filter_map(|shard| Some(Route(of_slot.iter().position(|&owner| owner == Some(shard))? as u64)))
                .collect(),
            Topology::Sentinel(_) | Topology::Unknown => vec![Route(0)],
        }
    }

    fn shard(&self, route: Route) -> Option<&Shard> {
        match self {
            Topology::Sentinel(shard) => Some(shard),
            Topology::Cluster { shards, of_slot } => Some(&shards[usize::from((*of_slot.get(route.0 as usize)?)?)]),
            Topology::Plain { .. } | Topology::Unknown => None,
        }
    }

    pub fn primary(&self, route: Route) -> Option<Arc<Node>> {
        match self {
            Topology::Plain { ring, .. } => {
                ring.0.iter().map(|(node, _)| node).find(|node| route_to(node) == route).cloned()
            }
            _ => self.shard(route).map(|shard| shard.primary.clone()),
        }
    }

    pub fn nodes(&self) -> Box<dyn Iterator<Item = &Arc<Node>> + '_> {
        match self {
            Topology::Unknown => Box::new(std::iter::empty()),
            Topology::Plain { ring, .. } => Box::new(ring.0.iter().map(|(node, _)| node)),
            Topology::Sentinel(shard) => Box::new(shard.nodes()),
            Topology::Cluster { shards, .. } => Box::new(shards.iter().flat_map(Shard::nodes)),
        }
    }

    /// Compares two cluster or Sentinel topologies.
    pub fn is_same(&self, other: &Topology) -> bool {
        let same_slots = match (self, other) {
            (Topology::Cluster { of_slot: ours, .. }, Topology::Cluster { of_slot: theirs, .. }) => ours == theirs,
            _ => true,
        };
        same_slots && self.nodes().map(|node| &node.name).eq(other.nodes().map(|node| &node.name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owners(weights: &[u16]) -> Vec<usize> {
        let names: Vec<_> = (0..weights.len()).map(|n| format!("redis-{n}.redis:6379")).collect();
        let nodes = || names.iter().map(String::as_str).zip(weights.iter().copied());
        (0..100_000).map(|n| rendezvous(nodes(), format!("ref:{n}/main").as_bytes())[0]).collect()
    }

    fn share(owners: &[usize], node: usize) -> f64 {
        owners.iter().filter(|&&owner| owner == node).count() as f64 / owners.len() as f64
    }

    #[test]
    fn fifteenth_node_takes_a_fifteenth_of_the_keys_and_no_other_key_moves() {
        let (before, after) = (owners(&[1; 14]), owners(&[1; 15]));
        assert!(before.iter().zip(&after).all(|(before, after)| before == after || *after == 14));
        assert!((0..15).all(|node| (share(&after, node) * 15.0 - 1.0).abs() < 0.05));
    }

    #[test]
    fn weight_sets_a_nodes_share_and_the_order_never_changes() {
        let owners = owners(&[1, 3]);
        assert!((share(&owners, 1) - 0.75).abs() < 0.01);
        assert_eq!(
            rendezvous(["a:1", "b:1", "c:1", "d:1", "e:1"].into_iter().map(|name| (name, 1)), b"ref:1/main"),
            [1, 2, 0, 3, 4]
        );
    }

    #[test]
    fn slots_are_those_of_the_cluster_specification() {
        assert_eq!(slot(b"123456789"), 0x31c3);
        let tags = [&b"{user1000}.following"[..], b"foo{}{bar}", b"foo{{bar}}zap", b"foo{bar}{zap}"].map(hash_tag);
        assert_eq!(tags, [&b"user1000"[..], b"foo{}{bar}", b"{bar", b"bar"]);
    }
}
