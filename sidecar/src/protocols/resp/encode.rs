//! Replies in RESP2 or RESP3.

use std::collections::VecDeque;

use fenceline_core::Value;

use crate::{
    loaders::Stream,
    protocols::streamed::pieces,
    server::{Later, Piece, Then, in_order},
};

/// About what a deferred part holds while it waits.
const PART_BYTES: usize = 2 << 10;

pub struct Out<'a> {
    pub bytes: &'a mut Vec<u8>,
    pub resp3: bool,
    /// Parts that come later, each with its place in `bytes`.
    deferred: Vec<(usize, Later)>,
}

impl<'a> Out<'a> {
    #[inline]
    pub fn new(bytes: &'a mut Vec<u8>, resp3: bool) -> Out<'a> {
        Out { bytes, resp3, deferred: Vec::new() }
    }

    pub fn collect(resp3: bool, write: impl FnOnce(&mut Out<'_>)) -> Piece {
        let mut bytes = Vec::new();
        let mut out = Out::new(&mut bytes, resp3);
        write(&mut out);
        let then = out.finish().map_or(Then::End, Then::More);
        Piece { bytes, then }
    }

    pub fn later(&mut self, part: Later) {
        self.deferred.push((self.bytes.len(), part));
    }

    pub fn deferred(&self) -> usize {
        self.deferred.len()
    }

    /// Keeps this until the last deferred part has its answer.
    pub fn keep_for_last(&mut self, kept: impl Send + 'static) {
        if let Some((at, part)) = self.deferred.pop() {
            self.deferred.push((at, Box::pin(async move { (part.await, drop(kept)).0 })));
        }
    }

    pub fn parts_bytes(&self) -> usize {
        self.deferred.len() * PART_BYTES
    }

    /// Where the first deferred part belongs.
    pub fn first_gap(&self) -> Option<usize> {
        self.deferred.first().map(|&(at, _)| at)
    }

    /// So many bytes, and so many deferred parts.
    #[inline]
    pub fn mark(&self) -> (usize, usize) {
        (self.bytes.len(), self.deferred.len())
    }

    /// Takes back all from that mark on.
    pub fn rewind(&mut self, (bytes, deferred): (usize, usize)) {
        self.bytes.truncate(bytes);
        self.deferred.truncate(deferred);
    }

    /// Leaves in `bytes` what can be sent now, and returns the rest.
    #[inline]
    pub fn finish(self) -> Option<Later> {
        if self.deferred.is_empty() {
            return None;
        }
        let mut parts = VecDeque::new();
        for (at, part) in self.deferred.into_iter().rev() {
            parts.push_front((part, self.bytes.split_off(at)));
        }
        Some(in_order(parts))
    }

    pub fn stream(&mut self, stream: Stream) {
        self.length(b'$', stream.length as usize);
        self.later(pieces(stream, b"\r\n"));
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

    /// `text` begins with the error's code. It may quote what the client sent.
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

    /// With no key, everything is invalid.
    pub fn invalidation(&mut self, key: Option<&[u8]>) {
        self.length(b'>', 2);
        self.bulk("invalidate");
        self.optional(key, |out, key| out.bulks(&[key]));
    }
}
