use crate::{
    loaders::{Chunk, Stream},
    server::{Later, Piece, Then},
};

/// The value a chunk at a time, and then `trailer`. A failure closes the connection.
pub fn pieces(mut stream: Stream, trailer: &'static [u8]) -> Later {
    Box::pin(async move {
        match stream.next().await {
            Chunk::More(bytes) => Piece { bytes, then: Then::More(pieces(stream, trailer)) },
            Chunk::Last(bytes) => [&bytes, trailer].concat().into(),
            Chunk::Failed(error) => {
                tracing::error!(%error, "a large object broke off");
                Piece { bytes: Vec::new(), then: Then::Close }
            }
        }
    })
}
