//! The thread that owns the map's connection. It fetches the map, reports the reads, sets the clock from each reply, and
//! unmaps when the connection ends or the sidecar replaces the map.

use std::{
    io::{self, ErrorKind, Read},
    net::Shutdown,
    os::unix::net::UnixStream,
    sync::{Arc, mpsc::Receiver},
    thread,
    time::{Duration, Instant},
};

use fenceline_map::{Reader, Region, VERSION, receive_file};
use parking_lot::{Condvar, Mutex};

use super::{
    clock::Clock,
    stripes::{Mapping, Report, Stripes},
};
use crate::{
    connection::{Connection, RETRY_INTERVAL, Request},
    options::Options,
};

const REPORT_EVERY: Duration = Duration::from_millis(50);
const IDLE_REPORT_EVERY: Duration = Duration::from_millis(500);
/// How long to wait before asking again a sidecar that gave no map.
const REFUSED_RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
struct State {
    /// `None` unless the map is in use.
    stream: Option<UnixStream>,
    is_closed: bool,
}

pub struct Session {
    pub stripes: Stripes,
    options: Options,
    state: Mutex<State>,
    detached: Condvar,
}

impl Session {
    pub fn new(options: &Options) -> Session {
        let (stripes, options) = (Stripes::new(), options.clone());
        Session { stripes, options, state: Mutex::default(), detached: Condvar::new() }
    }

    pub fn run(&self, map_requests: &Receiver<()>) {
        while map_requests.recv().is_ok() {
            thread::sleep(self.use_connection().unwrap_or(RETRY_INTERVAL));
        }
    }

    /// Fetches the map and keeps it until the connection ends. Returns how long to wait before the next connection.
    fn use_connection(&self) -> io::Result<Duration> {
        let mut connection = Connection::open(&self.options)?;
        connection.send(&Request::of(&[b"FL.MAP", VERSION.to_string().as_bytes()]))?;
        let region = receive_file(&connection.stream)?.and_then(|file| Region::open(file).ok());
        let reader = region.and_then(|region| Reader::open(Arc::new(region)));
        let Some(reader) = reader else { return Ok(REFUSED_RETRY) };
        let map = Arc::new(Mapping { ended_before: reader.invalidated_count(), reader, clock: Clock::new() });

        let mut state = self.state.lock();
        if state.is_closed {
            return Ok(Duration::ZERO);
        }
        state.stream = Some(connection.stream.try_clone()?);
        self.stripes.set(Some(&map));
        drop(state);
        let reported = self.report(&mut connection, &map.clock);
        self.detach();
        // The sidecar takes the connection's end to mean that the memory is free, so unmap first.
        drop(map);
        let _ = connection.send(&Report::of(self.stripes.lock_each()).request());
        self.state.lock().stream = None;
        self.detached.notify_all();
        reported.map(|()| Duration::ZERO)
    }

    /// Sends reports until the map is replaced, or the connection fails.
    fn report(&self, connection: &mut Connection, clock: &Clock) -> io::Result<()> {
        let mut busy_until = Instant::now() + IDLE_REPORT_EVERY;
        loop {
            let report = Report::of(self.stripes.lock_each());
            let asked = Instant::now();
            let Some(redis::Value::Int(sidecar_ns)) = connection.call(&report.request())?.pop() else { return Ok(()) };
            clock.set(sidecar_ns.cast_unsigned(), asked, Instant::now());
            if !report.is_empty() {
                busy_until = asked + IDLE_REPORT_EVERY;
            }
            let mut stream = &connection.stream;
            stream.set_read_timeout(Some(if asked < busy_until { REPORT_EVERY } else { IDLE_REPORT_EVERY }))?;
            // The sidecar sends nothing unasked, so this read is a sleep that ends early if the connection does.
            match stream.read(&mut [0]).map_err(|error| error.kind()) {
                Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                _ => return Err(ErrorKind::UnexpectedEof.into()),
            }
            stream.set_read_timeout(Some(self.options.timeout))?;
        }
    }

    /// Gives up the current map. When it returns, no thread is reading that map.
    pub fn detach(&self) {
        let state = self.state.lock();
        self.stripes.set(None);
        state.stream.iter().for_each(|stream| _ = stream.shutdown(Shutdown::Read));
    }

    /// Detaches for good, and waits up to `timeout` for the last report to be sent.
    pub fn close(&self, timeout: Duration) {
        self.state.lock().is_closed = true;
        self.detach();
        self.detached.wait_while_for(&mut self.state.lock(), |state| state.stream.is_some(), timeout);
    }
}
