//! Serves a protocol on a unix socket. All connections share one thread.

mod connection;
mod later;
mod socket;
mod wire;

use std::{
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

pub use later::{Later, Piece, Then, in_order, pause};
pub use socket::SocketDir;
use tokio::{
    net::UnixListener,
    sync::{Notify, Semaphore},
    task::JoinSet,
    time,
};

use crate::{
    caller::Caller,
    clock::Clock,
    memory::{Holdings, Room},
    metrics::Metrics,
};

/// What a protocol made of the start of its input.
pub enum Step {
    /// It answered a request of this many bytes. Those that have not arrived yet are thrown away.
    Done(usize),
    /// With a length of zero, the same request is offered again once that has ended.
    Later(usize, Later),
    /// The request has taken effect, and only its short reply waits. The next ones need not.
    Ahead(usize, Later),
    /// Like `Done`, and this file goes along with the reply.
    Hand(usize, Arc<OwnedFd>),
    /// The request is incomplete, and has at least this many bytes.
    Need(usize),
    /// This part of the request is too large to keep, and is thrown away as it arrives.
    Cut { at: usize, length: usize },
}

pub trait Protocol: Send + 'static {
    /// What its connections have in common.
    type Commons: Send + Sync + 'static;

    const NAME: &str;
    /// What a client is told when there are too many connections.
    const BUSY: &[u8];

    fn new(commons: Arc<Self::Commons>, caller: Caller) -> Self;

    fn step(&mut self, input: &[u8], out: &mut Vec<u8>) -> Step;

    /// The last reply has been made.
    fn is_closing(&self) -> bool;

    /// The reply under way may wait for ever, so it is given up if the client leaves.
    fn blocks(&self) -> bool {
        false
    }

    /// Signalled when `push` has something.
    fn pushes(&self) -> Option<&Arc<Notify>> {
        None
    }

    /// No byte of the reply under way has been made, so a push may go ahead of it.
    fn may_push(&self) -> bool {
        false
    }

    fn push(&mut self, _out: &mut Vec<u8>) {}

    /// What the parts of the reply under way hold until their turn.
    fn deferred_bytes(&self) -> usize {
        0
    }

    /// What it keeps between requests.
    fn held_bytes(&self) -> usize {
        0
    }
}

pub struct Server {
    /// One for each connection that may be open, on any socket.
    places: Arc<Semaphore>,
    max_connections: usize,
    pub holdings: Arc<Holdings>,
    pub room: Arc<Room>,
    owed_replies: AtomicUsize,
    clock: Clock,
    metrics: Arc<Metrics>,
}

impl Server {
    /// `budget_bytes` is the size of each of its two budgets.
    pub fn new(max_connections: u32, budget_bytes: usize, clock: &Clock, metrics: &Arc<Metrics>) -> Server {
        Server {
            places: Arc::new(Semaphore::new(max_connections as usize)),
            max_connections: max_connections as usize,
            holdings: Arc::new(Holdings::new(budget_bytes)),
            room: Arc::new(Room::new(budget_bytes)),
            owed_replies: AtomicUsize::new(0),
            clock: clock.clone(),
            metrics: metrics.clone(),
        }
    }

    pub fn connections(&self) -> usize {
        self.max_connections - self.places.available_permits()
    }

    /// Waits until no reply is owed.
    pub async fn drained(&self) {
        while self.owed_replies.load(Relaxed) > 0 {
            time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Accepts for ever. Dropping `connections` closes them.
    pub async fn serve<P: Protocol>(
        self: &Arc<Self>,
        listener: &UnixListener,
        commons: &Arc<P::Commons>,
        connections: &mut JoinSet<()>,
    ) {
        loop {
            let accepted = listener.accept().await.and_then(|(stream, _)| {
                let peer = stream.peer_cred()?;
                let (pid, uid, gid) = (peer.pid().filter(|&pid| pid > 0), peer.uid(), peer.gid());
                Ok((stream.into_std()?, Caller { protocol: P::NAME, pid, uid, gid }))
            });
            while connections.try_join_next().is_some() {}
            match (accepted, self.places.clone().try_acquire_owned()) {
                (Ok((stream, caller)), Ok(place)) => {
                    let (server, commons) = (self.clone(), commons.clone());
                    connections.spawn(async move {
                        connection::run(stream, P::new(commons, caller), server).await;
                        drop(place);
                    });
                }
                (Ok((mut stream, _)), Err(_)) => {
                    self.metrics.disconnects.too_many.inc();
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
