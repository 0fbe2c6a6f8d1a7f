//! Each key's recent invalidations, in a fixed amount of memory.
//!
//! An evicted tombstone is folded into `evicted`, which keeps one moment for each class of key hashes and only ever
//! raises it. So a key's fence is never older than its last invalidation. That moment has no version, so it counts as a
//! break.

use super::Fence;
use crate::{counts::Counter, hash::bucket_of, prefetch::prefetch, time::Moment};

const WAYS: usize = 4;
/// The classes of one set, which lie side by side and take as much memory as the set.
const CLASSES: usize = size_of::<[Tombstone; WAYS]>() / size_of::<u64>();

#[derive(Clone, Copy, Default)]
struct Tombstone {
    /// Keys with one hash share a tombstone, which is at least as strict as either's own.
    hash: u64,
    fence: Fence,
}

pub struct Tombstones {
    sets: Vec<[Tombstone; WAYS]>,
    evicted: Vec<u64>,
    evicted_early: Counter,
}

impl Tombstones {
    pub fn new(bytes: usize, evicted_early: Counter) -> Tombstones {
        let sets = (bytes / 2 / size_of::<[Tombstone; WAYS]>()).max(1);
        Tombstones { sets: vec![Default::default(); sets], evicted: vec![0; sets * CLASSES], evicted_early }
    }

    pub fn fence(&self, hash: u64) -> Fence {
        match self.sets[self.set_of(hash)].iter().find(|tombstone| tombstone.hash == hash) {
            Some(tombstone) => tombstone.fence,
            None => Fence::default().with_break(Moment(self.evicted[self.class_of(hash)])),
        }
    }

    /// Replaces the key's fence by `change` of it. Evicting a tombstone from before `horizon` refuses no lease.
    pub fn update(&mut self, hash: u64, horizon: Moment, change: impl FnOnce(Fence) -> Fence) {
        let fence = change(self.fence(hash));
        let set = self.set_of(hash);
        let place = self.sets[set].iter_mut().min_by_key(|tombstone| (tombstone.hash != hash, tombstone.fence.last));
        let old = std::mem::replace(place.expect("a set has ways"), Tombstone { hash, fence });
        if old.hash != hash && old.fence.last != Moment::NEVER {
            let class = self.class_of(old.hash);
            self.evicted[class] = self.evicted[class].max(old.fence.last.0);
            if old.fence.last > horizon {
                self.evicted_early.inc();
            }
        }
    }

    /// Prefetches these keys' sets, so that their cache misses overlap instead of stalling each update in turn.
    pub fn prefetch(&self, hashes: &[u64]) {
        for set in hashes.iter().map(|&hash| self.set_of(hash)) {
            let (ways, classes) = (&self.sets[set], &self.evicted[set * CLASSES..][..CLASSES]);
            [&ways[0].fence, &ways[WAYS - 1].fence].into_iter().for_each(prefetch);
            ways.iter().for_each(|tombstone| prefetch(&tombstone.hash));
            classes.iter().step_by(8).chain(classes.last()).for_each(prefetch);
        }
    }

    fn set_of(&self, hash: u64) -> usize {
        bucket_of(hash << 32, self.sets.len())
    }

    fn class_of(&self, hash: u64) -> usize {
        self.set_of(hash) * CLASSES + bucket_of(hash, CLASSES)
    }
}
