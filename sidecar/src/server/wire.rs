//! The system calls on a connection's socket. None of them blocks.

use std::{io, os::unix::net::UnixStream};

use rustix::{
    buffer::spare_capacity,
    io::Errno,
    net::{RecvFlags, SendFlags, recv, send},
};
use tokio::io::{Interest, unix::AsyncFd};

use crate::memory::buffers;

const MIN_READ_BYTES: usize = 16 << 10;

/// The connection is over.
pub struct Closed;

impl From<io::Error> for Closed {
    fn from(_: io::Error) -> Closed {
        Closed
    }
}

#[expect(unsafe_code)]
pub fn watch(stream: UnixStream, interest: Interest) -> io::Result<AsyncFd<UnixStream>> {
    // SAFETY: the stream owns its descriptor, and is neither replaced nor closed while it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(stream, interest) }?)
}

pub async fn hangup(socket: &AsyncFd<UnixStream>) {
    while let Some(mut ready) = socket.readable().await.ok().filter(|ready| !ready.ready().is_read_closed()) {
        ready.clear_ready();
    }
}

/// Returns whether the socket has been read dry, which a short read shows without another call.
pub fn receive(socket: &UnixStream, input: &mut Vec<u8>, skip: &mut usize, ended: &mut bool) -> Result<bool, Closed> {
    buffers::borrow(input);
    input.reserve(MIN_READ_BYTES);
    let (old, room) = (input.len(), input.capacity() - input.len());
    match recv(socket, spare_capacity(input), RecvFlags::empty()) {
        Ok((length, _)) => {
            *ended = length == 0;
            let skipped = length.min(*skip);
            input.drain(old..old + skipped);
            *skip -= skipped;
            Ok(length < room)
        }
        Err(Errno::AGAIN) => Ok(true),
        Err(Errno::INTR) => Ok(false),
        Err(_) => Err(Closed),
    }
}

/// Sends what fits.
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
