//! The entries, within a budget of bytes.
//!
//! An entry is a 44-byte `Node`, a record with its bytes, and 8 bytes in the index. The index is an
//! `scc` map because that resizes a few buckets at a time, where a plain table would stop every
//! read for as long as it takes to move a million entries.

mod mapped;
mod node;
mod pool;
mod records;
mod sketch;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasherDefault, Hash, Hasher};

use fenceline_schemas::{Version, config::Policy};
use mapped::{Mapped, prefetch};
pub use node::{Entry, Flags, Id, LoadTime};
use node::{NONE, Node, Region};
use pool::Pool;
use records::Records;
use smallvec::SmallVec;

use crate::hash::KeyHasher;

/// An eviction passes over at most this many hot keys, so that it ends even if all are hot.
const MAX_SPARED: usize = 64;
/// Past these the processor streams a value in by itself.
const PREFETCH_LINES: usize = 18;

/// What eviction asks and tells.
pub trait Evictor {
    fn is_hot(&self, hash: u64) -> bool;
    fn evicted(&self, key: &[u8]);
}

/// A namespace's policy and quota.
pub type Terms = (Policy, Option<usize>);

pub struct NewEntry<'a> {
    pub key: &'a [u8],
    pub version: Option<Version>,
    pub value: &'a [u8],
    pub entry: Entry,
}

#[derive(PartialEq, Eq)]
struct Indexed {
    hash: u32,
    id: Id,
}

struct Probe<'a> {
    hash: u32,
    matches: &'a dyn Fn(Id) -> bool,
}

impl Hash for Indexed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.hash);
    }
}

impl Hash for Probe<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.hash);
    }
}

impl scc::Equivalent<Indexed> for Probe<'_> {
    fn equivalent(&self, indexed: &Indexed) -> bool {
        self.hash == indexed.hash && (self.matches)(indexed.id)
    }
}

/// Widens a hash that is already good.
#[derive(Default)]
struct Widen(u64);

impl Hasher for Widen {
    fn write(&mut self, _: &[u8]) {
        unreachable!("only a u32 is hashed");
    }

    fn write_u32(&mut self, hash: u32) {
        self.0 = u64::from(hash) << 32 | u64::from(hash);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub struct Table {
    index: scc::HashMap<Indexed, (), BuildHasherDefault<Widen>>,
    nodes: Mapped<Node, { 2 << 20 }>,
    /// Free nodes are chained through `next`.
    free: Id,
    records: Records,
    /// The first is shared by all namespaces with the default policy and no quota.
    pools: Vec<Pool>,
    pool_of: Vec<usize>,
    hasher: KeyHasher,
    /// Where `warm` last found these hashes. Only a hint, since the entries may have gone.
    warmed: SmallVec<[(u64, Id); 16]>,
    entries: usize,
    bytes: usize,
    /// Past this, entries are evicted.
    pub soft_limit: usize,
    /// Past this, which only pinned entries can reach, fills are refused.
    pub hard_limit: usize,
}

fn key_of<'a>(records: &'a Records, node: &Node) -> &'a [u8] {
    &records.get(node.record_length(), node.slot)[..node.key_length.into()]
}

impl Table {
    pub fn new(namespaces: impl Iterator<Item = Terms>, hasher: KeyHasher, limit: usize) -> Table {
        let mut pools = vec![Pool::new(Policy::TinyLfu, usize::MAX)];
        let pool_of = namespaces.map(|terms| match terms {
            (Policy::TinyLfu, None) => 0,
            (policy, quota) => {
                pools.push(Pool::new(policy, quota.unwrap_or(usize::MAX)));
                pools.len() - 1
            }
        });
        Table {
            pool_of: pool_of.collect(),
            index: scc::HashMap::default(),
            nodes: Mapped::default(),
            free: NONE,
            records: Records::default(),
            pools,
            hasher,
            warmed: SmallVec::new(),
            entries: 0,
            bytes: 0,
            soft_limit: limit,
            hard_limit: limit,
        }
    }

    pub fn find(&self, key: &[u8], hash: u64) -> Option<Id> {
        self.probe(hash, &|id| self.key(id) == key)
    }

    /// Like `find`, but the value and the list neighbours are already on their way while the key is compared.
    pub fn find_to_read(&self, key: &[u8], hash: u64) -> Option<Id> {
        if let Some(&(_, id)) = self.warmed.iter().find(|&&(warmed, _)| warmed == hash)
            && self.holds(id)
            && self.key(id) == key
        {
            return Some(id);
        }
        self.probe(hash, &|id| {
            self.prefetch_for_read(id);
            self.key(id) == key
        })
    }

    /// Gets ready for reads of these keys. Their cache misses overlap here, where each read would wait for its own.
    pub fn warm(&mut self, hashes: &[u64]) {
        let found = hashes.iter().filter_map(|&hash| Some((hash, self.probe(hash, &|_| true)?)));
        self.warmed = found.inspect(|&(_, id)| prefetch(&self.nodes[id as usize])).collect();
        self.warmed.iter().for_each(|&(_, id)| self.prefetch_for_read(id));
    }

    #[inline]
    fn probe(&self, hash: u64, matches: &dyn Fn(Id) -> bool) -> Option<Id> {
        self.index.read_sync(&Probe { hash: hash as u32, matches }, |indexed, ()| indexed.id)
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

    pub fn entry_mut(&mut self, id: Id) -> &mut Entry {
        &mut self.nodes[id as usize].entry
    }

    pub fn key(&self, id: Id) -> &[u8] {
        key_of(&self.records, &self.nodes[id as usize])
    }

    /// The version, and the value as it is stored.
    pub fn contents(&self, id: Id) -> (Option<Version>, &[u8]) {
        let node = &self.nodes[id as usize];
        let rest = &self.records.get(node.record_length(), node.slot)[node.key_length.into()..];
        match rest.split_first_chunk().filter(|_| node.has_version) {
            Some((&version, value)) => (Some(Version(i64::from_ne_bytes(version))), value),
            None => (None, rest),
        }
    }

    /// Tells the policy of a read.
    pub fn touch(&mut self, id: Id, hash: u64) {
        let pool = self.pool_of[usize::from(self.entry(id).namespace)];
        self.pools[pool].touch(&mut self.nodes, id, hash);
    }

    /// Returns whether there was room. The key's old entry is gone either way.
    pub fn insert(&mut self, new: NewEntry<'_>, hash: u64, evictor: &impl Evictor) -> bool {
        if let Some(old) = self.find(new.key, hash) {
            self.remove(old);
        }
        let mut node = Node::default();
        (node.key_length, node.value_length) = (new.key.len() as u16, new.value.len() as u32);
        (node.entry, node.has_version) = (new.entry, new.version.is_some());
        let (pool, cost) = (self.pool_of[usize::from(new.entry.namespace)], node.cost());
        let quota = self.pools[pool].quota_bytes;
        if cost > quota.min(self.soft_limit) && self.pools[pool].policy != Policy::Pinned {
            return false;
        }
        self.pools[pool].expect(hash, cost);
        while self.pools[pool].bytes() + cost > quota {
            if !self.evict_from(pool, cost, evictor) {
                return false;
            }
        }
        while self.bytes + cost > self.soft_limit && self.evict(cost, evictor) {}
        if self.bytes + cost > self.hard_limit {
            return false;
        }

        let id = if self.free == NONE { self.nodes.len() as Id } else { self.free };
        let version = new.version.map(|version| version.0.to_ne_bytes());
        node.slot = self.records.add(id, &[new.key, version.as_ref().map_or(&[], |bytes| bytes), new.value]);
        match self.nodes.get_mut(id as usize) {
            Some(free) => self.free = std::mem::replace(free, node).next,
            None => self.nodes.extend_from_slice(&[node]),
        }
        self.pools[pool].add(&mut self.nodes, id);
        assert!(self.index.insert_sync(Indexed { hash: hash as u32, id }, ()).is_ok(), "a free id is not in the index");
        (self.entries, self.bytes) = (self.entries + 1, self.bytes + cost);
        true
    }

    pub fn remove(&mut self, id: Id) {
        self.index.remove_sync(&Indexed { hash: self.hasher.hash(self.key(id)) as u32, id });
        let pool = self.pool_of[usize::from(self.entry(id).namespace)];
        self.pools[pool].remove(&mut self.nodes, id);
        let node = &mut self.nodes[id as usize];
        node.next = std::mem::replace(&mut self.free, id);
        (self.entries, self.bytes) = (self.entries - 1, self.bytes - node.cost());
        let slot = node.slot;
        if let Some(moved) = self.records.remove(node.record_length(), slot) {
            self.nodes[moved as usize].slot = slot;
        }
        if self.entries == 0 {
            self.nodes.truncate(0);
            self.free = NONE;
        }
    }

    /// Evicts one entry from the pool that is fullest for its quota. Returns whether there was one.
    pub fn evict(&mut self, incoming: usize, evictor: &impl Evictor) -> bool {
        let fullness = |pool: &Pool| pool.bytes() as f64 / pool.quota_bytes.min(self.soft_limit).max(1) as f64;
        let evictable = self.pools.iter().enumerate().filter(|(_, pool)| pool.policy != Policy::Pinned);
        let fullest = evictable.max_by(|(_, a), (_, b)| fullness(a).total_cmp(&fullness(b))).map(|(index, _)| index);
        fullest.is_some_and(|pool| self.evict_from(pool, incoming, evictor))
    }

    fn evict_from(&mut self, pool: usize, incoming: usize, evictor: &impl Evictor) -> bool {
        let hash_of = |node: &Node| self.hasher.hash(key_of(&self.records, node));
        let mut spared = 0;
        let victim = loop {
            let Some(id) = self.pools[pool].victim(&mut self.nodes, incoming, &hash_of) else { return false };
            if spared == MAX_SPARED || !evictor.is_hot(hash_of(&self.nodes[id as usize])) {
                break id;
            }
            self.pools[pool].spare(&mut self.nodes, id);
            spared += 1;
        };
        evictor.evicted(self.key(victim));
        self.remove(victim);
        true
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

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// That of the shared pool.
    pub fn window_share(&self) -> f64 {
        self.pools[0].window_share
    }
}
