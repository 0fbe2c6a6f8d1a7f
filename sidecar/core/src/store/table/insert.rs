//! Adding an entry to the table, and evicting others to make room for it.

use fenceline_config::Policy;

use super::{
    EvictionObserver, NewEntry, Table, key_of,
    node::{Extra, Id, Node},
    pool::Pool,
};

/// An eviction passes over at most this many hot keys, so that it ends even if all are hot.
const MAX_SPARED: usize = 64;
/// An entry is large if it needs more than the whole budget divided by this.
const LARGE_PARTS: usize = 100;

impl Table {
    /// Returns whether there was room. The key's old entry is gone either way, and the new one may be evicted at once.
    pub fn insert(&mut self, new: NewEntry<'_>, hash: u64, observer: &impl EvictionObserver) -> bool {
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
        let (quota, room) = (self.pools[pool].quota_bytes, cost + new.depends.most_slot_bytes());
        let lacking = (self.bytes() + cost).saturating_sub(self.soft_limit);
        self.was_full = lacking > 0;
        if room > quota.min(self.soft_limit) && self.pools[pool].policy != Policy::Pinned {
            return false;
        }
        // Check a large entry for admission before evicting for it. A small one is checked when it leaves the window.
        let is_judged_first = pool == 0 && lacking.min(cost) > self.soft_limit / LARGE_PARTS && !observer.is_hot(hash);
        if is_judged_first {
            self.pools[pool].track_usage();
        }
        self.pools[pool].note_insert(hash, cost);
        let hash_of = |node: &Node| self.hasher.hash(key_of(&self.records, node));
        if is_judged_first && !self.pools[pool].outweighs(&self.nodes, hash, lacking, &hash_of) {
            observer.evicted(new.key);
            return true;
        }
        while self.pools[pool].bytes() + self.pools[pool].dependency_bytes + room > quota {
            if !self.evict_from(pool, cost, observer) {
                return false;
            }
        }
        while self.bytes() + room > self.soft_limit && self.evict(room, observer) {}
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
        self.pools[pool].dependency_bytes += room - cost;
        self.index.insert(hash, id);
        (self.entries, self.bytes) = (self.entries + 1, self.bytes + cost);
        true
    }

    /// Evicts one entry from the pool that is fullest for its quota. Returns whether there was one.
    pub fn evict(&mut self, incoming: usize, observer: &impl EvictionObserver) -> bool {
        let fullness = |pool: &Pool| pool.bytes() as f64 / pool.quota_bytes.min(self.soft_limit).max(1) as f64;
        let evictable = self.pools.iter().enumerate().filter(|(_, pool)| pool.policy != Policy::Pinned);
        let fullest = evictable.max_by(|(_, a), (_, b)| fullness(a).total_cmp(&fullness(b))).map(|(index, _)| index);
        fullest.is_some_and(|pool| self.evict_from(pool, incoming, observer))
    }

    fn evict_from(&mut self, pool: usize, incoming: usize, observer: &impl EvictionObserver) -> bool {
        let hash_of = |node: &Node| self.hasher.hash(key_of(&self.records, node));
        let mut spared = 0;
        let victim = loop {
            let Some(id) = self.pools[pool].victim(&mut self.nodes, incoming, &hash_of) else { return false };
            if spared == MAX_SPARED || !observer.is_hot(hash_of(&self.nodes[id as usize])) {
                break id;
            }
            self.pools[pool].spare(&mut self.nodes, id);
            spared += 1;
        };
        observer.evicted(self.key(victim));
        self.remove(victim);
        true
    }
}
