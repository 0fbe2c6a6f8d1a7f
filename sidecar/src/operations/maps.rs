//! Hands out the map, and keeps it alive for as long as it has readers.
//!
//! A map cannot give pages back. To shrink it is retired, and its readers come for a new one.

use std::{
    io,
    os::fd::OwnedFd,
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use fenceline_core::{Cache, Moment};
use fenceline_map::{MAX_BYTES, Region, SIGN_OF_LIFE_NS};
use parking_lot::Mutex;
use prometheus::IntGauge;

use crate::{clock::Clock, queries::Statistics, telemetry::metrics::Metrics};

/// For this long after a sidecar has died, its map may still be read.
pub const MAP_VALIDITY: Duration = Duration::from_nanos(SIGN_OF_LIFE_NS);
const RENEW_INTERVAL: Duration = Duration::from_nanos(SIGN_OF_LIFE_NS / 4);
/// A map with no reader is kept this long, for programs that come and go.
const LINGER: Duration = Duration::from_secs(10);
/// The map takes at most `memory` divided by this.
const MEMORY_DIVISOR: usize = 3;
/// The most key hashes that are read from one client's report.
const MAX_SAMPLE: usize = 1024;

/// A connection's hold on a map, whose memory stays charged until the last one ends.
pub struct Attachment {
    pub file: Arc<OwnedFd>,
    readers: IntGauge,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.readers.dec();
    }
}

#[derive(Default)]
pub struct CurrentMap {
    file: Weak<OwnedFd>,
    is_stopping: bool,
}

pub struct Maps {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub statistics: Arc<Statistics>,
    pub memory_bytes: usize,
    pub current: Mutex<CurrentMap>,
}

impl Maps {
    /// Gives a connection the current map, and creates one if there is none.
    pub fn attach(self: &Arc<Self>) -> io::Result<Attachment> {
        let mut current = self.current.lock();
        let file = match current.file.upgrade() {
            _ if current.is_stopping => return Err(io::Error::other("the sidecar is stopping")),
            Some(file) => file,
            None => self.open()?,
        };
        current.file = Arc::downgrade(&file);
        self.metrics.map_readers.inc();
        Ok(Attachment { file, readers: self.metrics.map_readers.clone() })
    }

    fn open(self: &Arc<Self>) -> io::Result<Arc<OwnedFd>> {
        let (region, file) = Region::create(((self.memory_bytes / MEMORY_DIVISOR) as u64).min(MAX_BYTES))?;
        let (region, file) = (Arc::new(region), Arc::new(file));
        let (maps, kept) = (self.clone(), (region.clone(), file.clone()));
        thread::Builder::new().name("map".to_owned()).spawn(move || maps.maintain(kept))?;
        self.cache.map().open(region, self.clock.now());
        self.metrics.maps.inc();
        Ok(file)
    }

    /// The thread of one map: renews it until it is retired. Unmapping and freeing it are slow, so they happen here
    /// too.
    fn maintain(&self, (region, file): (Arc<Region>, Arc<OwnedFd>)) {
        let mut last_read = self.clock.now();
        let bytes = loop {
            thread::sleep(RENEW_INTERVAL);
            let (mut current, now) = (self.current.lock(), self.clock.now());
            if Arc::strong_count(&file) > 1 {
                last_read = now;
            }
            if current.is_stopping || now >= last_read + LINGER || !self.cache.map().renew(now) {
                current.file = Weak::new();
                break self.cache.map().close();
            }
        };
        drop(region);
        while Arc::strong_count(&file) > 1 {
            thread::sleep(RENEW_INTERVAL / 2);
        }
        drop(file);
        self.cache.map().release(bytes);
    }

    pub fn is_current(&self, attachment: &Attachment) -> bool {
        self.current.lock().file.as_ptr() == Arc::as_ptr(&attachment.file)
    }

    /// Counts a client's hits since its last report: how many in each namespace, and the key hashes of the last few.
    pub fn record_hits(&self, hits: &[[u8; 4]], sample: &[[u8; 8]], now: Moment) {
        let mut total: u32 = 0;
        for (hits, metrics) in hits.iter().copied().map(u32::from_le_bytes).zip(&self.metrics.namespaces) {
            metrics.hits.inc_by(hits.into());
            metrics.map_hits.inc_by(hits.into());
            total = total.saturating_add(hits);
        }
        let sample = sample.iter().take(MAX_SAMPLE).copied().map(u64::from_le_bytes);
        self.cache.map().note_reads(total, sample, now, |result, hits| self.statistics.note_hits(result.shape, hits));
    }

    /// Closes the map. This must happen before another sidecar can start, since this map would not show that sidecar's
    /// invalidations.
    pub fn stop(&self) {
        let mut current = self.current.lock();
        current.is_stopping = true;
        self.cache.map().close();
    }
}
