//! A value that goes to a connection a chunk at a time.

use std::{
    io::{self, Write},
    sync::Arc,
};

use tokio::{sync::mpsc, task::spawn_blocking};

use super::{LoadFailure, LoadFailureKind};
use crate::memory::Block;

const CHUNK_BYTES: usize = 64 << 10;

pub enum Chunk {
    More(Vec<u8>),
    Last(Vec<u8>),
    Failed(io::Error),
}

/// Splits a writer's output into chunks. The last is held back until the writer has succeeded, so a client never gets
/// the whole of a bad value.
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

/// The chunks of one value, from memory or from a thread that produces them.
pub struct ValueStream {
    pub length: u64,
    source: Source,
}

enum Source {
    Memory { block: Arc<Block>, sent: usize },
    Thread { first: Option<Chunk>, chunks: mpsc::Receiver<Chunk> },
}

impl ValueStream {
    /// Any number of streams may share the block, and so its transit permit.
    pub fn of(block: Arc<Block>) -> ValueStream {
        ValueStream { length: block.len() as u64, source: Source::Memory { block, sent: 0 } }
    }

    /// Runs `write` on a thread. Waits for the first chunk, so that most failures can still be reported as an error
    /// reply.
    pub async fn start(
        length: u64,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()> + Send + 'static,
    ) -> Result<ValueStream, LoadFailure> {
        let (sender, mut chunks) = mpsc::channel(1);
        spawn_blocking(move || {
            let mut chunker = Chunker { chunks: sender, held: Vec::new() };
            let last = write(&mut chunker).map_or_else(Chunk::Failed, |()| Chunk::Last(chunker.held));
            let _ = chunker.chunks.blocking_send(last);
        });
        match chunks.recv().await {
            Some(Chunk::Failed(error)) => Err(LoadFailure::new(LoadFailureKind::Repository, error.to_string())),
            first @ Some(_) => Ok(ValueStream { length, source: Source::Thread { first, chunks } }),
            None => Err(LoadFailure::busy("the sidecar is stopping")),
        }
    }

    pub async fn next(&mut self) -> Chunk {
        match &mut self.source {
            Source::Memory { block, sent } => {
                let chunk = block[*sent..block.len().min(*sent + CHUNK_BYTES)].to_vec();
                *sent += chunk.len();
                if *sent < block.len() { Chunk::More(chunk) } else { Chunk::Last(chunk) }
            }
            Source::Thread { first, chunks } => match first.take() {
                Some(first) => first,
                None => chunks.recv().await.unwrap_or_else(|| Chunk::Failed(io::ErrorKind::BrokenPipe.into())),
            },
        }
    }
}
