//! The keys that entries depend on.
//!
//! Each such key has one slot for as long as any entry names it, and an entry holds the numbers of its slots. An
//! invalidation marks the slot and touches no entry, however many there are: a read compares the marks with its entry's
//! age. The map has marks of its own, for the same purpose.

use super::{Id, index::HashIndex};
use crate::{fences::Mark, hash::KeyHasher, time::Moment};

/// A slot, its place in the index, and its key's allocation.
const SLOT_BYTES: usize = size_of::<Slot>() + 38 + 16;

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
        if self.keys.is_empty() { 0 } else { 10 + 4 * self.keys.len() }
    }

    /// The bytes that their slots take if no other entry shares any.
    pub(super) fn most_slot_bytes(self) -> usize {
        self.keys.iter().map(|key| SLOT_BYTES + key.len()).sum()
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
        let (&[sources @ .., low, high], rest) = bytes.split_first_chunk::<10>().expect("the record was made so");
        let (slots, rest) = rest.split_at(4 * usize::from(u16::from_ne_bytes([low, high])));
        (StoredDepends { other_sources: u64::from_ne_bytes(sources), slots: slots.as_chunks().0 }, rest)
    }

    #[inline]
    pub fn slots(self) -> impl Iterator<Item = Id> {
        self.slots.iter().map(|&slot| Id::from_ne_bytes(slot))
    }
}

#[derive(Default)]
pub struct Slot {
    pub key: Box<[u8]>,
    pub mark: Mark,
    dependents: u32,
}

#[derive(Default)]
pub struct Dependencies {
    index: HashIndex,
    slots: Vec<Slot>,
    free: Vec<Id>,
    /// A bit for each slot that has a mark. Most have none, and this stays in the processor's cache where the slots do not.
    marked: Vec<u64>,
    /// No mark is later than this, so entries stored since need not check their slots.
    pub latest: Moment,
    slot_bytes: usize,
}

impl Dependencies {
    fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.slot_bytes
    }

    #[inline]
    pub fn slot(&self, id: Id) -> &Slot {
        &self.slots[id as usize]
    }

    #[inline]
    pub fn is_marked(&self, id: Id) -> bool {
        self.marked[id as usize / 64] >> (id % 64) & 1 == 1
    }

    fn find(&self, key: &[u8], hash: u64) -> Option<Id> {
        self.index.find(hash, &|id| *self.slot(id).key == *key)
    }

    /// Takes a slot for each dependency, and returns the bytes for the entry's record.
    pub(super) fn acquire(&mut self, depends: Depends<'_>, hasher: &KeyHasher) -> Vec<u8> {
        let mut bytes = [&depends.other_sources.to_ne_bytes()[..], &(depends.keys.len() as u16).to_ne_bytes()].concat();
        for key in depends.keys {
            let id = self.find(key, hasher.hash(key)).unwrap_or_else(|| {
                let id = self.free.pop().unwrap_or(self.slots.len() as Id);
                self.slots.resize_with(self.slots.len().max(id as usize + 1), Slot::default);
                self.slots[id as usize].key = key[..].into();
                self.marked.resize(self.slots.len().div_ceil(64), 0);
                self.marked[id as usize / 64] &= !(1 << (id % 64));
                self.index.insert(hasher.hash(key), id);
                self.slot_bytes += SLOT_BYTES + key.len();
                id
            });
            self.slots[id as usize].dependents += 1;
            bytes.extend(id.to_ne_bytes());
        }
        bytes
    }

    /// Releases the slots of a removed entry.
    pub(super) fn release(&mut self, depends: StoredDepends<'_>, hasher: &KeyHasher) {
        for id in depends.slots() {
            let slot = &mut self.slots[id as usize];
            slot.dependents -= 1;
            if slot.dependents == 0 {
                let key = std::mem::take(slot).key;
                self.index.remove(hasher.hash(&key), id);
                self.slot_bytes -= SLOT_BYTES + key.len();
                self.free.push(id);
            }
        }
        if self.free.len() == self.slots.len() {
            (self.slots, self.free, self.marked) = Default::default();
        }
    }

    /// Records an invalidation of the key, and returns whether any entry depends on it.
    pub fn mark(&mut self, key: &[u8], hash: u64, at: Moment, due: Moment) -> bool {
        let Some(id) = (!self.is_empty()).then(|| self.find(key, hash)).flatten() else { return false };
        self.marked[id as usize / 64] |= 1 << (id % 64);
        let mark = &mut self.slots[id as usize].mark;
        (*mark, self.latest) = (mark.merge(Mark::new(at, due)), at);
        true
    }
}
