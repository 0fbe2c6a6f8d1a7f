//! Replies that have to wait for something, or that come in pieces.

use std::{collections::VecDeque, pin::Pin};

/// A reply, or the rest of one, that is not ready yet.
pub type Deferred = Pin<Box<dyn Future<Output = Piece> + Send>>;

/// Part of a reply. It is sent before the next piece is asked for.
pub struct Piece {
    pub bytes: Vec<u8>,
    pub next: Next,
}

/// What follows a piece.
pub enum Next {
    End,
    More(Deferred),
    /// The reply cannot be finished, so the connection closes.
    Close,
}

impl From<Vec<u8>> for Piece {
    fn from(bytes: Vec<u8>) -> Piece {
        Piece { bytes, next: Next::End }
    }
}

/// An empty reply that only makes the connection wait for `work`.
pub fn pause(work: impl Future<Output = ()> + Send + 'static) -> Deferred {
    Box::pin(async move {
        work.await;
        Vec::new().into()
    })
}

/// Joins deferred parts into one reply. Each part is followed by the ready bytes that are paired with it.
pub fn in_order(mut parts: VecDeque<(Deferred, Vec<u8>)>) -> Deferred {
    Box::pin(async move {
        let Some((first, after)) = parts.pop_front() else { return Vec::new().into() };
        let Piece { mut bytes, next } = first.await;
        match next {
            Next::Close => return Piece { bytes, next },
            Next::More(rest) => parts.push_front((rest, after)),
            Next::End => bytes.extend(after),
        }
        Piece { bytes, next: if parts.is_empty() { Next::End } else { Next::More(in_order(parts)) } }
    })
}
