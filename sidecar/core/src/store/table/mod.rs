//! The entries, within a budget of bytes.
//!
//! An entry is a 44-byte `Node`, a record with its bytes, and 8 bytes in the index.

mod copies;
mod dependencies;
mod index;
mod insert;
mod mapped_vec;
mod node;
mod pool;
mod records;
mod sketch;
#[cfg(test)]
mod tests;

pub use copies::{Copies, CopyRules, EARLY_REFRESH_REACH, MapMemory};
pub use dependencies::Depends;
use dependencies::{Dependencies, StoredDepends};
use fenceline_config::Policy;
use fenceline_schemas::Version;
use index::HashIndex;
use mapped_vec::MappedVec;
pub use node::{Entry, Flags, Id, LoadTime};
use node::{Extra, List, Node, Region};
use pool::Pool;
use records::Records;
use smallvec::SmallVec;

use crate::{fences::Mark, hash::KeyHasher, prefetch::prefetch, time::Moment};

const MIN_SPARE_NODES: usize = 1024;
/// Past this many cache lines the processor streams a value in by itself.
const PREFETCH_LINES: usize = 18;

/// What the table consults before an eviction, and notifies after one.
pub trait EvictionObserver {
    fn is_hot(&self, hash: u64) -> bool;
    fn evicted(&self, key: &[u8]);
}

/// A namespace's eviction policy, and its quota in bytes.
pub type PoolSettings = (Policy, Option<usize>);

pub struct NewEntry<'a> {
    pub key: &'a [u8],
    pub version: Option<Version>,
    pub value: &'a [u8],
    pub entry: Entry,
    /// An entry with dependencies has no version.
    pub depends: Depends<'a>,
}

pub struct Table {
    index: HashIndex,
    nodes: MappedVec<Node, { 2 << 20 }>,
    free: List,
    records: Records,
    pub dependencies: Dependencies,
    /// The first is shared by all namespaces with the default policy and no quota.
    pools: Vec<Pool>,
    pool_of: Vec<usize>,
    hasher: KeyHasher,
    /// Where `prefetch` last found these hashes. Only a hint, since the entries may have gone.
    prefetched: SmallVec<[(u64, Id); 16]>,
    entries: usize,
    /// The moment of the last flush, and how many entries from before it are still here.
    flushed: (Moment, usize),
    bytes: usize,
    /// The last insertion lacked memory.
    pub was_full: bool,
    /// Only while a client reads the map.
    pub copies: Option<Copies>,
    /// Past this, entries are evicted.
    pub soft_limit: usize,
    /// Past this, which only pinned entries can reach, fills are refused.
    pub hard_limit: usize,
}

fn key_of<'a>(records: &'a Records, node: &Node) -> &'a [u8] {
    &records.get(node.record_length(), node.slot)[..node.key_length.into()]
}

#[inline]
fn dependencies_in<'a>(records: &'a Records, node: &Node) -> Option<StoredDepends<'a>> {
    let rest = || &records.get(node.record_length(), node.slot)[node.key_length.into()..];
    (node.extra == Extra::Dependencies).then(|| StoredDepends::split(rest()).0)
}

impl Table {
    pub fn new(namespaces: impl Iterator<Item = PoolSettings>, hasher: KeyHasher, limit: usize) -> Table {
        let mut pools = vec![Pool::new(Policy::TinyLfu, usize::MAX)];
        let pool_of = namespaces.map(|settings| match settings {
            (Policy::TinyLfu, None) => 0,
            (policy, quota) => {
                pools.push(Pool::new(policy, quota.unwrap_or(usize::MAX)));
                pools.len() - 1
            }
        });
        Table {
            pool_of: pool_of.collect(),
            index: HashIndex::default(),
            nodes: MappedVec::default(),
            free: List::default(),
            records: Records::default(),
            dependencies: Dependencies::default(),
            pools,
            hasher,
            prefetched: SmallVec::new(),
            entries: 0,
            flushed: (Moment::NEVER, 0),
            bytes: 0,
            was_full: false,
            copies: None,
            soft_limit: limit,
            hard_limit: limit,
        }
    }

    pub fn find(&self, key: &[u8], hash: u64) -> Option<Id> {
        self.index.find(hash, &|id| self.key(id) == key)
    }

    /// No two entries are stored at the same moment.
    pub fn find_stored_at(&self, hash: u64, stored: Moment) -> Option<Id> {
        self.index.find(hash, &|id| self.entry(id).stored == stored)
    }

    /// The keys that have this hash.
    pub fn keys_with(&self, hash: u64) -> Vec<Vec<u8>> {
        let keys = self.index.candidates(hash).into_iter().map(|id| self.key(id));
        keys.filter(|key| self.hash(key) == hash).map(Vec::from).collect()
    }

    /// Like `find`, but the value and the list neighbours are already on their way while the key is compared.
    pub fn find_to_read(&self, key: &[u8], hash: u64) -> Option<Id> {
        if let Some(&(_, id)) = self.prefetched.iter().find(|&&(prefetched, _)| prefetched == hash)
            && self.holds(id)
            && self.key(id) == key
        {
            return Some(id);
        }
        self.index.find(hash, &|id| {
            self.prefetch_for_read(id);
            self.key(id) == key
        })
    }

    /// Prefetches these keys' entries, so that their cache misses overlap instead of stalling each read in turn.
    pub fn prefetch(&mut self, hashes: &[u64]) {
        let found = hashes.iter().filter_map(|&hash| Some((hash, self.index.find(hash, &|_| true)?)));
        self.prefetched = found.inspect(|&(_, id)| prefetch(&self.nodes[id as usize])).collect();
        self.prefetched.iter().for_each(|&(_, id)| self.prefetch_for_read(id));
    }

    fn prefetch_for_read(&self, id: Id) {
        let node = &self.nodes[id as usize];
        self.records.get(node.record_length(), node.slot).iter().step_by(64).take(PREFETCH_LINES).for_each(prefetch);
        [node.previous, node.next]
            .iter()
            .filter_map(|&neighbour| self.nodes.get(neighbour as usize))
            .for_each(|neighbour| prefetch(&neighbour.next));
    }

    pub fn entry(&self, id: Id) -> &Entry {
        &self.nodes[id as usize].entry
    }

    /// The only way to change an entry, so that its copy in the map follows.
    pub fn update(&mut self, id: Id, change: impl FnOnce(&mut Entry)) -> Entry {
        let node = &mut self.nodes[id as usize];
        let before = node.entry;
        change(&mut node.entry);
        if let Some(copies) = &mut self.copies {
            copies.follow(key_of(&self.records, node), &before, &node.entry);
        }
        node.entry
    }

    /// Takes the entry's copy out of the map.
    pub fn withdraw(&mut self, id: Id) {
        if let Some(copies) = &mut self.copies {
            copies.writer.remove(key_of(&self.records, &self.nodes[id as usize]));
        }
    }

    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
    }

    pub fn key(&self, id: Id) -> &[u8] {
        key_of(&self.records, &self.nodes[id as usize])
    }

    /// The version, and the value as it is stored.
    pub fn contents(&self, id: Id) -> (Option<Version>, &[u8]) {
        let node = &self.nodes[id as usize];
        let rest = &self.records.get(node.record_length(), node.slot)[node.key_length.into()..];
        match (node.extra, rest.split_first_chunk()) {
            (Extra::Version, Some((&version, value))) => (Some(Version(i64::from_ne_bytes(version))), value),
            (Extra::Dependencies, _) => (None, StoredDepends::split(rest).1),
            _ => (None, rest),
        }
    }

    /// `None` if the entry has no dependencies.
    #[inline]
    pub fn depends(&self, id: Id) -> Option<StoredDepends<'_>> {
        dependencies_in(&self.records, &self.nodes[id as usize])
    }

    /// Marks the dependents of every key with this hash, also in the map. Returns whether there are any.
    pub fn mark_dependents(&mut self, hash: u64, mark: Mark) -> bool {
        let slots = self.dependencies.mark(hash, mark, &self.hasher);
        if let Some(copies) = &mut self.copies {
            slots.iter().for_each(|&slot| copies.writer.end_dependents(self.dependencies.key(slot)));
        }
        !slots.is_empty()
    }

    /// One step of a compaction of the dependencies.
    pub fn lower_dependencies(&mut self, id: Id) {
        if let Some(node) = self.nodes.get(id as usize).filter(|_| self.holds(id))
            && node.extra == Extra::Dependencies
        {
            let record = self.records.get_mut(node.record_length(), node.slot);
            self.dependencies.lower(&mut record[node.key_length.into()..], &self.hasher);
        }
    }

    /// Tells the policy of a read.
    pub fn touch(&mut self, id: Id, hash: u64) {
        let pool = self.pool_of[usize::from(self.entry(id).namespace)];
        self.pools[pool].touch(&mut self.nodes, id, hash);
    }

    pub fn remove(&mut self, id: Id) {
        self.withdraw(id);
        self.index.remove(self.hasher.hash(self.key(id)), id);
        let pool = self.pool_of[usize::from(self.entry(id).namespace)];
        self.pools[pool].remove(&mut self.nodes, id);
        self.free.push(&mut self.nodes, id);
        let node = &self.nodes[id as usize];
        (self.entries, self.bytes) = (self.entries - 1, self.bytes - node.cost());
        self.flushed.1 -= usize::from(node.entry.stored < self.flushed.0);
        if let Some(depends) = dependencies_in(&self.records, node) {
            self.pools[pool].dependency_bytes -= self.dependencies.release(depends, &self.hasher);
        }
        let slot = node.slot;
        if let Some(moved) = self.records.remove(node.record_length(), slot) {
            self.nodes[moved as usize].slot = slot;
        }
        if self.entries == 0 {
            self.nodes.truncate(0);
            self.free = List::default();
        }
    }

    /// Whether enough nodes are free to be worth giving back.
    pub fn is_sparse(&self) -> bool {
        self.nodes.len() - self.entries > self.entries / 16 + MIN_SPARE_NODES
    }

    /// Frees up to `count` nodes at the end, whose entries move to free nodes. Returns whether any node is still free.
    pub fn compact(&mut self, count: usize) -> bool {
        let mut length = self.nodes.len();
        for _ in 0..count.min(length - self.entries) {
            length -= 1;
            let (last, node) = (length as Id, self.nodes[length]);
            let Some(id) = self.free.newest().filter(|_| node.region != Region::Free) else {
                self.free.remove(&mut self.nodes, last);
                continue;
            };
            self.free.remove(&mut self.nodes, id);
            self.nodes[id as usize] = node;
            self.pools[self.pool_of[usize::from(node.entry.namespace)]].follow(&mut self.nodes, id);
            self.records.set_owner(node.record_length(), node.slot, id);
            let hash = self.hasher.hash(self.key(id));
            self.index.remove(hash, last);
            self.index.insert(hash, id);
        }
        self.nodes.truncate(length);
        self.pools.iter_mut().for_each(Pool::forget_if_small);
        length > self.entries
    }

    /// Every id is below this.
    pub fn id_limit(&self) -> Id {
        self.nodes.len() as Id
    }

    pub fn holds(&self, id: Id) -> bool {
        self.nodes.get(id as usize).is_some_and(|node| node.region != Region::Free)
    }

    pub fn len(&self) -> usize {
        self.entries
    }

    /// Counts all present entries as flushed. No entry that is added later may have a `stored` before `at`.
    pub fn note_flush(&mut self, at: Moment) {
        self.flushed = (at, self.entries);
    }

    pub fn len_since_flush(&self) -> usize {
        self.entries - self.flushed.1
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.dependencies.bytes()
    }

    /// The window's share of the shared pool.
    pub fn window_share(&self) -> f64 {
        self.pools[0].window_share
    }
}
