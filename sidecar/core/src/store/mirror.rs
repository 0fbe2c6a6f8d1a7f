//! Copies entries into the map, and learns what was read there. The map's memory comes out of the entries'.

use fenceline_map::{Item, MAX_VALUE_BYTES, Room, Writer};

use super::{
    entries::Store,
    hot,
    map_budget::MemoryUse,
    table::{Copies, Flags, Id, MapMemory},
};
use crate::time::Moment;

impl Store {
    pub fn open_map(&mut self, memory: MapMemory, early_refresh: Vec<f64>) {
        self.map_budget.max_bytes = size_of_val((*memory).as_ref());
        self.table.copies = Some(Copies { writer: Writer::new(memory, self.random.u64(..)), early_refresh });
        self.charge(self.map_bytes());
    }

    /// Returns the map's size, which stays charged until it is released.
    pub fn close_map(&mut self) -> usize {
        let bytes = self.map_bytes();
        self.table.copies.take().into_iter().for_each(|copies| copies.writer.close());
        self.map_budget.retired += bytes;
        bytes
    }

    pub fn release_map(&mut self, bytes: usize) {
        self.map_budget.retired -= bytes;
        self.table.soft_limit += bytes;
        self.table.hard_limit += bytes;
    }

    pub fn map(&mut self) -> Option<&mut Writer<MapMemory>> {
        self.table.copies.as_mut().map(|copies| &mut copies.writer)
    }

    pub(super) fn map_bytes(&self) -> usize {
        self.table.copies.as_ref().map_or(0, |copies| copies.writer.bytes())
    }

    /// Updates the map's budget, and returns whether the map is still within it.
    pub fn update_map_budget(&mut self) -> bool {
        let (map, entries) = (self.map_bytes(), self.table.bytes());
        let budget = self.table.soft_limit + map + self.map_budget.retired;
        self.map_budget.update_limit(MemoryUse { budget, entries, map, is_under_pressure: self.under_pressure })
    }

    /// Takes these bytes from the entries' limits, and evicts to make up for them.
    fn charge(&mut self, bytes: usize) {
        let Store { table, observers, .. } = self;
        table.soft_limit = table.soft_limit.saturating_sub(bytes);
        table.hard_limit = table.hard_limit.saturating_sub(bytes);
        let goal = table.soft_limit.max(table.bytes().saturating_sub(bytes));
        while table.bytes() > goal && table.evict(0, observers) {}
    }

    /// Copies the key's entry into the map, if a read may be answered with it. Entries stored up to `withheld` may not.
    pub fn copy_to_map(&mut self, key: &[u8], hash: u64, displaces: bool, withheld: Moment, now: Moment) {
        let Some(id) = self.table.find(key, hash) else { return };
        let (entry, before) = (*self.table.entry(id), self.map_bytes());
        let is_invalidated = self.invalidated(id, now).last > entry.stored;
        let is_withheld = entry.stored <= withheld || entry.flags.contains(Flags::UNJUDGED);
        if is_withheld || is_invalidated || self.value(id).len() > MAX_VALUE_BYTES {
            return;
        }
        let is_short = self.under_pressure || self.table.bytes() > self.table.soft_limit;
        let room = Room { spare_bytes: if is_short { 0 } else { self.map_budget.spare(before) }, displaces };
        let Some(mut copies) = self.table.copies.take() else { return };
        let until = copies.until(&entry);
        if now < until && !copies.writer.confirm(key) && self.table.list_copy(id) {
            let value = (!entry.flags.contains(Flags::ABSENT)).then(|| self.value(id).unpack());
            copies.writer.put(Item { key, value: value.as_deref(), namespace: entry.namespace, until: until.0 }, room);
        }
        self.table.copies = Some(copies);
        self.charge(self.map_bytes() - before);
    }

    /// Tells the eviction policy and the hot keys of a sampled read from the map, which stands for `weight` reads.
    /// Returns the entry's id and hash, and leaves its key in `key`.
    pub fn note_map_read(&mut self, copy: u64, weight: u32, key: &mut Vec<u8>) -> Option<(Id, u64)> {
        self.map()?.note_read(copy, key).then_some(())?;
        let hash = self.table.hash(key);
        let samples = weight.saturating_add(self.random.u32(..hot::SAMPLE)) / hot::SAMPLE;
        if samples > 0 {
            self.observers.hot.count(key, hash, samples);
        }
        let id = self.table.find(key, hash)?;
        self.table.touch(id, hash);
        Some((id, hash))
    }

    pub fn note_map_hits(&mut self, hits: u32) {
        self.map_budget.note_hits(hits);
    }
}
