//! Frees what has ended, and keeps the entries within what `memory` leaves them. Both give up the lock after each
//! slice, so that reads go on.

use parking_lot::MutexGuard;

use super::{
    entries::{EntryState, Store},
    table::Id,
};
use crate::time::Moment;

const SLICE: Id = 512;
/// The percentages of `memory` from which entries are evicted, at which pinned ones stop, and from which fills are
/// refused. Replies on their way to clients can take an eighth more at any moment.
const EVICT_PERCENT: usize = 85;
const PINNED_PERCENT: usize = 87;
const REFUSE_PERCENT: usize = 95;

/// The store's current size and limits.
pub struct StoreStats {
    pub entries: usize,
    /// `entries` without those that a flush has ended and that wait for the sweep.
    pub entries_since_flush: usize,
    pub bytes: usize,
    pub max_bytes: usize,
    pub map_keys: usize,
    pub map_bytes: usize,
    pub prefixes: usize,
    pub under_pressure: bool,
    pub window_share: f64,
}

/// The process's memory apart from the map, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct ProcessMemory {
    pub bound: usize,
    pub resident: usize,
    /// The memory set aside for everything but the entries, however little that takes just now.
    pub reserve: usize,
}

impl Store {
    /// Removes the entries that have ended. Under memory pressure, also those that are past half their life.
    pub fn sweep(store: &mut MutexGuard<'_, Store>, now: Moment) {
        if store.next_expiry > now && !store.under_pressure {
            return;
        }
        store.next_expiry = Moment::FOREVER;
        store.map().into_iter().for_each(|map| map.begin_sweep());
        // Ids are stable, and an entry that is stored meanwhile is younger than `now`.
        for id in 0..store.table.id_limit() {
            if id % SLICE == 0 {
                MutexGuard::bump(store);
            }
            if store.table.holds(id) {
                store.sweep_one(id, now);
            }
        }
        store.map().into_iter().for_each(|map| map.end_sweep());
    }

    /// Gives back the nodes and the dependencies' slots of entries that are gone. It must not run beside a sweep or
    /// itself, since it changes ids.
    pub fn compact(store: &mut MutexGuard<'_, Store>) {
        if store.table.dependencies.begin_compaction() {
            for id in 0..store.table.id_limit() {
                if id % SLICE == 0 {
                    MutexGuard::bump(store);
                }
                store.table.lower_dependencies(id);
            }
            store.table.dependencies.end_compaction();
        }
        if store.table.is_sparse() {
            while store.table.compact(SLICE as usize) {
                MutexGuard::bump(store);
            }
        }
    }

    fn sweep_one(&mut self, id: Id, now: Moment) {
        let (entry, state) = (self.table.entry(id), self.state_of(id, now));
        if state == EntryState::Gone || (self.under_pressure && now.since(entry.stored) > entry.expires.since(now)) {
            self.discard(id);
        } else if state == EntryState::Fenced {
            // After this sweep the map forgets the prefix that the entry may be under.
            self.table.withdraw(id);
            self.next_expiry = self.next_expiry.min(now);
        } else if state != EntryState::Unchecked {
            self.next_expiry =
                self.next_expiry.min(if state == EntryState::Revalidating { now } else { entry.expires });
        }
    }

    /// Sets the entries' limits to what the rest of the process leaves, and evicts down to them.
    pub fn fit(store: &mut MutexGuard<'_, Store>, memory: ProcessMemory) {
        let maps = store.map_bytes() + store.map_budget.retired;
        let others = memory.resident.saturating_sub(store.table.bytes()).max(memory.reserve) + maps;
        let [soft, hard, refused] =
            [EVICT_PERCENT, PINNED_PERCENT, REFUSE_PERCENT].map(|percent| memory.bound / 100 * percent);
        (store.table.soft_limit, store.table.hard_limit) = (soft.saturating_sub(others), hard.saturating_sub(others));
        for count in 1.. {
            let Store { table, observers, .. } = &mut **store;
            if table.bytes() <= table.soft_limit || !table.evict(0, observers) {
                break;
            }
            if count % 32 == 0 {
                MutexGuard::bump(store);
            }
        }
        // Pinned entries stop just short of the hard limit.
        let is_full = store.table.bytes() > store.table.hard_limit.saturating_sub(memory.bound / 200);
        store.under_pressure = memory.resident + maps >= refused || is_full;
    }

    pub fn stats(&self) -> StoreStats {
        StoreStats {
            entries: self.table.len(),
            entries_since_flush: self.table.len_since_flush(),
            bytes: self.table.bytes(),
            max_bytes: self.table.soft_limit,
            map_keys: self.table.copies.as_ref().map_or(0, |copies| copies.writer.keys()),
            map_bytes: self.map_bytes(),
            prefixes: self.prefixes.len(),
            under_pressure: self.under_pressure,
            window_share: self.table.window_share(),
        }
    }
}
