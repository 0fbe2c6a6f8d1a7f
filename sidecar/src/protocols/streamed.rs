//! Turns a streamed value into a reply that comes in pieces.

use crate::{
    loaders::{Chunk, ValueStream},
    server::{Deferred, Next, Piece},
};

/// Yields the value a chunk at a time, and then `trailer`. A failure closes the connection.
pub fn pieces(mut stream: ValueStream, trailer: &'static [u8]) -> Deferred {
    Box::pin(async move {
        match stream.next().await {
            Chunk::More(bytes) => Piece { bytes, next: Next::More(pieces(stream, trailer)) },
            Chunk::Last(bytes) => [&bytes, trailer].concat().into(),
            Chunk::Failed(error) => {
                tracing::error!(%error, "a large object broke off");
                Piece { bytes: Vec::new(), next: Next::Close }
            }
        }
    })
}
