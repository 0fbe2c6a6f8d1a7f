//! Reads from the sidecar's map. `stripes` lets threads read in parallel, and `session` fetches the map and reports the reads.

mod clock;
mod session;
mod stripes;

use std::{
    sync::{
        Arc, OnceLock,
        mpsc::{self, SyncSender},
    },
    thread,
    time::Duration,
};

use session::Session;

use crate::{connection::Request, options::Options, row::Value};

/// How long dropping a client waits for its last report to be sent.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);

pub struct Map {
    session: Arc<Session>,
    /// Wakes the session's thread, which ends with the client.
    map_requests: OnceLock<SyncSender<()>>,
    is_off: bool,
}

impl Map {
    pub fn new(options: &Options) -> Map {
        Map {
            session: Arc::new(Session::new(options)),
            map_requests: OnceLock::new(),
            is_off: options.hot_entries == 0,
        }
    }

    /// `None` if the sidecar must be asked.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Value> {
        self.session.stripes.lock_local().get(key)
    }

    /// Has the session's thread fetch the map, unless it has one or shared memory is off. It never waits for the sidecar.
    pub fn request(&self) {
        if self.is_off || self.session.stripes.lock_local().map.is_some() {
            return;
        }
        let map_requests = self.map_requests.get_or_init(|| {
            let ((sender, map_requests), session) = (mpsc::sync_channel(1), self.session.clone());
            let _ = thread::Builder::new().name("fenceline-map".to_owned()).spawn(move || session.run(&map_requests));
            sender
        });
        let _ = map_requests.try_send(());
    }

    /// A number that changes whenever a process of this pod invalidates the key. `None` if there is no map.
    pub fn epoch(&self, key: &[u8]) -> Option<u64> {
        self.session.stripes.lock_local().map.as_ref().map(|map| map.reader.epoch(key))
    }

    /// A report of this thread's reads, or an empty request.
    pub fn report_local_reads(&self) -> Request {
        let report = stripes::Report::of([self.session.stripes.lock_local()].into_iter());
        if report.is_empty() { Request::default() } else { report.request() }
    }

    pub fn detach(&self) {
        self.session.detach();
    }

    pub fn hits(&self) -> u64 {
        self.session.stripes.hits()
    }

    /// How many records invalidations have ended, in all the maps that this client has had.
    pub fn ended(&self) -> u64 {
        self.session.stripes.ended()
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        self.session.close(CLOSE_TIMEOUT);
    }
}
