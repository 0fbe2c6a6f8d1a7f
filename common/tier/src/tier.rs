//! The handle to the tier: its current topology and its nodes. The other files add its commands.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use anyhow::Result;
use fenceline_config::{NodeUrl, SharedTier};
use fenceline_service::Registry;
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::{sync::Notify, time::sleep};

use crate::{
    ReplyLimit, Route,
    connect::Dialer,
    metrics::Metrics,
    node::{Node, NodeContext},
    reply_limit::ReplyBudget,
    topology::Topology,
};

/// A connection whose buffers have grown is replaced within this time.
const GROWN_BUFFERS_LIFE: Duration = Duration::from_secs(10);

/// A client of the shared tier, in any of its topologies.
pub struct Tier {
    pub(crate) context: Arc<NodeContext>,
    pub(crate) topology: RwLock<Arc<Topology>>,
    /// Lets a node keep its connections and its health from one topology to the next.
    nodes: Mutex<HashMap<NodeUrl, Weak<Node>>>,
    /// Signalled when the topology may be out of date.
    pub(crate) refresh_topology: Notify,
}

impl Tier {
    pub(crate) fn new(settings: SharedTier, registry: &Registry) -> Result<Tier> {
        let metrics = Metrics::register(registry);
        let dialer = Dialer::new(&settings, metrics.tier_connections.clone())?;
        Ok(Tier {
            context: Arc::new(NodeContext { settings, dialer, metrics, started: Instant::now() }),
            topology: RwLock::default(),
            nodes: Mutex::default(),
            refresh_topology: Notify::new(),
        })
    }

    /// Applies to connections opened from now on. Call it once.
    pub fn limit_replies(self: &Arc<Self>, reply_limit: ReplyLimit) {
        self.context.dialer.budget.get_or_init(|| Arc::new(ReplyBudget::new(reply_limit)));
        let tier = self.clone();
        tokio::spawn(async move {
            loop {
                sleep(GROWN_BUFFERS_LIFE).await;
                tier.topology().nodes().for_each(|node| node.drop_grown_connections());
            }
        });
    }

    pub fn settings(&self) -> &SharedTier {
        &self.context.settings
    }

    pub(crate) fn topology(&self) -> Arc<Topology> {
        self.topology.read().clone()
    }

    pub(crate) fn node(&self, url: &NodeUrl) -> Arc<Node> {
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

    /// Lists each node with whether it is in use, and sets the gauges to match.
    pub fn node_states(&self) -> Vec<(String, bool)> {
        let (metrics, topology) = (&self.context.metrics, self.topology());
        let nodes: Vec<_> = topology.nodes().map(|node| (node.name.clone(), node.is_healthy())).collect();
        metrics.tier_node_up.reset();
        nodes.iter().for_each(|(name, is_up)| metrics.tier_node_up.with_label_values(&[name]).set((*is_up).into()));
        metrics.tier_usable_nodes.set(nodes.iter().filter(|(_, is_up)| *is_up).count() as i64);
        nodes
    }
}
