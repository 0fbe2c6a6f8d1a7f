//! Replays traces against the store's policy, the fences and the history, for the benchmarks.

use std::time::Duration;

use fenceline_config::Policy;
use fenceline_schemas::{BusId, Position};

use crate::{
    counts::Counts,
    fences::{Fences, History},
    hash::KeyHasher,
    store::table::{Entry, EvictionObserver, NewEntry, Table},
    table_sizes::TableSizes,
    time::Moment,
};

const TRIES: usize = 100_000;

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

/// What is invalidated. Either kind lies under `ref:`, as do the keys that are then tried, which none of them names.
#[derive(Clone, Copy)]
pub enum Traffic {
    Keys,
    Prefixes,
}

/// All are of one length, and even numbers are invalidated.
fn start_of(number: usize) -> String {
    format!("ref:{number:08}/")
}

/// The share of untouched keys for which `is_hurt` holds.
fn share_of_keys(is_hurt: impl Fn(&[u8], u64) -> bool) -> f64 {
    let keys = (0..TRIES).map(|n| format!("{}main", start_of(2 * n + 1)).into_bytes());
    keys.filter(|key| is_hurt(key, KeyHasher::new(1).hash(key))).count() as f64 / TRIES as f64
}

/// The share of valid stamps that a sidecar of this `memory` refuses, after `count` other invalidations.
pub fn false_misses(memory_bytes: usize, traffic: Traffic, count: usize) -> f64 {
    let (at, hasher) = (|offset| Position { bus: BusId(1), offset }, KeyHasher::new(1));
    let mut history = History::new(TableSizes::of(memory_bytes).history, hasher.clone());
    history.restart(Some(at(0)), Moment::START);
    for name in (0..count).map(|n| start_of(2 * n)) {
        match traffic {
            Traffic::Keys => history.note_key(hasher.hash(name.as_bytes()), at(1)),
            Traffic::Prefixes => history.note_prefix(name.as_bytes(), at(1)),
        }
    }
    share_of_keys(|key, hash| {
        history.complete_from(hash) != Some(at(0)) || history.last_invalidation(key, hash).is_some()
    })
}

/// The share of fills whose lives such a sidecar shortens, while `per_s` other invalidations come each second.
pub fn false_doubts(memory_bytes: usize, traffic: Traffic, per_s: u32) -> f64 {
    const ALLOWANCE: Duration = Duration::from_secs(15);
    let hasher = KeyHasher::new(1);
    let mut fences = Fences::new(TableSizes::of(memory_bytes), false, &hasher, &Counts::default(), 3 * ALLOWANCE);
    for n in 0..2 * ALLOWANCE.as_secs() as u32 * per_s {
        let (name, at) = (start_of(2 * n as usize), Moment::START + Duration::from_secs(1) * n / per_s);
        match traffic {
            Traffic::Keys => fences.raise_hash(hasher.hash(name.as_bytes()), at),
            Traffic::Prefixes => fences.raise_prefix(name.as_bytes(), at),
        }
    }
    share_of_keys(|key, hash| fences.of(key, hash, Moment::START + 2 * ALLOWANCE).last > Moment::START + ALLOWANCE)
}
