//! Reads an entry from the best of its nodes, and from the next too if the first is late.

use std::{sync::Arc, time::Instant};

use futures_util::{StreamExt, stream::FuturesUnordered};
use redis::cmd;
use tokio::time::timeout;

use crate::{Error, Lane, Tier, node::Node, reply::bytes_of};

impl Tier {
    /// Returns the entry, if any, and the node that answered.
    pub(crate) async fn read_hedged(self: &Arc<Self>, name: &[u8]) -> Result<(Option<Vec<u8>>, Arc<Node>), Error> {
        let (settings, metrics, began) = (self.settings(), &self.context.metrics, Instant::now());
        let mut nodes = self.read_candidates(name).into_iter().take(2).peekable();
        let mut reads = FuturesUnordered::new();
        let mut failure = Error::NotExecuted("no node of the key is in service".to_owned());
        loop {
            if let Some(node) = nodes.next() {
                // Spawned, so that the slower of two reads still finishes and is measured.
                let (tier, name) = (self.clone(), name.to_vec());
                reads.push(tokio::spawn(
                    async move { tier.read_at(node.clone(), &name).await.map(|found| (found, node)) },
                ));
            }
            // A slow node's own p95 is high too, so the delay is the other node's p95.
            let hedge_after = nodes.peek().filter(|_| settings.hedge).map(|other| other.p95());
            match timeout(hedge_after.unwrap_or(settings.timeout).min(settings.timeout), reads.next()).await {
                Ok(Some(Ok(Ok(answer)))) => {
                    metrics.tier_read_seconds.observe(began.elapsed().as_secs_f64());
                    return Ok(answer);
                }
                Ok(Some(Ok(Err(error)))) => failure = error,
                Ok(Some(Err(_)) | None) => return Err(failure),
                Err(_) => metrics.tier_hedges.inc_by(u64::from(hedge_after.is_some())),
            }
        }
    }

    /// The nodes to read from, with those in this pod's zone first. A primary and its replicas share the reads by key.
    fn read_candidates(&self, name: &[u8]) -> Vec<Arc<Node>> {
        let (settings, topology) = (self.settings(), self.topology());
        let mut nodes = topology.holders(name, settings.copies);
        if nodes.is_empty() {
            self.refresh_topology.notify_one();
        } else if !topology.is_plain() {
            nodes.truncate(if settings.replica_reads { usize::MAX } else { 1 });
            let first = xxhash_rust::xxh3::xxh3_64(name) as usize % nodes.len();
            nodes.rotate_left(first);
        }
        nodes.retain(|node| node.is_available());
        nodes.sort_by_key(|node| !node.is_near);
        nodes
    }

    pub(crate) async fn read_at(&self, node: Arc<Node>, name: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let (get, time_limit) = ([cmd("GET").arg(name).clone()], self.settings().timeout);
        let first = self.send_to(node, Lane::Reads, &get, time_limit).await?;
        bytes_of(self.follow(self.route(name), first, &get, time_limit).await?.replies.remove(0))
    }
}
