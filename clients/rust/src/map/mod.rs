//! Reads from the sidecar's map. `stripes` lets threads do that side by side, and `keeper` gets the map and reports the reads.

mod clock;
mod keeper;
mod stripes;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::Ordering::Relaxed,
        mpsc::{self, SyncSender},
    },
    thread,
    time::Duration,
};

use keeper::Keeper;

use crate::{Options, Value, connection::Request};

/// How long dropping a client waits for its last report to go.
const FAREWELL: Duration = Duration::from_millis(100);

pub struct Map {
    keeper: Arc<Keeper>,
    /// Wakes the keeper's thread, which ends with the client.
    wanted: OnceLock<SyncSender<()>>,
    is_off: bool,
}

impl Map {
    pub fn new(options: &Options) -> Map {
        Map { keeper: Arc::new(Keeper::new(options)), wanted: OnceLock::new(), is_off: options.hot_entries == 0 }
    }

    /// The sidecar is there, and has no map that this client can read.
    #[inline]
    pub fn is_refused(&self) -> bool {
        self.keeper.is_refused.load(Relaxed)
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Value> {
        self.keeper.stripes.own().get(key)
    }

    /// Gets the map, unless it has it. No caller waits for that.
    pub fn want(&self) {
        if self.is_off || self.keeper.stripes.own().map.is_some() {
            return;
        }
        let wanted = self.wanted.get_or_init(|| {
            let ((sender, wanted), keeper) = (mpsc::sync_channel(1), self.keeper.clone());
            let _ = thread::Builder::new().name("fenceline-map".to_owned()).spawn(move || keeper.run(&wanted));
            sender
        });
        let _ = wanted.try_send(());
    }

    /// It changes when any process of the pod invalidates the key. Without a map it is unknown.
    pub fn epoch(&self, key: &[u8]) -> Option<u64> {
        self.keeper.stripes.own().map.as_ref().map(|map| map.reader.epoch(key))
    }

    /// A report of this thread's reads, or an empty request.
    pub fn report_own_reads(&self) -> Request {
        let report = stripes::Report::of([self.keeper.stripes.own()].into_iter());
        if report.is_empty() { Request::default() } else { report.request() }
    }

    pub fn detach(&self) {
        self.keeper.detach();
    }

    /// The hits, and the records that invalidations have ended.
    pub fn counts(&self) -> (u64, u64) {
        self.keeper.stripes.counts()
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        self.keeper.close(FAREWELL);
    }
}
