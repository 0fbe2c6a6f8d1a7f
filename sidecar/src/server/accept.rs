//! Accepts connections, up to `max_connections` on all sockets together.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{net::UnixListener, sync::Semaphore, task::JoinSet, time};

use super::{connection, protocol::Protocol, resources::Resources};
use crate::{
    caller::Caller,
    clock::Clock,
    memory::{BufferBudget, TransitBudget},
    telemetry::metrics::Metrics,
};

/// Serves both sockets, under one limit on connections and one pair of memory budgets.
pub struct Server {
    /// One for each connection that may be open.
    permits: Arc<Semaphore>,
    max_connections: usize,
    /// The budget for the buffers of waiting connections.
    pub buffer_budget: Arc<BufferBudget>,
    /// The budget for large values that are being loaded or sent.
    pub transit: Arc<TransitBudget>,
    resources: Arc<Resources>,
}

impl Server {
    /// `budget_bytes` is the size of each of the two budgets.
    pub fn new(max_connections: u32, budget_bytes: usize, clock: &Clock, metrics: &Arc<Metrics>) -> Server {
        let (buffer_budget, transit) =
            (Arc::new(BufferBudget::new(budget_bytes)), Arc::new(TransitBudget::new(budget_bytes)));
        let resources = Arc::new(Resources {
            buffer_budget: buffer_budget.clone(),
            transit: transit.clone(),
            owed_replies: AtomicUsize::new(0),
            clock: clock.clone(),
            metrics: metrics.clone(),
        });
        let max_connections = max_connections as usize;
        Server {
            permits: Arc::new(Semaphore::new(max_connections)),
            max_connections,
            buffer_budget,
            transit,
            resources,
        }
    }

    /// How many connections are open.
    pub fn connections(&self) -> usize {
        self.max_connections - self.permits.available_permits()
    }

    /// Waits until no reply is owed.
    pub async fn drained(&self) {
        while self.resources.owed_replies.load(Relaxed) > 0 {
            time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Accepts for ever. Dropping `connections` closes them.
    pub async fn serve<P: Protocol>(
        &self,
        listener: &UnixListener,
        state: &Arc<P::State>,
        connections: &mut JoinSet<()>,
    ) {
        loop {
            let accepted = listener.accept().await.and_then(|(stream, _)| {
                let peer = stream.peer_cred()?;
                let (pid, uid, gid) = (peer.pid().filter(|&pid| pid > 0), peer.uid(), peer.gid());
                Ok((stream.into_std()?, Caller { protocol: P::NAME, pid, uid, gid }))
            });
            while connections.try_join_next().is_some() {}
            match (accepted, self.permits.clone().try_acquire_owned()) {
                (Ok((stream, caller)), Ok(permit)) => {
                    let (resources, state) = (self.resources.clone(), state.clone());
                    connections.spawn(async move {
                        connection::run(stream, P::new(state, caller), resources).await;
                        drop(permit);
                    });
                }
                (Ok((mut stream, _)), Err(_)) => {
                    self.resources.metrics.disconnects.too_many.inc();
                    // The socket's buffer is empty, so this does not block.
                    let _ = std::io::Write::write(&mut stream, P::BUSY);
                }
                (Err(error), _) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}
