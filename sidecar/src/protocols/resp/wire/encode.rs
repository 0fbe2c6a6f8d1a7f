//! Encodes replies in RESP2 or RESP3.

use std::collections::VecDeque;

use fenceline_core::Value;

use crate::{
    loaders::ValueStream,
    protocols::streamed::pieces,
    server::{Deferred, Next, Piece, in_order},
};

/// An estimate of the memory that a deferred part holds while it waits.
const PART_BYTES: usize = 2 << 10;

/// A point in a reply, for `Encoder::replace_with_error`.
#[derive(Clone, Copy)]
pub struct Checkpoint {
    bytes: usize,
    deferred_parts: usize,
}

/// Appends one reply to a connection's output. Parts that are not ready leave gaps, which `finish` fills in order.
pub struct Encoder<'a> {
    pub bytes: &'a mut Vec<u8>,
    pub resp3: bool,
    /// The parts that are not ready, each with the offset of its gap in `bytes`.
    deferred: Vec<(usize, Deferred)>,
}

impl<'a> Encoder<'a> {
    #[inline]
    pub fn new(bytes: &'a mut Vec<u8>, resp3: bool) -> Encoder<'a> {
        Encoder { bytes, resp3, deferred: Vec::new() }
    }

    /// Encodes into a buffer of its own, as a deferred part does once it is ready.
    pub fn collect(resp3: bool, write: impl FnOnce(&mut Encoder<'_>)) -> Piece {
        let mut bytes = Vec::new();
        let mut out = Encoder::new(&mut bytes, resp3);
        write(&mut out);
        let next = out.finish().map_or(Next::End, Next::More);
        Piece { bytes, next }
    }

    /// Leaves a gap here for a part that is not ready.
    pub fn defer(&mut self, part: Deferred) {
        self.deferred.push((self.bytes.len(), part));
    }

    pub fn deferred_parts(&self) -> usize {
        self.deferred.len()
    }

    /// Keeps `guard` alive until the last deferred part is ready.
    pub fn hold_until_answered(&mut self, guard: impl Send + 'static) {
        if let Some((at, part)) = self.deferred.pop() {
            self.deferred.push((at, Box::pin(async move { (part.await, drop(guard)).0 })));
        }
    }

    pub fn deferred_bytes(&self) -> usize {
        self.deferred.len() * PART_BYTES
    }

    /// The offset in `bytes` of the first deferred part.
    pub fn first_gap(&self) -> Option<usize> {
        self.deferred.first().map(|&(at, _)| at)
    }

    #[inline]
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { bytes: self.bytes.len(), deferred_parts: self.deferred.len() }
    }

    /// Discards what was written since the checkpoint, and writes an error instead.
    pub fn replace_with_error(&mut self, checkpoint: Checkpoint, text: &str) {
        self.bytes.truncate(checkpoint.bytes);
        self.deferred.truncate(checkpoint.deferred_parts);
        self.error(text);
    }

    /// Leaves in `bytes` what can be sent now, and returns the rest.
    #[inline]
    pub fn finish(self) -> Option<Deferred> {
        if self.deferred.is_empty() {
            return None;
        }
        let mut parts = VecDeque::new();
        for (at, part) in self.deferred.into_iter().rev() {
            parts.push_front((part, self.bytes.split_off(at)));
        }
        Some(in_order(parts))
    }

    /// Writes a bulk string whose bytes arrive in chunks.
    pub fn stream(&mut self, stream: ValueStream) {
        self.length(b'$', stream.length as usize);
        self.defer(pieces(stream, b"\r\n"));
    }

    #[inline]
    pub fn line(&mut self, kind: u8, text: &str) {
        self.bytes.push(kind);
        self.bytes.extend_from_slice(text.as_bytes());
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn length(&mut self, kind: u8, length: usize) {
        self.line(kind, itoa::Buffer::new().format(length));
    }

    pub fn simple(&mut self, text: &str) {
        self.line(b'+', text);
    }

    pub fn ok(&mut self) {
        self.simple("OK");
    }

    /// `text` begins with the error's code. It may quote the client, so line breaks are removed.
    pub fn error(&mut self, text: &str) {
        self.line(b'-', &text.replace(['\r', '\n'], " "));
    }

    pub fn integer(&mut self, number: i64) {
        self.line(b':', itoa::Buffer::new().format(number));
    }

    pub fn nil(&mut self) {
        self.bytes.extend_from_slice(if self.resp3 { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.length(b'$', bytes.as_ref().len());
        self.bytes.extend_from_slice(bytes.as_ref());
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub fn value(&mut self, value: Value<'_>) {
        self.length(b'$', value.len());
        value.write_to(self.bytes);
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// Writes the item with `write`, or nil.
    pub fn optional<T>(&mut self, item: Option<T>, write: impl FnOnce(&mut Self, T)) {
        match item {
            Some(item) => write(self, item),
            None => self.nil(),
        }
    }

    pub fn array(&mut self, items: usize) {
        self.length(b'*', items);
    }

    pub fn bulks<T: AsRef<[u8]>>(&mut self, items: &[T]) {
        self.array(items.len());
        items.iter().for_each(|item| self.bulk(item));
    }

    pub fn map(&mut self, pairs: usize) {
        if self.resp3 { self.length(b'%', pairs) } else { self.array(2 * pairs) }
    }

    /// Writes a map's key, so that its value can follow.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    /// Writes the push that tells a tracking client to drop a key, or everything if `key` is `None`.
    pub fn invalidation(&mut self, key: Option<&[u8]>) {
        self.length(b'>', 2);
        self.bulk("invalidate");
        self.optional(key, |out, key| out.bulks(&[key]));
    }
}
