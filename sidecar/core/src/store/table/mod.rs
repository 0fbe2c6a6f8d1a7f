//! The entries, within a budget of bytes.
//!
//! An entry is a 44-byte `Node`, a record with its bytes, and 8 bytes in the index.

mod copies;
mod dependencies;
mod index;
mod mapped;
mod node;
mod pool;
mod records;
mod sketch;
#[cfg(test)]
mod tests;

pub use copies::{Copies, EARLY_REFRESH_REACH, MapMemory};
pub use dependencies::Depends;
use dependencies::{Dependencies, Held};
use fenceline_config::Policy;
use fenceline_schemas::Version;
use index::Index;
use mapped::Mapped;
pub use node::{Entry, Flags, Id, LoadTime};
use node::{Extra, List, Node, Region};
use pool::Pool;
use records::Records;
use smallvec::SmallVec;

use crate::{hash::KeyHasher, prefetch::prefetch, time::Moment};

/// An eviction passes over at most this many hot keys, so that it ends even if all are hot.
const MAX_SPARED: usize = 64;
const MIN_SPARE_NODES: usize = 1024;
/// An entry over this part of the whole is large.
const LARGE_PARTS: usize = 100;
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
    /// With any, it has no version.
    pub depends: Depends<'a>,
}

pub struct Table {
    index: Index,
    nodes: Mapped<Node, { 2 << 20 }>,
    free: List,
    records: Records,
    pub dependencies: Dependencies,
    /// The first is shared by all namespaces with the default policy and no quota.
    pools: Vec<Pool>,
    pool_of: Vec<usize>,
    hasher: KeyHasher,
    /// Where `warm` last found these hashes. Only a hint, since the entries may have gone.
    warmed: SmallVec<[(u64, Id); 16]>,
    entries: usize,
    /// The last moment at which all entries ended, and how many of those are still here.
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
fn held_by<'a>(records: &'a Records, node: &Node) -> Option<Held<'a>> {
    let rest = || &records.get(node.record_length(), node.slot)[node.key_length.into()..];
    (node.extra == Extra::Dependencies).then(|| Held::split(rest()).0)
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
            index: Index::default(),
            nodes: Mapped::default(),
            free: List::default(),
            records: Records::default(),
            dependencies: Dependencies::default(),
            pools,
            hasher,
            warmed: SmallVec::new(),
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

    /// Like `find`, but the value and the list neighbours are already on their way while the key is compared.
    pub fn find_to_read(&self, key: &[u8], hash: u64) -> Option<Id> {
        if let Some(&(_, id)) = self.warmed.iter().find(|&&(warmed, _)| warmed == hash)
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

    /// Gets ready for reads of these keys. Their cache misses overlap here, where each read would wait for its own.
    pub fn warm(&mut self, hashes: &[u64]) {
        let found = hashes.iter().filter_map(|&hash| Some((hash, self.index.find(hash, &|_| true)?)));
        self.warmed = found.inspect(|&(_, id)| prefetch(&self.nodes[id as usize])).collect();
        self.warmed.iter().for_each(|&(_, id)| self.prefetch_for_read(id));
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

    /// The one way to change an entry.
    pub fn update(&mut self, id: Id, change: impl FnOnce(&mut Entry)) -> Entry {
        let node = &mut self.nodes[id as usize];
        let before = node.entry;
        change(&mut node.entry);
        if let Some(copies) = &mut self.copies {
            copies.follow(key_of(&self.records, node), &before, &node.entry);
        }
        node.entry
    }

    /// Takes its copy out of the map.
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
            (Extra::Dependencies, _) => (None, Held::split(rest).1),
            _ => (None, rest),
        }
    }

    /// Nothing if it has no dependencies.
    #[inline]
    pub fn held(&self, id: Id) -> Option<Held<'_>> {
        held_by(&self.records, &self.nodes[id as usize])
    }

    /// Returns whether the entry may have a copy in the map.
    pub fn list_copy(&mut self, id: Id) -> bool {
        let node = &self.nodes[id as usize];
        held_by(&self.records, node).is_none_or(|held| self.dependencies.list_copy(held, key_of(&self.records, node)))
    }

    /// Takes the copies out of the map that depend on this key, or on any with this prefix.
    pub fn withdraw_dependents(&mut self, start: &[u8], is_prefix: bool) {
        let mut writer = self.copies.as_mut().map(|copies| &mut copies.writer);
        self.dependencies
            .unlist_copies(start, is_prefix, |key| writer.iter_mut().for_each(|writer| writer.remove(key)));
    }

    /// Tells the policy of a read.
    pub fn touch(&mut self, id: Id, hash: u64) {
        let pool = self.pool_of[usize::from(self.entry(id).namespace)];
        self.pools[pool].touch(&mut self.nodes, id, hash);
    }

    /// Returns whether there was room. The key's old entry is gone either way, and the new one may be evicted at once.
    pub fn insert(&mut self, new: NewEntry<'_>, hash: u64, evictor: &impl Evictor) -> bool {
        if let Some(old) = self.find(new.key, hash) {
            self.remove(old);
        }
        let mut node = Node::default();
        (node.key_length, node.value_length) =
            (new.key.len() as u16, (new.depends.record_bytes() + new.value.len()) as u32);
        node.entry = new.entry;
        node.extra = match new.version {
            _ if !new.depends.keys.is_empty() => Extra::Dependencies,
            Some(_) => Extra::Version,
            None => Extra::None,
        };
        let (pool, cost) = (self.pool_of[usize::from(new.entry.namespace)], node.cost());
        let quota = self.pools[pool].quota_bytes;
        let lacking = (self.bytes() + cost).saturating_sub(self.soft_limit);
        self.was_full = lacking > 0;
        if cost > quota.min(self.soft_limit) && self.pools[pool].policy != Policy::Pinned {
            return false;
        }
        // A small one may wait in the window for its contest. By then a large one would have displaced many others.
        let is_judged_first = pool == 0 && lacking.min(cost) > self.soft_limit / LARGE_PARTS && !evictor.is_hot(hash);
        if is_judged_first {
            self.pools[pool].begin_history();
        }
        self.pools[pool].expect(hash, cost);
        let hash_of = |node: &Node| self.hasher.hash(key_of(&self.records, node));
        if is_judged_first && !self.pools[pool].outweighs(&self.nodes, hash, lacking, &hash_of) {
            evictor.evicted(new.key);
            return true;
        }
        while self.pools[pool].bytes() + cost > quota {
            if !self.evict_from(pool, cost, evictor) {
                return false;
            }
        }
        let room = cost + new.depends.most_slot_bytes();
        while self.bytes() + room > self.soft_limit && self.evict(room, evictor) {}
        if self.bytes() + room > self.hard_limit {
            return false;
        }

        let id = self.free.newest().unwrap_or(self.nodes.len() as Id);
        let version = new.version.map(|version| version.0.to_ne_bytes());
        let slots = (node.extra == Extra::Dependencies).then(|| self.dependencies.acquire(new.depends, &self.hasher));
        let extra = slots.as_deref().or(version.as_ref().map(|bytes| &bytes[..]));
        node.slot = self.records.add(id, &[new.key, extra.unwrap_or_default(), new.value]);
        if id < self.id_limit() {
            self.free.remove(&mut self.nodes, id);
            self.nodes[id as usize] = node;
        } else {
            self.nodes.extend_from_slice(&[node]);
        }
        self.pools[pool].add(&mut self.nodes, id);
        self.index.insert(hash, id);
        (self.entries, self.bytes) = (self.entries + 1, self.bytes + cost);
        true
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
        if let Some(held) = held_by(&self.records, node) {
            self.dependencies.release(held, key_of(&self.records, node), &self.hasher);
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

    /// Gives back up to so many nodes from the end, whose entries move to free ones. Returns whether any are still free.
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

    /// No entry that is added from now on was stored before `at`.
    pub fn note_flush(&mut self, at: Moment) {
        self.flushed = (at, self.entries);
    }

    pub fn len_since_flush(&self) -> usize {
        self.entries - self.flushed.1
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.dependencies.bytes()
    }

    /// That of the shared pool.
    pub fn window_share(&self) -> f64 {
        self.pools[0].window_share
    }
}
