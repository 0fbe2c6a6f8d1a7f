//! The thread that holds the map's connection. It reports the reads, sets the clock by each answer, and unmaps when the
//! connection ends or the map is retired.

use std::{
    io::{self, ErrorKind, Read},
    net::Shutdown,
    os::unix::net::UnixStream,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::Receiver,
    },
    thread,
    time::{Duration, Instant},
};

use fenceline_map::{Reader, Region, VERSION, receive_file};
use parking_lot::{Condvar, Mutex};

use super::{
    clock::Clock,
    stripes::{Attached, Report, Stripes},
};
use crate::{
    Options,
    connection::{Connection, RETRY, Request},
};

const REPORT_EVERY: Duration = Duration::from_millis(50);
const IDLE_REPORT_EVERY: Duration = Duration::from_millis(500);
/// A sidecar that gave no map is asked again no sooner.
const ASK_AGAIN: Duration = Duration::from_secs(5);

#[derive(Default)]
struct State {
    /// While the map is in use.
    stream: Option<UnixStream>,
    is_closed: bool,
}

pub struct Keeper {
    pub stripes: Stripes,
    pub is_refused: AtomicBool,
    options: Options,
    state: Mutex<State>,
    detached: Condvar,
}

impl Keeper {
    pub fn new(options: &Options) -> Keeper {
        let (stripes, options) = (Stripes::new(), options.clone());
        Keeper { stripes, is_refused: false.into(), options, state: Mutex::default(), detached: Condvar::new() }
    }

    pub fn run(&self, wanted: &Receiver<()>) {
        while wanted.recv().is_ok() {
            thread::sleep(self.attend().unwrap_or(RETRY));
        }
    }

    /// For as long as one connection lasts. Returns how long to wait before the next.
    fn attend(&self) -> io::Result<Duration> {
        let mut connection = Connection::open(&self.options, None)?;
        connection.send(&Request::of(&[b"FL.MAP", VERSION.to_string().as_bytes()]))?;
        let region = receive_file(&connection.stream)?.and_then(|file| Region::open(file).ok());
        let reader = region.and_then(|region| Reader::open(Arc::new(region)));
        self.is_refused.store(reader.is_none(), Relaxed);
        let Some(reader) = reader else { return Ok(ASK_AGAIN) };
        let map = Arc::new(Attached { ended_before: reader.ended(), reader, clock: Clock::new() });

        let mut state = self.state.lock();
        if state.is_closed {
            return Ok(Duration::ZERO);
        }
        state.stream = Some(connection.stream.try_clone()?);
        self.stripes.set(Some(&map));
        drop(state);
        let kept = self.report(&mut connection, &map.clock);
        self.detach();
        // The sidecar takes the connection's end to mean that the memory is free.
        drop(map);
        let _ = connection.send(&Report::of(self.stripes.each()).request());
        self.state.lock().stream = None;
        self.detached.notify_all();
        kept.map(|()| Duration::ZERO)
    }

    /// Until the map is retired.
    fn report(&self, connection: &mut Connection, clock: &Clock) -> io::Result<()> {
        let mut busy_until = Instant::now() + IDLE_REPORT_EVERY;
        loop {
            let report = Report::of(self.stripes.each());
            let asked = Instant::now();
            let Some(redis::Value::Int(shown)) = connection.call(&report.request())?.pop() else { return Ok(()) };
            clock.set(shown.cast_unsigned(), asked, Instant::now());
            if !report.is_empty() {
                busy_until = asked + IDLE_REPORT_EVERY;
            }
            let mut stream = &connection.stream;
            stream.set_read_timeout(Some(if asked < busy_until { REPORT_EVERY } else { IDLE_REPORT_EVERY }))?;
            // Nothing comes unasked but the connection's end.
            match stream.read(&mut [0]).map_err(|error| error.kind()) {
                Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                _ => return Err(ErrorKind::UnexpectedEof.into()),
            }
            stream.set_read_timeout(Some(self.options.timeout))?;
        }
    }

    /// When it returns, no thread reads the present map.
    pub fn detach(&self) {
        let state = self.state.lock();
        self.stripes.set(None);
        state.stream.iter().for_each(|stream| _ = stream.shutdown(Shutdown::Read));
    }

    pub fn close(&self, patience: Duration) {
        self.state.lock().is_closed = true;
        self.detach();
        self.detached.wait_while_for(&mut self.state.lock(), |state| state.stream.is_some(), patience);
    }
}
