//! The thread that owns the map's connection. It fetches the map, reports the reads, sets the clock from each reply, and
//! unmaps when the connection ends or the sidecar replaces the map.

use std::{
    io,
    path::PathBuf,
    sync::{Arc, Condvar, Mutex, mpsc::Receiver},
    thread,
    time::{Duration, Instant},
};

use super::{
    clock::Clock,
    connection::Connection,
    process::lock,
    stripes::{Mapping, Report, Stripes},
};

const REPORT_EVERY: Duration = Duration::from_millis(50);
const IDLE_REPORT_EVERY: Duration = Duration::from_millis(500);
/// How long to wait before asking again a sidecar that gave no map.
const REFUSED_RETRY: Duration = Duration::from_secs(5);
/// How long to wait after a connection has failed.
const RETRY: Duration = Duration::from_millis(100);

#[derive(Default)]
struct State {
    /// `None` unless the map is in use.
    connection: Option<Arc<Connection>>,
    is_closed: bool,
}

pub struct Session {
    pub stripes: Stripes,
    socket: PathBuf,
    timeout: Duration,
    state: Mutex<State>,
    detached: Condvar,
}

impl Session {
    pub fn new(socket: PathBuf, timeout: Duration) -> Session {
        Session { stripes: Stripes::new(), socket, timeout, state: Mutex::default(), detached: Condvar::new() }
    }

    pub fn run(&self, map_requests: &Receiver<()>) {
        while map_requests.recv().is_ok() {
            thread::sleep(self.use_connection().unwrap_or(RETRY));
        }
    }

    /// Fetches the map and keeps it until the connection ends. Returns how long to wait before the next connection.
    fn use_connection(&self) -> io::Result<Duration> {
        let connection = Arc::new(Connection::open(&self.socket, self.timeout)?);
        let Some(reader) = connection.fetch_map()? else { return Ok(REFUSED_RETRY) };
        let map = Arc::new(Mapping { ended_before: reader.invalidated_count(), reader, clock: Clock::new() });

        let mut state = lock(&self.state);
        if state.is_closed {
            return Ok(Duration::ZERO);
        }
        state.connection = Some(connection.clone());
        self.stripes.set(Some(&map));
        drop(state);
        let reported = self.report(&connection, &map.clock);
        self.detach();
        // The sidecar takes the connection's end to mean that the memory is free, so unmap first.
        drop(map);
        let _ = connection.send_report(&Report::of(self.stripes.lock_each()));
        lock(&self.state).connection = None;
        self.detached.notify_all();
        reported.map(|()| Duration::ZERO)
    }

    /// Sends reports until the map is replaced, or the connection fails.
    fn report(&self, connection: &Connection, clock: &Clock) -> io::Result<()> {
        let mut busy_until = Instant::now() + IDLE_REPORT_EVERY;
        loop {
            let report = Report::of(self.stripes.lock_each());
            let asked = Instant::now();
            connection.send_report(&report)?;
            let Some(sidecar_ns) = connection.receive_clock()? else { return Ok(()) };
            clock.set(sidecar_ns, asked, Instant::now());
            if !report.is_empty() {
                busy_until = asked + IDLE_REPORT_EVERY;
            }
            connection.pause(if asked < busy_until { REPORT_EVERY } else { IDLE_REPORT_EVERY })?;
        }
    }

    /// Gives up the current map. When it returns, no thread is reading that map.
    pub fn detach(&self) {
        let state = lock(&self.state);
        self.stripes.set(None);
        state.connection.iter().for_each(|connection| connection.interrupt());
    }

    /// Detaches for good, and waits up to `timeout` for the last report to be sent.
    pub fn close(&self, timeout: Duration) {
        lock(&self.state).is_closed = true;
        self.detach();
        drop(self.detached.wait_timeout_while(lock(&self.state), timeout, |state| state.connection.is_some()));
    }
}
