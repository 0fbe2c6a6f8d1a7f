//! One connection's loop: read, answer every complete request, write.
//!
//! A request costs one `recv` and one `send`. The socket is watched for reading only, since the kernel
//! would otherwise wake us each time the client reads a reply.

use std::{
    collections::VecDeque,
    future::{pending, poll_fn},
    os::{fd::AsFd, unix::net::UnixStream},
    sync::Arc,
    time::Duration,
};

use fenceline_core::Moment;
use fenceline_map::send_file;
use prometheus::IntCounter;
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::Notify,
    task::yield_now,
    time::sleep,
};

use super::{
    deferred::{Deferred, Next, Piece},
    input::Input,
    protocol::{Protocol, Step},
    resources::{OwedReply, Resources},
    syscalls::{Closed, hangup, register, transmit},
};
use crate::memory::buffers::{self, BUFFER_BYTES};

/// A client that neither finishes its request nor reads its replies for this long is disconnected.
const STALL: Duration = Duration::from_secs(10);
/// A client that stops reading for this long is disconnected if its reply may hold transit budget that others wait for.
const LARGE_REPLY_STALL: Duration = Duration::from_secs(2);
/// More output than this is charged to the transit budget, and not to the buffer budget.
const LARGE_OUTPUT_BYTES: usize = FLUSH_BYTES + BUFFER_BYTES;
/// Replies are sent, and other clients get a turn, once the output has this many bytes.
const FLUSH_BYTES: usize = BUFFER_BYTES / 2;
/// The most replies that may be deferred while later requests run.
const MAX_GAPS: usize = 1024;
/// An estimate of the memory that each of those replies holds.
const GAP_BYTES: usize = 1024;
/// One read in this many is timed for the latency histogram.
const TIMED_ONE_IN: u8 = 32;

struct Connection<P> {
    socket: AsyncFd<UnixStream>,
    protocol: P,
    resources: Arc<Resources>,
    input: Input,
    output: Vec<u8>,
    /// Replies that are awaited together before the output is sent, each with its offset in the output.
    gaps: VecDeque<(usize, Deferred)>,
    /// A deferred reply is being awaited or sent.
    is_deferring: bool,
    /// When the requests under way were read, if they are being timed.
    timed_from: Option<Moment>,
}

/// Serves a connection until it closes.
pub async fn run<P: Protocol>(stream: UnixStream, protocol: P, resources: Arc<Resources>) {
    let Ok(socket) = register(stream, Interest::READABLE) else { return };
    let mut connection = Connection {
        socket,
        protocol,
        resources,
        input: Input::default(),
        output: Vec::new(),
        gaps: VecDeque::new(),
        is_deferring: false,
        timed_from: None,
    };
    let Err(Closed) = connection.serve().await;
}

/// Never completes if there is no signal.
async fn signalled(signal: Option<&Notify>) {
    if let Some(signal) = signal { signal.notified().await } else { pending().await }
}

/// Counts a disconnect under its reason.
fn disconnect(counter: &IntCounter) -> Closed {
    counter.inc();
    Closed
}

impl<P: Protocol> Connection<P> {
    async fn serve(&mut self) -> Result<std::convert::Infallible, Closed> {
        loop {
            if self.input.is_empty()
                && !self.input.is_skipping()
                && self.protocol.held_bytes() == 0
                && self.protocol.push_signal().is_none()
            {
                let mut ready = poll_fn(|context| self.socket.poll_read_ready(context)).await?;
                if self.input.receive(ready.get_inner())? {
                    ready.clear_ready();
                }
            } else {
                // Boxed, so that an idle connection's task stays small.
                Box::pin(self.wait(None)).await?;
            }
            let was_full = self.input.is_full();
            self.timed_from = (fastrand::u8(..TIMED_ONE_IN) == 0 && !self.input.unread().is_empty())
                .then(|| self.resources.clock.now());
            self.answer().await?;
            if let Some(began) = self.timed_from {
                self.resources.metrics.request_seconds.observe(self.resources.clock.now().since(began).as_secs_f64());
            }
            if self.input.ended {
                self.resources.metrics.bad_requests.inc_by(u64::from(!self.input.is_empty()));
                return Err(Closed);
            }
            if was_full {
                yield_now().await;
            }
        }
    }

    /// Answers every complete request. Leaves only an incomplete request in the input, and nothing in the output.
    async fn answer(&mut self) -> Result<(), Closed> {
        loop {
            buffers::borrow(&mut self.output);
            let step = if !self.input.unread().is_empty() && !self.input.is_skipping() {
                self.protocol.step(self.input.unread(), &mut self.output)
            } else {
                Step::Need(0)
            };
            match step {
                Step::Done(length) => self.input.cut(0, length),
                Step::Cut { at, length } => self.input.cut(at, length),
                Step::RunAhead(length, reply) => {
                    self.input.cut(0, length);
                    self.gaps.push_back((self.output.len(), reply));
                    if self.gaps.len() == MAX_GAPS || self.resources.buffer_budget.is_low() {
                        self.flush().await?;
                    }
                }
                Step::SendFile(length, file) => {
                    self.input.cut(0, length);
                    Box::pin(self.fill_gaps()).await?;
                    // If the socket's buffer is full, the client gets the reply without the file.
                    let sent = send_file(self.socket.get_ref(), &self.output, file.as_fd()).unwrap_or(0);
                    self.output.drain(..sent);
                }
                Step::Deferred(length, reply) => {
                    self.input.cut(0, length);
                    self.is_deferring = true;
                    Box::pin(self.await_reply(reply)).await?;
                    self.is_deferring = false;
                }
                Step::Need(needed) => {
                    self.input.needed = needed;
                    self.protocol.write_pushes(&mut self.output);
                    let unread = self.input.unread().len();
                    self.flush().await?;
                    // More may have arrived while the client was slow to read.
                    if self.input.unread().len() == unread && !self.protocol.is_closing() {
                        self.shrink_buffers();
                        return Ok(());
                    }
                }
            }
            if self.protocol.is_closing() {
                return self.flush().await.and(Err(Closed));
            }
            if self.output.len() >= FLUSH_BYTES {
                self.flush().await?;
                Box::pin(self.yield_turn()).await?;
            }
        }
    }

    /// Sends a deferred reply piece by piece. Pushes may go out before its first piece.
    async fn await_reply(&mut self, mut reply: Deferred) -> Result<(), Closed> {
        self.flush().await?;
        let _owed = OwedReply::new(&self.resources);
        if self.protocol.blocks() {
            self.timed_from = None;
            let abandoned = Piece { bytes: Vec::new(), next: Next::Close };
            let socket = register(self.socket.get_ref().try_clone()?, Interest::READABLE)?;
            reply = Box::pin(async move {
                tokio::select! { piece = reply => piece, _ = hangup(&socket) => abandoned }
            });
        }
        let mut pushes = self.protocol.push_signal().filter(|_| self.protocol.may_push()).cloned();
        loop {
            let piece_or_push = async {
                tokio::select! { biased; piece = &mut reply => Some(piece), () = signalled(pushes.as_deref()) => None }
            };
            let Some(Piece { bytes, next }) = self.while_charged(piece_or_push).await? else {
                self.protocol.write_pushes(&mut self.output);
                self.flush().await?;
                continue;
            };
            let is_large = bytes.len() >= FLUSH_BYTES;
            (self.output, pushes) = (bytes, None);
            self.flush().await?;
            if is_large {
                self.yield_turn().await?;
            }
            match next {
                Next::End => return Ok(()),
                Next::More(rest) => reply = rest,
                Next::Close => return Err(Closed),
            }
        }
    }

    /// Lets other clients have a turn. While buffers are short, it also waits until the socket can take the next piece
    /// whole, so that a slow reader holds none of it.
    async fn yield_turn(&mut self) -> Result<(), Closed> {
        if self.resources.buffer_budget.is_low() {
            let writer = register(self.socket.get_ref().try_clone()?, Interest::WRITABLE)?;
            while !self.wait(Some(&writer)).await? {}
        }
        self.while_charged(yield_now()).await
    }

    /// Gives back the buffers' capacity that is not needed while waiting.
    fn shrink_buffers(&mut self) {
        self.input.shrink();
        buffers::release(&mut self.output, 0);
    }

    /// Awaits `work` with the buffers charged to the buffer budget, which may close the connection to stay in budget.
    async fn while_charged<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Closed> {
        self.shrink_buffers();
        let Resources { buffer_budget, metrics, .. } = &*self.resources;
        tokio::select! {
            biased;
            () = buffer_budget.hold(self.held_bytes()) => Err(disconnect(&metrics.disconnects.buffers)),
            done = work => Ok(done),
        }
    }

    fn held_bytes(&self) -> usize {
        let output = if self.output.len() > LARGE_OUTPUT_BYTES { 0 } else { self.output.len() };
        let deferred = if self.is_deferring { self.protocol.deferred_bytes() } else { 0 };
        self.input.held_bytes() + output + deferred + self.gaps.len() * GAP_BYTES + self.protocol.held_bytes()
    }

    /// Awaits the replies in `gaps`, and splices them into the output.
    async fn fill_gaps(&mut self) -> Result<(), Closed> {
        let (_owed, mut whole, mut from) = (OwedReply::new(&self.resources), Vec::new(), 0);
        while let Some((at, reply)) = self.gaps.pop_front() {
            let piece = self.while_charged(reply).await?;
            whole.extend([&self.output[from..at], &piece.bytes].into_iter().flatten());
            from = at;
        }
        self.output.splice(..from, whole);
        self.gaps = VecDeque::new();
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), Closed> {
        if !self.gaps.is_empty() {
            Box::pin(self.fill_gaps()).await?;
        }
        let sent = transmit(self.socket.get_ref(), &self.output)?;
        if sent < self.output.len() {
            Box::pin(self.flush_slowly(sent)).await?;
        }
        self.output.clear();
        Ok(())
    }

    /// Sends the rest of the output after the socket's buffer has filled.
    async fn flush_slowly(&mut self, mut sent: usize) -> Result<(), Closed> {
        let _owed = OwedReply::new(&self.resources);
        let _room =
            (self.output.len() > LARGE_OUTPUT_BYTES).then(|| self.resources.transit.overdraw(self.output.len()));
        let writer = register(self.socket.get_ref().try_clone()?, Interest::WRITABLE)?;
        while sent < self.output.len() {
            self.wait(Some(&writer)).await?;
            sent += transmit(writer.get_ref(), &self.output[sent..])?;
        }
        self.output = Vec::new();
        Ok(())
    }

    /// Waits for input, a push or room to write. It reads on while it cannot write, because many
    /// clients send a whole pipeline before they read the first reply. Returns whether it can write.
    async fn wait(&mut self, writer: Option<&AsyncFd<UnixStream>>) -> Result<bool, Closed> {
        self.shrink_buffers();
        let stalls = writer.is_some() || self.input.is_skipping() || !self.input.is_empty();
        let (held, pushes) = (self.held_bytes(), self.protocol.push_signal().filter(|_| writer.is_none()).cloned());
        let disconnects = &self.resources.metrics.disconnects;
        let may_hold_transit = writer.is_some() && (self.is_deferring || self.output.len() > LARGE_OUTPUT_BYTES);
        let starves_others = async {
            sleep(LARGE_REPLY_STALL).await;
            while self.resources.transit.fits(0) {
                sleep(LARGE_REPLY_STALL / 20).await;
            }
        };
        let writable = async { writer?.writable().await.ok().map(|mut ready| ready.clear_ready()) };
        tokio::select! {
            biased;
            () = self.resources.buffer_budget.hold(held), if held > 0 => return Err(disconnect(&disconnects.buffers)),
            Some(()) = writable => return Ok(true),
            ready = self.socket.readable(), if !self.input.ended => {
                let mut ready = ready?;
                self.input.reserve_request();
                if self.input.receive(ready.get_inner())? {
                    ready.clear_ready();
                }
            }
            () = signalled(pushes.as_deref()) => {}
            () = sleep(STALL), if stalls => return Err(disconnect(&disconnects.stalled)),
            () = starves_others, if may_hold_transit => return Err(disconnect(&disconnects.stalled)),
        }
        Ok(false)
    }
}
