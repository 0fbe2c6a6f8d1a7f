//! Polling a connection's socket and writing to it. Nothing here blocks the thread.

use std::{io, os::unix::net::UnixStream};

use rustix::{
    io::Errno,
    net::{SendFlags, send},
};
use tokio::io::{Interest, unix::AsyncFd};

/// The error that ends a connection, whichever side closes it.
pub struct Closed;

impl From<io::Error> for Closed {
    fn from(_: io::Error) -> Closed {
        Closed
    }
}

/// Registers the stream with the runtime, for this interest alone.
#[expect(unsafe_code)]
pub fn register(stream: UnixStream, interest: Interest) -> io::Result<AsyncFd<UnixStream>> {
    // SAFETY: the stream owns its descriptor, and is neither replaced nor closed while it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(stream, interest) }?)
}

/// Completes when the client closes its end.
pub async fn hangup(socket: &AsyncFd<UnixStream>) {
    while let Some(mut ready) = socket.readable().await.ok().filter(|ready| !ready.ready().is_read_closed()) {
        ready.clear_ready();
    }
}

/// Sends what fits in the socket's buffer, and returns how many bytes that was.
pub fn transmit(socket: &UnixStream, bytes: &[u8]) -> Result<usize, Closed> {
    if bytes.is_empty() {
        return Ok(0);
    }
    match send(socket, bytes, SendFlags::NOSIGNAL) {
        Ok(sent) => Ok(sent),
        Err(Errno::AGAIN) => Ok(0),
        Err(_) => Err(Closed),
    }
}
