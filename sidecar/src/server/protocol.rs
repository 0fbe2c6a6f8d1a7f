//! What the server needs from a protocol. A protocol does no I/O on its connection.

use std::{os::fd::OwnedFd, sync::Arc};

use tokio::sync::Notify;

use super::deferred::Deferred;
use crate::caller::Caller;

/// What a protocol did with the start of its input. The first four variants begin with the number of bytes consumed.
pub enum Step {
    /// The request is answered. Any of its bytes that have not arrived yet are discarded when they do.
    Done(usize),
    /// The rest of the reply is deferred, and later requests wait for it. If no bytes were consumed, the same request
    /// is offered again afterwards.
    Deferred(usize, Deferred),
    /// The request has taken effect, and only its short reply is deferred. Later requests do not wait for it.
    RunAhead(usize, Deferred),
    /// Like `Done`, and this file descriptor is sent with the reply.
    SendFile(usize, Arc<OwnedFd>),
    /// The request is incomplete, and has at least this many bytes.
    Need(usize),
    /// This part of the request is too large to keep, and is discarded as it arrives.
    Cut { at: usize, length: usize },
}

/// The state of one connection in some protocol.
pub trait Protocol: Send + 'static {
    /// The state that all the protocol's connections share.
    type State: Send + Sync + 'static;

    const NAME: &str;
    /// What a client is told when there are too many connections.
    const BUSY: &[u8];

    fn new(state: Arc<Self::State>, caller: Caller) -> Self;

    /// Handles the request at the start of `input`, and appends its reply to `out`.
    fn step(&mut self, input: &[u8], out: &mut Vec<u8>) -> Step;

    /// Whether the connection is to close once its output is sent.
    fn is_closing(&self) -> bool;

    /// Whether the deferred reply may wait for ever, and so must be given up if the client leaves.
    fn blocks(&self) -> bool {
        false
    }

    /// Signalled when `write_pushes` has something to write. `None` if this connection gets no pushes.
    fn push_signal(&self) -> Option<&Arc<Notify>> {
        None
    }

    /// Whether a push may go ahead of the deferred reply, which requires that no byte of the reply has been written.
    fn may_push(&self) -> bool {
        false
    }

    fn write_pushes(&mut self, _out: &mut Vec<u8>) {}

    /// The memory that the deferred reply holds while it waits.
    fn deferred_bytes(&self) -> usize {
        0
    }

    /// The memory that the protocol holds between requests.
    fn held_bytes(&self) -> usize {
        0
    }
}
