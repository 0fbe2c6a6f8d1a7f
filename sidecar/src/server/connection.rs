//! One connection: read, answer all that is whole, write.
//!
//! A request costs one `recv` and one `send`. The socket is watched for reading only, since the kernel
//! would otherwise wake us each time the client reads a reply.

use std::{
    collections::VecDeque,
    future::{pending, poll_fn},
    os::{fd::AsFd, unix::net::UnixStream},
    sync::{Arc, atomic::Ordering::Relaxed},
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
    Later, Piece, Protocol, Server, Step, Then,
    wire::{Closed, hangup, receive, transmit, watch},
};
use crate::memory::buffers::{self, BUFFER_BYTES};

/// A client that neither finishes its request nor reads its replies for this long is disconnected.
const STALL: Duration = Duration::from_secs(10);
/// So is one that stops reading for this long while its reply may hold room that others wait for.
const COSTLY_STALL: Duration = Duration::from_secs(2);
/// More output than this is charged to the room, and not to the holdings.
const LARGE_OUTPUT_BYTES: usize = 2 * BUFFER_BYTES;
/// Replies are sent, and other clients get a turn, once there are this many.
const FLUSH_BYTES: usize = BUFFER_BYTES / 2;
/// So many replies may wait while later requests run, and each holds about so many bytes.
const MAX_GAPS: usize = 1024;
const GAP_BYTES: usize = 1024;
const TIMED_ONE_IN: u8 = 32;

struct Connection<P> {
    socket: AsyncFd<UnixStream>,
    protocol: P,
    server: Arc<Server>,
    input: Vec<u8>,
    /// Where the next request starts in `input`.
    start: usize,
    /// How long that request is, at the least.
    needed: usize,
    /// Arriving bytes that are still to be thrown away.
    skip: usize,
    ended: bool,
    output: Vec<u8>,
    /// Replies that are awaited together before the output is sent, each with its place there.
    gaps: VecDeque<(usize, Later)>,
    /// A reply that comes in pieces is under way.
    is_deferring: bool,
    timed_from: Option<Moment>,
}

pub async fn run<P: Protocol>(stream: UnixStream, protocol: P, server: Arc<Server>) {
    let Ok(socket) = watch(stream, Interest::READABLE) else { return };
    let mut connection = Connection {
        socket,
        protocol,
        server,
        input: Vec::new(),
        start: 0,
        needed: 0,
        skip: 0,
        ended: false,
        output: Vec::new(),
        gaps: VecDeque::new(),
        is_deferring: false,
        timed_from: None,
    };
    let Err(Closed) = connection.serve().await;
}

async fn signalled(signal: Option<&Notify>) {
    if let Some(signal) = signal { signal.notified().await } else { pending().await }
}

fn count(counter: &IntCounter) -> Closed {
    counter.inc();
    Closed
}

impl<P: Protocol> Connection<P> {
    async fn serve(&mut self) -> Result<std::convert::Infallible, Closed> {
        loop {
            if self.input.is_empty()
                && self.skip == 0
                && self.protocol.held_bytes() == 0
                && self.protocol.pushes().is_none()
            {
                let mut ready = poll_fn(|context| self.socket.poll_read_ready(context)).await?;
                if receive(ready.get_inner(), &mut self.input, &mut self.skip, &mut self.ended)? {
                    ready.clear_ready();
                }
            } else {
                // Boxed, so that an idle connection's task stays small.
                Box::pin(self.wait(None)).await?;
            }
            let was_full = self.input.len() == self.input.capacity();
            self.timed_from =
                (fastrand::u8(..TIMED_ONE_IN) == 0 && self.start < self.input.len()).then(|| self.server.clock.now());
            self.answer().await?;
            if let Some(began) = self.timed_from {
                self.server.metrics.request_seconds.observe(self.server.clock.now().since(began).as_secs_f64());
            }
            if self.ended {
                self.server.metrics.bad_requests.inc_by(u64::from(!self.input.is_empty()));
                return Err(Closed);
            }
            if was_full {
                yield_now().await;
            }
        }
    }

    /// Leaves only an incomplete request in the input, and nothing in the output.
    async fn answer(&mut self) -> Result<(), Closed> {
        loop {
            buffers::borrow(&mut self.output);
            let step = if self.start < self.input.len() && self.skip == 0 {
                self.protocol.step(&self.input[self.start..], &mut self.output)
            } else {
                Step::Need(0)
            };
            match step {
                Step::Done(length) => self.cut(0, length),
                Step::Cut { at, length } => self.cut(at, length),
                Step::Ahead(length, reply) => {
                    self.cut(0, length);
                    self.gaps.push_back((self.output.len(), reply));
                    if self.gaps.len() == MAX_GAPS || self.server.holdings.is_short() {
                        self.flush().await?;
                    }
                }
                Step::Hand(length, file) => {
                    self.cut(0, length);
                    Box::pin(self.fill_gaps()).await?;
                    // If it does not fit, the client gets the reply without the file.
                    let sent = send_file(self.socket.get_ref(), &self.output, file.as_fd()).unwrap_or(0);
                    self.output.drain(..sent);
                }
                Step::Later(length, reply) => {
                    self.cut(0, length);
                    self.is_deferring = true;
                    Box::pin(self.await_reply(reply)).await?;
                    self.is_deferring = false;
                }
                Step::Need(needed) => {
                    self.needed = needed;
                    self.protocol.push(&mut self.output);
                    let unread = self.input.len() - self.start;
                    self.flush().await?;
                    // More may have arrived while the client was slow to read.
                    if self.input.len() - self.start == unread && !self.protocol.is_closing() {
                        self.tidy();
                        return Ok(());
                    }
                }
            }
            if self.protocol.is_closing() {
                return self.flush().await.and(Err(Closed));
            }
            if self.output.len() >= FLUSH_BYTES {
                self.flush().await?;
                Box::pin(self.give_way()).await?;
            }
        }
    }

    async fn await_reply(&mut self, mut reply: Later) -> Result<(), Closed> {
        self.flush().await?;
        let _busy = Busy::new(self.server.clone());
        if self.protocol.blocks() {
            self.timed_from = None;
            let left = Piece { bytes: Vec::new(), then: Then::Close };
            let socket = watch(self.socket.get_ref().try_clone()?, Interest::READABLE)?;
            reply = Box::pin(async move {
                tokio::select! { piece = reply => piece, _ = hangup(&socket) => left }
            });
        }
        let mut pushes = self.protocol.pushes().filter(|_| self.protocol.may_push()).cloned();
        loop {
            let next = async {
                tokio::select! { biased; piece = &mut reply => Some(piece), () = signalled(pushes.as_deref()) => None }
            };
            let Some(Piece { bytes, then }) = self.holding(next).await? else {
                self.protocol.push(&mut self.output);
                self.flush().await?;
                continue;
            };
            let is_large = bytes.len() >= FLUSH_BYTES;
            (self.output, pushes) = (bytes, None);
            self.flush().await?;
            if is_large {
                self.give_way().await?;
            }
            match then {
                Then::End => return Ok(()),
                Then::More(rest) => reply = rest,
                Then::Close => return Err(Closed),
            }
        }
    }

    /// Lets other clients have a turn. While buffers are short, it also waits until the socket can take the next piece
    /// whole, so that a slow reader holds none of it.
    async fn give_way(&mut self) -> Result<(), Closed> {
        if self.server.holdings.is_short() {
            let writer = watch(self.socket.get_ref().try_clone()?, Interest::WRITABLE)?;
            while !self.wait(Some(&writer)).await? {}
        }
        self.holding(yield_now()).await
    }

    fn cut(&mut self, at: usize, length: usize) {
        let from = self.start + at;
        let here = length.min(self.input.len() - from);
        self.skip = length - here;
        if at == 0 {
            self.start += here;
        } else {
            self.input.drain(from..from + here);
        }
    }

    /// Gives back the room that is not needed while waiting.
    fn tidy(&mut self) {
        if self.start >= self.input.len() / 2 {
            self.input.drain(..std::mem::take(&mut self.start));
        }
        buffers::release(&mut self.input, self.needed);
        buffers::release(&mut self.output, 0);
    }

    /// Awaits `work` with the buffers declared.
    async fn holding<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Closed> {
        self.tidy();
        tokio::select! {
            biased;
            () = self.server.holdings.hold(self.held_bytes()) => Err(count(&self.server.metrics.disconnects.buffers)),
            done = work => Ok(done),
        }
    }

    fn held_bytes(&self) -> usize {
        let output = if self.output.len() > LARGE_OUTPUT_BYTES { 0 } else { self.output.len() };
        let deferred = if self.is_deferring { self.protocol.deferred_bytes() } else { 0 };
        self.input.len().max(self.needed) + output + deferred + self.gaps.len() * GAP_BYTES + self.protocol.held_bytes()
    }

    async fn fill_gaps(&mut self) -> Result<(), Closed> {
        let (_busy, mut whole, mut from) = (Busy::new(self.server.clone()), Vec::new(), 0);
        while let Some((at, reply)) = self.gaps.pop_front() {
            let piece = self.holding(reply).await?;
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

    async fn flush_slowly(&mut self, mut sent: usize) -> Result<(), Closed> {
        let _busy = Busy::new(self.server.clone());
        let _room = (self.output.len() > LARGE_OUTPUT_BYTES).then(|| self.server.room.overdraw(self.output.len()));
        let writer = watch(self.socket.get_ref().try_clone()?, Interest::WRITABLE)?;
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
        self.tidy();
        let stalls = writer.is_some() || self.skip > 0 || !self.input.is_empty();
        let (held, pushes) = (self.held_bytes(), self.protocol.pushes().filter(|_| writer.is_none()).cloned());
        let disconnects = &self.server.metrics.disconnects;
        let may_hold_room = writer.is_some() && (self.is_deferring || self.output.len() > LARGE_OUTPUT_BYTES);
        let is_in_the_way = async {
            sleep(COSTLY_STALL).await;
            while self.server.room.fits(0) {
                sleep(COSTLY_STALL / 20).await;
            }
        };
        let writable = async { writer?.writable().await.ok().map(|mut ready| ready.clear_ready()) };
        tokio::select! {
            biased;
            () = self.server.holdings.hold(held), if held > 0 => return Err(count(&disconnects.buffers)),
            Some(()) = writable => return Ok(true),
            ready = self.socket.readable(), if !self.ended => {
                let mut ready = ready?;
                if !self.input.is_empty() {
                    // The whole request at once if its size is known, so that it is not copied as it grows.
                    self.input.reserve_exact((self.start + self.needed).saturating_sub(self.input.len()));
                }
                if receive(ready.get_inner(), &mut self.input, &mut self.skip, &mut self.ended)? {
                    ready.clear_ready();
                }
            }
            () = signalled(pushes.as_deref()) => {}
            () = sleep(STALL), if stalls => return Err(count(&disconnects.stalled)),
            () = is_in_the_way, if may_hold_room => return Err(count(&disconnects.stalled)),
        }
        Ok(false)
    }
}

/// Marks a reply that is still owed, which a shutdown waits for.
struct Busy(Arc<Server>);

impl Busy {
    fn new(server: Arc<Server>) -> Busy {
        server.owed_replies.fetch_add(1, Relaxed);
        Busy(server)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.owed_replies.fetch_sub(1, Relaxed);
    }
}
