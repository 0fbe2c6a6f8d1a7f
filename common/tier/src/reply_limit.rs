//! Bounds the memory that connections take. The `redis` crate buffers a whole reply, whose size is not known in advance,
//! and never shrinks a buffer. So only a few connections may be reading a large reply at once, and only a few may keep
//! the buffers for a while afterwards.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::yield_now,
    time::{Sleep, sleep},
};

/// Any number of connections may read, and keep buffers for, this much. It is half of a new buffer.
const SMALL_BYTES: usize = 4 << 10;
/// A connection asks for room each time that it has read this much more of one reply.
const STEP_BYTES: usize = 64 << 10;
/// This many may read more than `SMALL_BYTES` at once, and together an eighth of `max_bytes`. One may read more.
const MEDIUM_READERS: usize = 8;
/// A reply that stalls for this long gives up its turn, since Redis may be frozen or the caller gone.
const LONGEST_TURN: Duration = Duration::from_secs(1);

/// Memory that stays reserved until this is dropped.
pub type Reservation = Box<dyn Send>;

/// The limits that a process sets on the replies that it reads.
pub struct ReplyLimit {
    /// The most bytes of replies to one pipeline. Past this the connection is closed, and its commands fail.
    pub max_bytes: usize,
    /// Completes when more of a large reply may be read.
    pub wait_for_room: Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>,
    /// Waits for room for a subscriber's message, whose size is known.
    pub reserve: Box<dyn Fn(usize) -> BoxFuture<'static, Reservation> + Send + Sync>,
}

pub fn too_large() -> io::Error {
    io::Error::other("a reply was larger than a sixteenth of `memory`; ask for less at a time")
}

/// A `ReplyLimit`, and what all connections have taken of it.
pub struct ReplyBudget {
    pub limit: ReplyLimit,
    /// The sizes past which a reply needs a turn, in rising order, and those turns.
    turns: [(usize, Arc<Semaphore>); 2],
    /// The buffers that have grown, of the connections that are open.
    kept_bytes: AtomicUsize,
}

impl ReplyBudget {
    pub fn new(limit: ReplyLimit) -> ReplyBudget {
        let turns = [(SMALL_BYTES, MEDIUM_READERS), (limit.max_bytes / 8 / MEDIUM_READERS, 1)];
        let turns = turns.map(|(from, count)| (from, Arc::new(Semaphore::new(count))));
        ReplyBudget { limit, turns, kept_bytes: AtomicUsize::new(0) }
    }
}

/// One connection's share of the budget. Its stream adds to it, and its callers settle it.
pub struct Meter {
    budget: Arc<ReplyBudget>,
    /// Bytes read since a caller last received its replies.
    pending_bytes: AtomicUsize,
    turns: Mutex<Vec<OwnedSemaphorePermit>>,
    /// The sizes of its two buffers, if they have grown.
    kept_bytes: [AtomicUsize; 2],
}

impl Meter {
    pub fn new(budget: Arc<ReplyBudget>) -> Meter {
        Meter { budget, pending_bytes: AtomicUsize::new(0), turns: Mutex::default(), kept_bytes: Default::default() }
    }

    pub fn has_grown(&self) -> bool {
        self.kept_bytes.iter().any(|kept| kept.load(Relaxed) > 4 * SMALL_BYTES)
    }

    pub fn is_over_limit(&self) -> bool {
        self.pending_bytes.load(Relaxed) > self.budget.limit.max_bytes
    }

    /// Call when replies have been received. Returns false if the connection must be closed to free its buffers.
    pub fn settle(&self, sent_bytes: usize) -> bool {
        self.turns.lock().clear();
        let used = [self.pending_bytes.swap(0, Relaxed), sent_bytes];
        // A buffer grows by doubling.
        let growth = |(kept, used): (&AtomicUsize, usize)| (2 * used).saturating_sub(kept.fetch_max(2 * used, Relaxed));
        let grown: usize = self.kept_bytes.iter().zip(used).filter(|&(_, used)| used > SMALL_BYTES).map(growth).sum();
        grown == 0 || self.budget.kept_bytes.fetch_add(grown, Relaxed) + grown <= self.budget.limit.max_bytes / 2
    }

    /// Waits until a reply that has grown from `from` to `bytes` may go on.
    async fn wait_at(self: Arc<Self>, from: usize, bytes: usize) {
        // Let the callers of complete replies run first, so that their memory is counted.
        yield_now().await;
        for (_, turns) in self.budget.turns.iter().filter(|(size, _)| (from..bytes).contains(size)) {
            let turn = turns.clone().acquire_owned().await;
            self.turns.lock().extend(turn.ok().filter(|_| self.pending_bytes.load(Relaxed) > 0));
        }
        if bytes >= STEP_BYTES {
            (self.budget.limit.wait_for_room)().await;
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.budget.kept_bytes.fetch_sub(self.kept_bytes.iter().map(|kept| kept.load(Relaxed)).sum(), Relaxed);
    }
}

/// A stream that keeps within a `ReplyBudget`.
pub struct Metered<S> {
    stream: S,
    meter: Option<Arc<Meter>>,
    paused_at: usize,
    pause: Option<BoxFuture<'static, ()>>,
    end_of_turn: Option<Pin<Box<Sleep>>>,
}

impl<S> Metered<S> {
    pub fn new(stream: S, meter: Option<Arc<Meter>>) -> Metered<S> {
        Metered { stream, meter, paused_at: 0, pause: None, end_of_turn: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Metered { stream, meter, paused_at, pause, end_of_turn } = self.get_mut();
        let Some(meter) = meter else { return Pin::new(stream).poll_read(context, buffer) };
        let bytes = meter.pending_bytes.load(Relaxed);
        if meter.is_over_limit() {
            return Poll::Ready(Err(too_large()));
        } else if bytes < *paused_at {
            (*paused_at, *pause, *end_of_turn) = (0, None, None);
        } else if bytes > *paused_at + if *paused_at == 0 { SMALL_BYTES } else { STEP_BYTES } {
            *pause = Some(Box::pin(meter.clone().wait_at(std::mem::replace(paused_at, bytes), bytes)));
        }
        if let Some(wait) = pause {
            ready!(wait.as_mut().poll(context));
            (*pause, *end_of_turn) = (None, Some(Box::pin(sleep(LONGEST_TURN))));
        }
        if end_of_turn.take_if(|end| end.as_mut().poll(context).is_ready()).is_some() {
            meter.turns.lock().clear();
        }
        let before = buffer.filled().len();
        ready!(Pin::new(stream).poll_read(context, buffer))?;
        meter.pending_bytes.fetch_add(buffer.filled().len() - before, Relaxed);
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
