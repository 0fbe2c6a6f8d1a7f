//! Bounds the memory that replies take. The `redis` crate buffers a whole reply, whose size is not known in advance.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use futures_util::future::BoxFuture;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    task::yield_now,
};

/// A connection asks for room each time that it has read this much more of one reply.
const STEP_BYTES: usize = 128 << 10;

/// The limits that a process sets on the replies that it reads.
pub struct ReplyLimit {
    /// The most bytes of replies to one pipeline. Past this the connection is closed, and its commands fail.
    pub max_bytes: usize,
    /// Completes when more of a large reply may be read.
    pub wait_for_room: Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>,
}

pub fn too_large() -> io::Error {
    io::Error::other("a reply was larger than a sixteenth of `memory`; ask for less at a time")
}

/// A stream that enforces a `ReplyLimit`.
pub struct Metered<S> {
    stream: S,
    reply_limit: Option<Arc<ReplyLimit>>,
    /// Bytes read since a caller last received its replies. That caller resets the count.
    pending_bytes: Arc<AtomicUsize>,
    paused_at: usize,
    pause: Option<BoxFuture<'static, ()>>,
}

impl<S> Metered<S> {
    pub fn new(stream: S, reply_limit: Option<Arc<ReplyLimit>>, pending_bytes: Arc<AtomicUsize>) -> Metered<S> {
        Metered { stream, reply_limit, pending_bytes, paused_at: 0, pause: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Metered { stream, reply_limit, pending_bytes, paused_at, pause } = self.get_mut();
        let Some(reply_limit) = reply_limit else { return Pin::new(stream).poll_read(context, buffer) };
        let bytes = pending_bytes.load(Relaxed);
        if bytes > reply_limit.max_bytes {
            return Poll::Ready(Err(too_large()));
        } else if bytes < *paused_at {
            (*paused_at, *pause) = (0, None);
        } else if bytes >= *paused_at + STEP_BYTES {
            let reply_limit = reply_limit.clone();
            // Let the callers of complete replies run first, so that their memory is counted.
            let wait = async move {
                yield_now().await;
                (reply_limit.wait_for_room)().await;
            };
            *paused_at = bytes;
            *pause = Some(Box::pin(wait));
        }
        if let Some(wait) = pause {
            ready!(wait.as_mut().poll(context));
            *pause = None;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(stream).poll_read(context, buffer))?;
        pending_bytes.fetch_add(buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.get_mut().stream).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(context)
    }
}
