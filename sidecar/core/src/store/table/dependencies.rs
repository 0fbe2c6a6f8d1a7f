//! The keys that entries depend on.
//!
//! Each such key has one slot for as long as any entry names it, and an entry holds the numbers of its slots. An
//! invalidation marks the slot and touches no entry, however many there are: a read compares the marks with its entry's
//! age. The map has marks of its own, for the same purpose.
//!
//! To give memory back after a burst, a compaction visits every entry and moves its slots to low numbers. A slot that
//! has moved points to its new place for as long as any entry holds its old number.

use smallvec::SmallVec;

use super::{
    Id,
    index::HashIndex,
    mapped_vec::MappedVec,
    records::{self, Records},
};
use crate::{fences::Mark, hash::KeyHasher, time::Moment};

/// The sources and the count, which begin an entry's dependencies.
const HEADER_BYTES: usize = 10;
/// Fewer free slots than this are not worth giving back.
const MIN_SPARE_SLOTS: usize = 1024;

/// A slot, its place in the index while that doubles, and its key's record.
fn slot_bytes(key: &[u8]) -> usize {
    size_of::<Slot>() + 38 + records::size_for(key.len())
}

/// What an entry that is being stored depends on.
#[derive(Clone, Copy, Default)]
pub struct Depends<'a> {
    pub keys: &'a [Vec<u8>],
    /// A bit for each source that gates a dependency but not the entry's own namespace. The last bit stands for all
    /// later sources.
    pub other_sources: u64,
}

impl Depends<'_> {
    /// The bytes that they take in an entry's record: the sources, the count, and the slots.
    pub(super) fn record_bytes(self) -> usize {
        if self.keys.is_empty() { 0 } else { HEADER_BYTES + 4 * self.keys.len() }
    }

    /// The bytes that their slots take if no other entry shares any.
    pub(super) fn most_slot_bytes(self) -> usize {
        self.keys.iter().map(|key| slot_bytes(key)).sum()
    }
}

/// An entry's dependencies as its record holds them.
#[derive(Clone, Copy)]
pub struct StoredDepends<'a> {
    pub other_sources: u64,
    slots: &'a [[u8; 4]],
}

impl<'a> StoredDepends<'a> {
    /// Parses the start of `bytes`, and also returns the rest.
    #[inline]
    pub(super) fn split(bytes: &'a [u8]) -> (StoredDepends<'a>, &'a [u8]) {
        let (&[sources @ .., low, high], rest) =
            bytes.split_first_chunk::<HEADER_BYTES>().expect("the record was made so");
        let (slots, rest) = rest.split_at(4 * usize::from(u16::from_ne_bytes([low, high])));
        (StoredDepends { other_sources: u64::from_ne_bytes(sources), slots: slots.as_chunks().0 }, rest)
    }

    #[inline]
    pub fn slots(self) -> impl Iterator<Item = Id> {
        self.slots.iter().map(|&slot| Id::from_ne_bytes(slot))
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    mark: Mark,
    /// How many entries hold its number, and how many slots point here. Zero for a free slot.
    holders: u32,
    /// Where its key is among the records.
    record: u32,
    key_length: u16,
    has_moved: bool,
    moved_to: Id,
}

#[derive(Default)]
pub struct Dependencies {
    index: HashIndex,
    slots: MappedVec<Slot, { 16 << 20 }>,
    keys: Records,
    free: Vec<Id>,
    /// During a compaction, the slots from this number on are moved, and not used again.
    compacting_to: Option<Id>,
    /// A bit for each slot that has a mark or has moved. Most have neither, and this stays in the processor's cache where
    /// the slots do not.
    marked: Vec<u64>,
    /// No mark is later than this, so entries stored since need not check their slots.
    pub latest: Moment,
    count: usize,
    bytes: usize,
}

impl Dependencies {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn slot(&self, id: Id) -> &Slot {
        let mut slot = &self.slots[id as usize];
        while slot.has_moved {
            slot = &self.slots[slot.moved_to as usize];
        }
        slot
    }

    #[inline]
    pub fn key(&self, id: Id) -> &[u8] {
        let slot = self.slot(id);
        self.keys.get(slot.key_length.into(), slot.record)
    }

    #[inline]
    pub fn is_marked(&self, id: Id) -> bool {
        self.marked[id as usize / 64] >> (id % 64) & 1 == 1
    }

    #[inline]
    pub fn mark_of(&self, id: Id) -> Mark {
        self.slot(id).mark
    }

    fn set_marked(&mut self, id: Id, is_marked: bool) {
        let word = &mut self.marked[id as usize / 64];
        *word = (*word & !(1 << (id % 64))) | (u64::from(is_marked) << (id % 64));
    }

    /// Takes a slot for each dependency, and returns the bytes for the entry's record.
    pub(super) fn acquire(&mut self, depends: Depends<'_>, hasher: &KeyHasher) -> Vec<u8> {
        let mut bytes = [&depends.other_sources.to_ne_bytes()[..], &(depends.keys.len() as u16).to_ne_bytes()].concat();
        for key in depends.keys {
            let hash = hasher.hash(key);
            let id = self.index.find(hash, &|id| self.key(id) == key).unwrap_or_else(|| self.add(key, hash));
            self.slots[id as usize].holders += 1;
            bytes.extend(id.to_ne_bytes());
        }
        bytes
    }

    fn add(&mut self, key: &[u8], hash: u64) -> Id {
        let id = self.free.pop().unwrap_or_else(|| {
            self.slots.extend_from_slice(&[Slot::default()]);
            self.marked.resize(self.slots.len().div_ceil(64), 0);
            self.slots.len() as Id - 1
        });
        let record = self.keys.add(id, &[key]);
        self.slots[id as usize] = Slot { record, key_length: key.len() as u16, ..Slot::default() };
        self.set_marked(id, false);
        self.index.insert(hash, id);
        (self.count, self.bytes) = (self.count + 1, self.bytes + slot_bytes(key));
        id
    }

    /// Releases the slots of a removed entry. Returns what `Depends::most_slot_bytes` was for it.
    pub(super) fn release(&mut self, depends: StoredDepends<'_>, hasher: &KeyHasher) -> usize {
        let bytes = depends.slots().map(|id| slot_bytes(self.key(id))).sum();
        depends.slots().for_each(|id| self.let_go(id, hasher));
        bytes
    }

    fn let_go(&mut self, id: Id, hasher: &KeyHasher) {
        self.slots[id as usize].holders -= 1;
        let slot = self.slots[id as usize];
        if slot.holders > 0 {
            return;
        }
        self.free.extend(self.compacting_to.is_none_or(|limit| id < limit).then_some(id));
        if slot.has_moved {
            return self.let_go(slot.moved_to, hasher);
        }
        let key = self.keys.get(slot.key_length.into(), slot.record);
        self.index.remove(hasher.hash(key), id);
        (self.count, self.bytes) = (self.count - 1, self.bytes - slot_bytes(key));
        if let Some(owner) = self.keys.remove(slot.key_length.into(), slot.record) {
            self.slots[owner as usize].record = slot.record;
        }
    }

    /// Adds the mark to every key with this hash that an entry depends on, and returns their slots.
    pub(super) fn mark(&mut self, hash: u64, mark: Mark, hasher: &KeyHasher) -> SmallVec<[Id; 2]> {
        let mut ids = if self.count > 0 { self.index.candidates(hash) } else { SmallVec::new() };
        ids.retain(|id| hasher.hash(self.key(*id)) == hash);
        for &id in &ids {
            self.set_marked(id, true);
            let slot = &mut self.slots[id as usize];
            (slot.mark, self.latest) = (slot.mark.merge(mark), mark.at);
        }
        ids
    }

    /// Begins a compaction if enough slots are free. `lower` is then called for every entry, and then `end_compaction`.
    pub fn begin_compaction(&mut self) -> bool {
        let (limit, is_sparse) = (self.count as Id, self.free.len() > self.count / 8 + MIN_SPARE_SLOTS);
        if is_sparse {
            self.free.retain(|&id| id < limit);
            self.compacting_to = Some(limit);
        }
        is_sparse
    }

    /// Replaces the high numbers in an entry's record, of which `stored` is the part after the key.
    pub(super) fn lower(&mut self, stored: &mut [u8], hasher: &KeyHasher) {
        let count = StoredDepends::split(stored).0.slots.len();
        for number in &mut stored[HEADER_BYTES..].as_chunks_mut().0[..count] {
            let id = Id::from_ne_bytes(*number);
            if let Some(lower) = self.lower_place(id, hasher) {
                self.slots[lower as usize].holders += 1;
                self.let_go(id, hasher);
                *number = lower.to_ne_bytes();
            }
        }
    }

    /// Moves a high slot down, unless it has moved already or new dependencies have taken the room.
    fn lower_place(&mut self, id: Id, hasher: &KeyHasher) -> Option<Id> {
        let slot = *self.compacting_to.filter(|&limit| id >= limit).map(|_| &self.slots[id as usize])?;
        if slot.has_moved {
            return Some(slot.moved_to);
        }
        let (moved_to, hash) = (self.free.pop()?, hasher.hash(self.key(id)));
        self.slots[moved_to as usize] = Slot { holders: 1, ..slot };
        self.slots[id as usize] = Slot { has_moved: true, moved_to, ..slot };
        self.set_marked(moved_to, self.is_marked(id));
        self.set_marked(id, true);
        self.keys.set_owner(slot.key_length.into(), slot.record, moved_to);
        self.index.remove(hash, id);
        self.index.insert(hash, moved_to);
        Some(moved_to)
    }

    pub fn end_compaction(&mut self) {
        let length = self.slots.iter().rposition(|slot| slot.holders > 0).map_or(0, |last| last + 1);
        let high = self.compacting_to.take().unwrap_or(0)..length as Id;
        self.free.retain(|&id| (id as usize) < length);
        self.free.extend(high.filter(|&id| self.slots[id as usize].holders == 0));
        self.free.shrink_to_fit();
        self.slots.truncate(length);
        self.marked.truncate(length.div_ceil(64));
        self.marked.shrink_to_fit();
    }

    #[cfg(test)]
    pub fn touched_bytes(&self) -> usize {
        self.slots.touched_bytes() + self.keys.touched_bytes() + size_of::<Id>() * self.free.capacity()
    }
}
