//! Work on the whole store: sweeping, keeping to `memory`, and listing. Each takes the lock for a
//! slice at a time, so that reads go on.

use std::time::Duration;

use fenceline_schemas::config::Mode;
use parking_lot::MutexGuard;
use prometheus::IntCounter;

use super::{
    Cache, Life, Moment, Shelf, Tracking,
    hot::{HotKey, HotKeys},
    store::{Evictor, Flags, Id},
};

const SLICE: Id = 512;
/// The percentages of `memory` from which entries are evicted, and from which fills are refused.
const EVICT_PERCENT: usize = 85;
const REFUSE_PERCENT: usize = 95;

pub struct Sizes {
    pub entries: usize,
    pub bytes: usize,
    pub max_bytes: usize,
    pub prefixes: usize,
    pub under_pressure: bool,
    pub window_share: f64,
}

/// The process's memory, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Memory {
    pub bound: usize,
    pub resident: usize,
    /// What is set aside for all but the entries, however little that takes just now.
    pub reserve: usize,
}

pub(super) struct Evicting<'a> {
    hot: &'a HotKeys,
    tracking: &'a Tracking,
    evictions: &'a IntCounter,
}

impl Evictor for Evicting<'_> {
    fn is_hot(&self, hash: u64) -> bool {
        self.hot.is_pinned(hash)
    }

    fn evicted(&self, key: &[u8]) {
        self.evictions.inc();
        self.tracking.changed(key);
    }
}

impl Cache {
    pub(super) fn evictor<'a>(&'a self, hot: &'a HotKeys) -> Evicting<'a> {
        Evicting { hot, tracking: &self.tracking, evictions: &self.evictions }
    }

    pub(super) fn discard(&self, shelf: &mut Shelf, id: Id) {
        self.tracking.changed(shelf.store.key(id));
        shelf.store.remove(id);
    }

    /// Frees what has expired or been invalidated. Reads are right without it. Under pressure an entry's
    /// life is halved.
    pub fn sweep(&self, now: Moment) {
        let _turn = self.sweeping.lock();
        let mut shelf = self.shelf.lock();
        let applied = self.prefixes.latest();
        if shelf.next_expiry <= now || shelf.under_pressure {
            shelf.next_expiry = Moment::FOREVER;
            // Ids are stable, and an entry that is stored meanwhile is younger than `now`.
            for id in 0..shelf.store.id_limit() {
                if id % SLICE == 0 {
                    MutexGuard::bump(&mut shelf);
                }
                if shelf.store.holds(id) {
                    self.sweep_one(&mut shelf, id, now);
                }
            }
        }
        drop(shelf);
        self.prefixes.forget(applied, now.back(self.memory));
    }

    fn sweep_one(&self, shelf: &mut Shelf, id: Id, now: Moment) {
        let entry = shelf.store.entry(id);
        let life = self.life(shelf.store.key(id), entry, now);
        if life == Life::Gone || (shelf.under_pressure && now.since(entry.stored) > entry.expires.since(now)) {
            self.discard(shelf, id);
        } else if life != Life::Unchecked {
            shelf.next_expiry = shelf.next_expiry.min(if life == Life::Current { entry.expires } else { now });
        }
    }

    /// Gives the entries whatever the rest of the process leaves, and evicts down to that.
    pub fn fit(&self, memory: Memory) {
        let mut shelf = self.shelf.lock();
        let others = memory.resident.saturating_sub(shelf.store.bytes()).max(memory.reserve);
        let [soft, hard] = [EVICT_PERCENT, REFUSE_PERCENT].map(|percent| memory.bound / 100 * percent);
        (shelf.store.soft_limit, shelf.store.hard_limit) = (soft.saturating_sub(others), hard.saturating_sub(others));
        for count in 1.. {
            let Shelf { store, hot, .. } = &mut *shelf;
            if store.bytes() <= store.soft_limit || !store.evict(0, &self.evictor(hot)) {
                break;
            }
            if count % 32 == 0 {
                MutexGuard::bump(&mut shelf);
            }
        }
        // Pinned entries stop just short of the hard limit.
        let is_full = shelf.store.bytes() > shelf.store.hard_limit.saturating_sub(memory.bound / 200);
        shelf.under_pressure = memory.resident >= hard || is_full;
    }

    /// Once a second.
    pub fn decay_hot_keys(&self) {
        self.shelf.lock().hot.decay();
    }

    pub fn hot_keys(&self) -> Vec<HotKey> {
        self.shelf.lock().hot.list()
    }

    /// Visits about `count` places from `cursor`, and returns the next cursor, or zero at the end. A
    /// key that is there all the while and is not filled again is visited once.
    pub fn scan(&self, cursor: Id, count: Id, now: Moment, mut visit: impl FnMut(&[u8])) -> Id {
        let shelf = self.shelf.lock();
        let end = cursor.saturating_add(count).min(shelf.store.id_limit());
        for id in (cursor..end).filter(|&id| shelf.store.holds(id)) {
            let (key, entry) = (shelf.store.key(id), shelf.store.entry(id));
            if self.life(key, entry, now) == Life::Current && !entry.flags.contains(Flags::ABSENT) {
                visit(key);
            }
        }
        if end < shelf.store.id_limit() { end } else { 0 }
    }

    /// How long a value of this staleness may be kept with no further word from the sidecar.
    pub fn keepable(&self, mode: Mode, staleness: Duration) -> Option<Duration> {
        (mode == Mode::Fenced).then(|| self.gate.max_lag().saturating_sub(staleness))
    }

    pub fn sizes(&self) -> Sizes {
        let prefixes = self.prefixes.len();
        let Shelf { store, under_pressure, .. } = &*self.shelf.lock();
        Sizes {
            entries: store.len(),
            bytes: store.bytes(),
            max_bytes: store.soft_limit,
            prefixes,
            under_pressure: *under_pressure,
            window_share: store.window_share(),
        }
    }
}
