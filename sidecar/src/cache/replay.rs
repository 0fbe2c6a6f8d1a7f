//! Replays a trace against the store's policy, for the hit-ratio benchmark.

use fenceline_schemas::config::Policy;

use super::store::{Entry, Evictor, KeyHasher, NewEntry, Store};

struct Unwatched;

impl Evictor for Unwatched {
    fn is_hot(&self, _: u64) -> bool {
        false
    }

    fn evicted(&self, _: &[u8]) {}
}

/// Counts the hits of a store with room for `entries` equal entries, which is filled on every miss.
pub fn hits(trace: &[u64], entries: usize) -> usize {
    let hasher = KeyHasher(foldhash::quality::FixedState::with_seed(1));
    let mut store = Store::new([(Policy::TinyLfu, None)].into_iter(), hasher.clone(), usize::MAX);
    let mut hits = 0;
    for key in trace.iter().map(|key| key.to_le_bytes()) {
        let hash = hasher.hash(&key);
        if let Some(id) = store.find(&key, hash) {
            store.touch(id, hash);
            hits += 1;
        } else {
            store.insert(NewEntry { key: &key, version: None, value: &[], entry: Entry::default() }, hash, &Unwatched);
            store.soft_limit = store.bytes() / store.len() * entries;
        }
    }
    hits
}
