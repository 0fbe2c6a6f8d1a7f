//! The shared tier on Redis or Valkey. Nothing here judges an entry: its reader does.
//!
//! The `redis` crate gives the connections. Routing is our own, since hedging, zones and a breaker for
//! each node all need to choose the node, and since the crate follows no Sentinel failover.
#![expect(clippy::disallowed_methods, reason = "an I/O crate; `health` and `topology` take the time as an argument")]

mod breaker;
mod connect;
mod discover;
mod entries;
mod exchange;
mod health;
mod hedge;
mod intake;
mod lane;
mod listing;
mod metrics;
mod node;
mod replication;
mod strong;
mod topology;
mod unlink;
mod written;

use std::{
    sync::{Arc, Weak},
    time::Instant,
};

use anyhow::Result;
pub use breaker::Breaker;
pub use connect::{Link, Listener};
pub use entries::Claim;
pub use exchange::{Delivery, is_detour};
use fenceline_config::{Config, NodeUrl, SharedTier};
use fenceline_service::Registry;
use foldhash::HashMap;
pub use intake::Intake;
pub use lane::{Lane, Session};
pub use listing::Listed;
use node::Node;
use parking_lot::{Mutex, RwLock};
pub use redis::{Cmd, Value};
use tokio::sync::Notify;
pub use topology::Route;
use topology::Topology;
pub use unlink::Unlinker;
pub use written::Edited;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// Nothing was carried out.
    #[error("{0}")]
    Unsent(String),
    /// It may have been carried out.
    #[error("{0}")]
    Lost(String),
}

/// What every node needs.
struct Context {
    settings: SharedTier,
    dialer: connect::Dialer,
    metrics: metrics::Metrics,
    started: Instant,
}

pub struct Tier {
    context: Arc<Context>,
    topology: RwLock<Arc<Topology>>,
    /// So that a node keeps its connections and its health from one topology to the next.
    nodes: Mutex<HashMap<NodeUrl, Weak<Node>>>,
    /// Signalled when the topology may be out of date.
    doubted: Notify,
}

impl Tier {
    /// It contacts no node until it is used, and follows the topology for as long as the runtime lasts.
    pub fn start(config: &Config, registry: &Registry) -> Result<Option<Arc<Tier>>> {
        let Some(settings) = config.shared_tier.clone() else { return Ok(None) };
        let (dialer, metrics) = (connect::Dialer::new(&settings)?, metrics::Metrics::new(registry));
        let tier = Arc::new(Tier {
            context: Arc::new(Context { settings, dialer, metrics, started: Instant::now() }),
            topology: RwLock::default(),
            nodes: Mutex::default(),
            doubted: Notify::new(),
        });
        discover::start(&tier, config.path.clone());
        Ok(Some(tier))
    }

    /// The first call counts, for the connections that are made after it.
    pub fn limit_replies(&self, intake: Intake) {
        self.context.dialer.intake.get_or_init(|| Arc::new(intake));
    }

    pub fn settings(&self) -> &SharedTier {
        &self.context.settings
    }

    fn topology(&self) -> Arc<Topology> {
        self.topology.read().clone()
    }

    fn node(&self, url: &NodeUrl) -> Arc<Node> {
        let (url, mut nodes) = (NodeUrl { weight: 1, ..url.clone() }, self.nodes.lock());
        nodes.get(&url).and_then(Weak::upgrade).unwrap_or_else(|| {
            let node = Arc::new(Node::new(url.clone(), self.context.clone()));
            nodes.retain(|_, node| node.strong_count() > 0);
            nodes.insert(url, Arc::downgrade(&node));
            node
        })
    }

    /// Keys of one route can be in one command.
    pub fn route(&self, key: &[u8]) -> Route {
        self.topology().route(key)
    }

    /// One route for each primary.
    pub fn routes(&self) -> Vec<Route> {
        self.topology().routes()
    }

    /// Each node with whether it is in use, and sets the gauges to match.
    pub fn survey(&self) -> Vec<(String, bool)> {
        let (metrics, topology) = (&self.context.metrics, self.topology());
        let nodes: Vec<_> = topology.nodes().map(|node| (node.name.clone(), node.is_well())).collect();
        metrics.up.reset();
        nodes.iter().for_each(|(name, is_up)| metrics.up.with_label_values(&[name]).set((*is_up).into()));
        metrics.usable.set(nodes.iter().filter(|(_, is_up)| *is_up).count() as i64);
        nodes
    }
}
