//! A connection's input buffer.

use std::os::unix::net::UnixStream;

use rustix::{
    buffer::spare_capacity,
    io::Errno,
    net::{RecvFlags, recv},
};

use super::syscalls::Closed;
use crate::memory::buffers;

const MIN_READ_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// Where the next request starts in `bytes`.
    start: usize,
    /// How long that request is, at the least.
    pub needed: usize,
    /// How many bytes are still to be discarded as they arrive.
    skip: usize,
    /// The client has closed its end.
    pub ended: bool,
}

impl Input {
    /// The bytes from the next request on.
    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() == self.bytes.capacity()
    }

    pub fn is_skipping(&self) -> bool {
        self.skip > 0
    }

    /// The memory that the buffer holds, or will once the next request is whole.
    pub fn held_bytes(&self) -> usize {
        self.bytes.len().max(self.needed)
    }

    /// Removes `length` bytes at offset `at` of the next request, including any that have yet to arrive.
    #[inline]
    pub fn cut(&mut self, at: usize, length: usize) {
        let from = self.start + at;
        let arrived = length.min(self.bytes.len() - from);
        self.skip = length - arrived;
        if at == 0 {
            self.start += arrived;
        } else {
            self.bytes.drain(from..from + arrived);
        }
    }

    /// Gives back the capacity that is not needed while waiting.
    pub fn shrink(&mut self) {
        if self.start >= self.bytes.len() / 2 {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        buffers::release(&mut self.bytes, self.needed);
    }

    /// Makes space for the whole of a request that has begun, so that it is not copied as it grows.
    pub fn reserve_request(&mut self) {
        if !self.bytes.is_empty() {
            self.bytes.reserve_exact((self.start + self.needed).saturating_sub(self.bytes.len()));
        }
    }

    /// Reads once. Returns whether the socket is drained, which a short read shows without another call.
    pub fn receive(&mut self, socket: &UnixStream) -> Result<bool, Closed> {
        buffers::borrow(&mut self.bytes);
        self.bytes.reserve(MIN_READ_BYTES);
        let (old_length, space) = (self.bytes.len(), self.bytes.capacity() - self.bytes.len());
        match recv(socket, spare_capacity(&mut self.bytes), RecvFlags::empty()) {
            Ok((length, _)) => {
                self.ended = length == 0;
                let skipped = length.min(self.skip);
                self.bytes.drain(old_length..old_length + skipped);
                self.skip -= skipped;
                Ok(length < space)
            }
            Err(Errno::AGAIN) => Ok(true),
            Err(Errno::INTR) => Ok(false),
            Err(_) => Err(Closed),
        }
    }
}
