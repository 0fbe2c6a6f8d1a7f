//! Replies that have to wait for something, or that come in pieces.

use std::{collections::VecDeque, pin::Pin};

pub type Later = Pin<Box<dyn Future<Output = Piece> + Send>>;

/// It is sent before the next piece is asked for.
pub struct Piece {
    pub bytes: Vec<u8>,
    pub then: Then,
}

pub enum Then {
    End,
    More(Later),
    /// The reply cannot be finished.
    Close,
}

impl From<Vec<u8>> for Piece {
    fn from(bytes: Vec<u8>) -> Piece {
        Piece { bytes, then: Then::End }
    }
}

/// No bytes, once the work is done.
pub fn pause(work: impl Future<Output = ()> + Send + 'static) -> Later {
    Box::pin(async move {
        work.await;
        Vec::new().into()
    })
}

/// Each reply in turn, followed by its bytes.
pub fn in_order(mut parts: VecDeque<(Later, Vec<u8>)>) -> Later {
    Box::pin(async move {
        let Some((first, after)) = parts.pop_front() else { return Vec::new().into() };
        let Piece { mut bytes, then } = first.await;
        match then {
            Then::Close => return Piece { bytes, then },
            Then::More(rest) => parts.push_front((rest, after)),
            Then::End => bytes.extend(after),
        }
        Piece { bytes, then: if parts.is_empty() { Then::End } else { Then::More(in_order(parts)) } }
    })
}
