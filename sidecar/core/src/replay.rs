//! Replays traces against the store's policy and the history, for the benchmarks.

use fenceline_config::Policy;
use fenceline_schemas::{BusId, Invalidation, Position};

use crate::{
    cache::TableSizes,
    counts::Counter,
    fences::History,
    hash::KeyHasher,
    store::table::{Entry, EvictionObserver, NewEntry, Table},
    time::Moment,
};

struct Unwatched;

impl EvictionObserver for Unwatched {
    fn is_hot(&self, _: u64) -> bool {
        false
    }

    fn evicted(&self, _: &[u8]) {}
}

/// Counts the hits of a store with room for `entries` equal entries, which is filled on every miss.
pub fn hits(trace: &[u64], entries: usize) -> usize {
    let hasher = KeyHasher::new(1);
    let mut store = Table::new([(Policy::TinyLfu, None)].into_iter(), hasher.clone(), usize::MAX);
    let mut hits = 0;
    for key in trace.iter().map(|key| key.to_le_bytes()) {
        let hash = hasher.hash(&key);
        if let Some(id) = store.find(&key, hash) {
            store.touch(id, hash);
            hits += 1;
        } else {
            store.insert(
                NewEntry { key: &key, version: None, value: &[], entry: Entry::default(), depends: Default::default() },
                hash,
                &Unwatched,
            );
            store.soft_limit = store.bytes() / store.len() * entries;
        }
    }
    hits
}

/// The share of valid stamps that a sidecar of this `memory` refuses, after `keys` other keys have been invalidated.
pub fn false_misses(memory_bytes: usize, keys: usize) -> f64 {
    const TRIES: usize = 100_000;
    let (at, mut random) = (|offset| Position { bus: BusId(1), offset }, fastrand::Rng::with_seed(1));
    let mut history = History::new(TableSizes::of(memory_bytes).history, Counter::default());
    history.restart(Some(at(0)), Moment::START);
    (0..keys).for_each(|_| history.note(&Invalidation::Deleted { key: Vec::new() }, random.u64(..), at(1)));
    (0..TRIES).filter(|_| history.complete_from(random.u64(..)).is_none_or(|from| from.offset > 0)).count() as f64
        / TRIES as f64
}
