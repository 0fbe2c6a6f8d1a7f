//! The keys that entries depend on.
//!
//! Each such key has one slot for as long as any entry names it, and an entry holds the numbers of its slots. An
//! invalidation marks the slot and touches no entry, however many there are: a read compares the marks with its entry's
//! age. A client of the map cannot do that, so the few entries that have copies there are listed.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use foldhash::HashSet;

use super::{Id, index::HashIndex};
use crate::{fences::Mark, hash::KeyHasher, time::Moment};

/// A slot, its place in the index, and its key's allocation.
const SLOT_BYTES: usize = size_of::<Slot>() + 38 + 16;
/// What it costs to list one copy under one key, if that key has no other.
const LINK_BYTES: usize = 192;
/// The most copies that one invalidation takes out of the map. Past this, dependents are read over the socket.
const MAX_LINKS: usize = 16 << 10;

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
    /// By the key that they depend on, the keys that may have a copy in the map.
    copied: BTreeMap<Box<[u8]>, HashSet<Arc<[u8]>>>,
    links: usize,
    slot_bytes: usize,
    link_bytes: usize,
}

impl Dependencies {
    fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.slot_bytes + self.link_bytes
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

    /// Releases the slots of the removed entry with this key.
    pub(super) fn release(&mut self, depends: StoredDepends<'_>, key: &[u8], hasher: &KeyHasher) {
        for id in depends.slots() {
            let slot = &mut self.slots[id as usize];
            if let Some(copied) = self.copied.get_mut(&slot.key)
                && copied.remove(key)
            {
                (self.links, self.link_bytes) = (self.links - 1, self.link_bytes - link_cost(&slot.key, key));
                if copied.is_empty() {
                    self.copied.remove(&slot.key);
                }
            }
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

    /// Lists the entry's copy under each dependency. Returns false if the entry may not have a copy.
    pub(super) fn list_copy(&mut self, depends: StoredDepends<'_>, key: &[u8]) -> bool {
        if depends.other_sources != 0 || self.links + depends.slots.len() > MAX_LINKS {
            return false;
        }
        let key = Arc::<[u8]>::from(key);
        for name in depends.slots().map(|id| &self.slots[id as usize].key) {
            if self.copied.entry(name.clone()).or_default().insert(key.clone()) {
                (self.links, self.link_bytes) = (self.links + 1, self.link_bytes + link_cost(name, &key));
            }
        }
        true
    }

    /// Unlists and visits the copies that depend on this key, or on any key with this prefix.
    pub(super) fn unlist_copies(&mut self, start: &[u8], is_prefix: bool, mut visit: impl FnMut(&[u8])) {
        let from_start = self.copied.range::<[u8], _>((Bound::Included(start), Bound::Unbounded)).map(|(name, _)| name);
        let names: Vec<_> = from_start
            .take_while(|name| if is_prefix { name.starts_with(start) } else { ***name == *start })
            .cloned()
            .collect();
        for name in names {
            for key in self.copied.remove(&name).unwrap_or_default() {
                (self.links, self.link_bytes) = (self.links - 1, self.link_bytes - link_cost(&name, &key));
                visit(&key);
            }
        }
    }
}

fn link_cost(name: &[u8], key: &[u8]) -> usize {
    LINK_BYTES + name.len() + key.len()
}
