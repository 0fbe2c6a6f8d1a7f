//! A value that goes from a thread to a connection a chunk at a time.

use std::io::{self, Write};

use tokio::{sync::mpsc, task::spawn_blocking};

use super::{Failure, Reason};
use crate::server::{Later, Piece, Then};

const CHUNK_BYTES: usize = 64 << 10;

enum Chunk {
    More(Vec<u8>),
    Last(Vec<u8>),
    Failed(io::Error),
}

/// It holds the last bytes back until the writer has succeeded, so a reader never gets the whole of a bad value.
struct Chunker {
    chunks: mpsc::Sender<Chunk>,
    held: Vec<u8>,
}

impl Write for Chunker {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.held.len() >= CHUNK_BYTES && !bytes.is_empty() {
            let full = Chunk::More(std::mem::take(&mut self.held));
            self.chunks.blocking_send(full).map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        let taken = bytes.len().min(CHUNK_BYTES);
        self.held.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Stream {
    pub length: u64,
    first: Chunk,
    chunks: mpsc::Receiver<Chunk>,
}

impl Stream {
    /// Waits for the first chunk, so that most failures can still be told as such.
    pub async fn start(
        length: u64,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()> + Send + 'static,
    ) -> Result<Stream, Failure> {
        let (sender, mut chunks) = mpsc::channel(1);
        spawn_blocking(move || {
            let mut chunker = Chunker { chunks: sender, held: Vec::new() };
            let last = write(&mut chunker).map_or_else(Chunk::Failed, |()| Chunk::Last(chunker.held));
            let _ = chunker.chunks.blocking_send(last);
        });
        match chunks.recv().await {
            Some(Chunk::Failed(error)) => Err(Failure::new(Reason::Repository, error.to_string())),
            Some(first) => Ok(Stream { length, first, chunks }),
            None => Err(Failure::busy("the sidecar is stopping")),
        }
    }

    /// The value, and then `trailer`. A failure closes the connection.
    pub fn then(self, trailer: Vec<u8>) -> Later {
        Box::pin(std::future::ready(piece(Some(self.first), self.chunks, trailer)))
    }
}

fn piece(chunk: Option<Chunk>, mut chunks: mpsc::Receiver<Chunk>, trailer: Vec<u8>) -> Piece {
    match chunk {
        Some(Chunk::More(bytes)) => {
            Piece { bytes, then: Then::More(Box::pin(async move { piece(chunks.recv().await, chunks, trailer) })) }
        }
        Some(Chunk::Last(bytes)) => [bytes, trailer].concat().into(),
        Some(Chunk::Failed(error)) => {
            tracing::error!(%error, "a large object broke off");
            Piece { bytes: Vec::new(), then: Then::Close }
        }
        None => Piece { bytes: Vec::new(), then: Then::Close },
    }
}
