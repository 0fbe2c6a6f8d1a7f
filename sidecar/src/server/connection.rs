//! One connection: read, answer all that is whole, write.
//!
//! A request costs one `recv` and one `send`. The socket is watched for reading only, since the kernel
//! would otherwise wake us each time the client reads a reply.

use std::{
    future::{pending, poll_fn},
    io,
    os::unix::net::UnixStream,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use fenceline_core::Moment;
use prometheus::IntCounter;
use rustix::{
    buffer::spare_capacity,
    io::Errno,
    net::{RecvFlags, SendFlags, recv, send},
};
use tokio::{
    io::{Interest, unix::AsyncFd},
    task::yield_now,
    time::sleep,
};

use super::{Later, Piece, Protocol, Server, Step, Then};
use crate::memory::buffers::{self, BUFFER_BYTES};

/// A client that neither finishes its request nor reads its replies for this long is disconnected.
const STALL: Duration = Duration::from_secs(10);
/// Replies are sent, and other clients get a turn, once there are this many.
const FLUSH_BYTES: usize = BUFFER_BYTES / 2;
const MIN_READ_BYTES: usize = 16 << 10;
const TIMED_ONE_IN: u8 = 32;

/// The connection is over.
struct Closed;

impl From<io::Error> for Closed {
    fn from(_: io::Error) -> Closed {
        Closed
    }
}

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
        timed_from: None,
    };
    let Err(Closed) = connection.serve().await;
}

#[expect(unsafe_code)]
fn watch(stream: UnixStream, interest: Interest) -> io::Result<AsyncFd<UnixStream>> {
    // SAFETY: the stream owns its descriptor, and is neither replaced nor closed while it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(stream, interest) }?)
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
                Step::Later(length, reply) => {
                    self.cut(0, length);
                    Box::pin(self.await_reply(reply)).await?;
                }
                Step::Need(needed) => {
                    self.needed = needed;
                    self.protocol.push(&mut self.output);
                    let unread = self.input.len() - self.start;
                    self.flush().await?;
                    // More may have arrived while the client was slow to read.
                    if self.input.len() - self.start == unread {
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
                Box::pin(self.holding(yield_now())).await?;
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
        loop {
            let Piece { bytes, then } = self.holding(reply).await?;
            self.output = bytes;
            self.flush().await?;
            match then {
                Then::End => return Ok(()),
                Then::More(rest) => reply = rest,
                Then::Close => return Err(Closed),
            }
        }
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
        self.input.len().max(self.needed) + self.output.len() + self.protocol.held_bytes()
    }

    async fn flush(&mut self) -> Result<(), Closed> {
        let sent = transmit(self.socket.get_ref(), &self.output)?;
        if sent < self.output.len() {
            Box::pin(self.flush_slowly(sent)).await?;
        }
        self.output.clear();
        Ok(())
    }

    async fn flush_slowly(&mut self, mut sent: usize) -> Result<(), Closed> {
        let _busy = Busy::new(self.server.clone());
        let writer = watch(self.socket.get_ref().try_clone()?, Interest::WRITABLE)?;
        while sent < self.output.len() {
            self.wait(Some(&writer)).await?;
            sent += transmit(writer.get_ref(), &self.output[sent..])?;
        }
        Ok(())
    }

    /// Waits for input, a push or room to write. It reads on while it cannot write, because many
    /// clients send a whole pipeline before they read the first reply.
    async fn wait(&mut self, writer: Option<&AsyncFd<UnixStream>>) -> Result<(), Closed> {
        self.tidy();
        let stalls = writer.is_some() || self.skip > 0 || !self.input.is_empty();
        let (held, pushes) = (self.held_bytes(), self.protocol.pushes().filter(|_| writer.is_none()).cloned());
        let disconnects = &self.server.metrics.disconnects;
        let writable = async { writer?.writable().await.ok().map(|mut ready| ready.clear_ready()) };
        tokio::select! {
            biased;
            () = self.server.holdings.hold(held), if held > 0 => return Err(count(&disconnects.buffers)),
            Some(()) = writable => {}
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
            () = async { if let Some(pushes) = pushes { pushes.notified().await } else { pending().await } } => {}
            () = sleep(STALL), if stalls => return Err(count(&disconnects.stalled)),
        }
        Ok(())
    }
}

async fn hangup(socket: &AsyncFd<UnixStream>) {
    while let Some(mut ready) = socket.readable().await.ok().filter(|ready| !ready.ready().is_read_closed()) {
        ready.clear_ready();
    }
}

/// Returns whether the socket has been read dry, which a short read shows without another call.
fn receive(socket: &UnixStream, input: &mut Vec<u8>, skip: &mut usize, ended: &mut bool) -> Result<bool, Closed> {
    buffers::borrow(input);
    input.reserve(MIN_READ_BYTES);
    let (old, room) = (input.len(), input.capacity() - input.len());
    match recv(socket, spare_capacity(input), RecvFlags::empty()) {
        Ok((length, _)) => {
            *ended = length == 0;
            let skipped = length.min(*skip);
            input.drain(old..old + skipped);
            *skip -= skipped;
            Ok(length < room)
        }
        Err(Errno::AGAIN) => Ok(true),
        Err(Errno::INTR) => Ok(false),
        Err(_) => Err(Closed),
    }
}

/// Sends what fits.
fn transmit(socket: &UnixStream, bytes: &[u8]) -> Result<usize, Closed> {
    if bytes.is_empty() {
        return Ok(0);
    }
    match send(socket, bytes, SendFlags::NOSIGNAL) {
        Ok(sent) => Ok(sent),
        Err(Errno::AGAIN) => Ok(0),
        Err(_) => Err(Closed),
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
