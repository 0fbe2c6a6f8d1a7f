//! The entries, within a budget of bytes. When it is spent, the least recently read tenth goes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use fenceline_schemas::Version;
use prometheus::IntCounter;

use super::{Moment, moment::AtomicMoment};

/// The table's slot while it doubles, and the allocator's headers.
const ENTRY_OVERHEAD_BYTES: usize = 320;
const EVICTION_SAMPLE: usize = 1024;

pub struct Entry {
    pub value: Bytes,
    pub version: Option<Version>,
    /// Its place among the invalidations.
    pub stored: Moment,
    pub expires: Moment,
    /// It has been invalidated, and lives on only until this sidecar's jitter slot.
    pub fenced: bool,
    pub last_read: AtomicMoment,
}

pub struct Store {
    entries: scc::HashMap<Box<[u8]>, Entry, foldhash::fast::RandomState>,
    bytes: AtomicUsize,
    max_bytes: usize,
    evictions: IntCounter,
}

fn cost(key: &[u8], value: &[u8]) -> usize {
    key.len() + value.len() + ENTRY_OVERHEAD_BYTES
}

impl Store {
    pub fn new(max_bytes: usize, evictions: IntCounter) -> Store {
        Store { entries: scc::HashMap::default(), bytes: AtomicUsize::new(0), max_bytes, evictions }
    }

    pub fn read<T>(&self, key: &[u8], read: impl FnOnce(&Entry) -> T) -> Option<T> {
        self.entries.read_sync(key, |_, entry| read(entry))
    }

    /// Returns whether there was room. Callers take turns.
    pub fn insert(&self, key: &[u8], entry: Entry) -> bool {
        let needed = cost(key, &entry.value);
        if needed > self.max_bytes {
            return false;
        }
        while self.bytes() + needed > self.max_bytes {
            self.evict();
        }
        self.bytes.fetch_add(needed, Relaxed);
        if let Some(old) = self.entries.upsert_sync(key.into(), entry) {
            self.bytes.fetch_sub(cost(key, &old.value), Relaxed);
        }
        true
    }

    /// Changes the key's entry, and removes it unless `keep` says otherwise.
    pub fn update(&self, key: &[u8], keep: impl FnOnce(&mut Entry) -> bool) {
        if let Some((_, old)) = self.entries.remove_if_sync(key, |entry| !keep(entry)) {
            self.bytes.fetch_sub(cost(key, &old.value), Relaxed);
        }
    }

    pub fn retain(&self, mut keep: impl FnMut(&[u8], &Entry) -> bool) {
        self.entries.retain_sync(|key, entry| {
            let kept = keep(key, entry);
            if !kept {
                self.bytes.fetch_sub(cost(key, &entry.value), Relaxed);
            }
            kept
        });
    }

    fn evict(&self) {
        // The table is in hash order, so its first entries are a fair sample.
        let mut sample = Vec::with_capacity(EVICTION_SAMPLE);
        self.entries.iter_sync(|_, entry| {
            sample.push(entry.last_read.get());
            sample.len() < EVICTION_SAMPLE
        });
        sample.sort_unstable();
        let Some(&cutoff) = sample.get(sample.len() / 10) else { return };
        self.retain(|_, entry| {
            let kept = entry.last_read.get() > cutoff;
            self.evictions.inc_by(u64::from(!kept));
            kept
        });
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn max_bytes(&self) -> usize {
        self.max_bytes
    }
}
