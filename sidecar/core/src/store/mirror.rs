//! Copies entries into the map, and learns what was read there. The map's memory comes out of the entries'.

use fenceline_map::{Header, Item, MAX_VALUE_BYTES, Room, Writer};
use fenceline_schemas::stamp::Basis;

use super::{
    entries::Store,
    hot,
    map_budget::MemoryUse,
    table::{Copies, CopyRules, Flags, Id, MapMemory},
};
use crate::time::Moment;

/// The copy of a written value depends on this key, which stands for the rules: they decide whether it has a trace.
const RULES: &[u8] = b"";

/// A request to copy one key's entry into the map.
#[derive(Clone, Copy)]
pub struct CopyRequest<'a> {
    pub key: &'a [u8],
    pub hash: u64,
    /// The copy may evict others.
    pub displaces: bool,
    /// Entries stored up to this moment are not served.
    pub withheld: Moment,
    /// Whether a rule can produce the key, if the caller holds the ledger's lock.
    pub has_rule: Option<bool>,
}

/// The entry is a written value, whose copy needs `CopyRequest::has_rule`.
pub struct NeedsRules;

impl Store {
    pub fn open_map(&mut self, memory: MapMemory, header: Header, rules: Vec<CopyRules>) {
        self.map_budget.max_bytes = size_of_val((*memory).as_ref());
        let writer = Writer::new(memory, Header { seed: self.random.u64(..), ..header });
        self.table.copies = Some(Copies { writer, rules });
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

    /// Copies the key's entry into the map or confirms its copy, if a read may be answered with it.
    pub fn copy_to_map(&mut self, request: CopyRequest<'_>, now: Moment) -> Result<(), NeedsRules> {
        let CopyRequest { key, hash, displaces, withheld, has_rule } = request;
        let Some(id) = self.table.find(key, hash) else { return Ok(()) };
        let (entry, before) = (*self.table.entry(id), self.map_bytes());
        let is_invalidated = entry.flags.contains(Flags::FENCED) || self.invalidated(id, now).last > entry.stored;
        let is_withheld = entry.stored <= withheld || entry.flags.contains(Flags::UNJUDGED);
        if is_withheld || is_invalidated || self.value(id).len() > MAX_VALUE_BYTES {
            return Ok(());
        }
        let is_written = entry.basis() == Basis::Written;
        let is_from_database = !is_written || has_rule.ok_or(NeedsRules)?;
        let is_short = self.under_pressure || self.table.bytes() > self.table.soft_limit;
        let room = Room { spare_bytes: if is_short { 0 } else { self.map_budget.spare(before) }, displaces };
        let Some(mut copies) = self.table.copies.take() else { return Ok(()) };
        let (until, age) = (copies.until(&entry), copies.age(&entry).filter(|_| is_from_database));
        if now < until && !copies.writer.confirm(key, age.is_some()) {
            let value = (!entry.flags.contains(Flags::ABSENT)).then(|| self.value(id).unpack());
            let item = Item {
                key,
                value: value.as_deref(),
                namespace: entry.namespace,
                until: until.0,
                dependencies: &Vec::from_iter(self.dependencies_of(id).chain(is_written.then_some(RULES))),
                needs_all_sources: self.table.depends(id).is_some_and(|depends| depends.other_sources != 0),
                trace: age.map(|age| ([hash, entry.stored.0], age)),
            };
            copies.writer.put(item, room);
        }
        self.table.copies = Some(copies);
        self.charge(self.map_bytes() - before);
        Ok(())
    }

    /// Sends the readers of written values to the socket. Call it when the rules change, under the ledger's lock.
    pub fn end_written_copies(&mut self) {
        self.map().into_iter().for_each(|map| map.end_dependents(RULES));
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
