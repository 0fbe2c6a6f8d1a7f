//! Serves a protocol on a unix socket. All connections share one thread.

mod buffers;
mod connection;
mod later;

use std::{sync::Arc, time::Duration};

pub use buffers::Holdings;
pub use later::{Later, Piece, Then, in_order};
use tokio::{net::UnixListener, sync::Notify, task::JoinSet, time};

use crate::service::Service;

/// The process at the other end, as the kernel gives it.
#[derive(Clone, Copy)]
pub struct Caller {
    pub protocol: &'static str,
    /// Absent if it is in another PID namespace, as another container usually is.
    pub pid: Option<i32>,
    pub uid: u32,
    pub gid: u32,
}

/// What a protocol made of the start of its input.
pub enum Step {
    /// It answered a request of this many bytes. Those that have not arrived yet are thrown away.
    Done(usize),
    Later(usize, Later),
    /// The request is incomplete, and has at least this many bytes.
    Need(usize),
    /// This part of the request is too large to keep, and is thrown away as it arrives.
    Cut {
        at: usize,
        length: usize,
    },
}

pub trait Protocol: Send + 'static {
    const NAME: &str;
    /// What a client is told when there are too many connections.
    const BUSY: &[u8];

    fn new(service: Arc<Service>, caller: Caller) -> Self;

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

    fn push(&mut self, _out: &mut Vec<u8>) {}

    /// What it keeps between requests.
    fn held_bytes(&self) -> usize {
        0
    }
}

/// Accepts for ever. Dropping `connections` closes them.
pub async fn serve<P: Protocol>(listener: &UnixListener, service: &Arc<Service>, connections: &mut JoinSet<()>) {
    loop {
        let accepted = listener.accept().await.and_then(|(stream, _)| {
            let peer = stream.peer_cred()?;
            let (pid, uid, gid) = (peer.pid().filter(|&pid| pid > 0), peer.uid(), peer.gid());
            Ok((stream.into_std()?, Caller { protocol: P::NAME, pid, uid, gid }))
        });
        while connections.try_join_next().is_some() {}
        match (accepted, service.places.clone().try_acquire_owned()) {
            (Ok((stream, caller)), Ok(place)) => {
                let service = service.clone();
                connections.spawn(async move {
                    connection::run::<P>(stream, service, caller).await;
                    drop(place);
                });
            }
            (Ok((mut stream, _)), Err(_)) => {
                service.metrics.disconnects.too_many.inc();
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
