//! The writer's side of the index. A key has two buckets. If both are full, another key moves to its other bucket, or
//! is evicted.

use std::sync::atomic::Ordering::Release;

use crate::{layout::*, words::WordsMut};

/// The average load. A bucket that has yet to be split holds up to twice as many.
const KEYS_PER_BUCKET: usize = 3;

pub struct Index {
    pub geometry: Geometry,
    buckets: u32,
    pub keys: usize,
    serial: u64,
}

impl Index {
    pub fn new(words: &impl WordsMut, geometry: Geometry) -> Index {
        words.store(BUCKETS, 1);
        Index { geometry, buckets: 1, keys: 0, serial: 0 }
    }

    /// No reader looks past this.
    pub fn end(&self) -> usize {
        self.geometry.index() + SLOTS * self.buckets as usize
    }

    pub fn find(&self, words: &impl WordsMut, hash: u64) -> Option<usize> {
        self.geometry.find(words, hash, self.buckets).map(|(_, slot)| address_of(slot))
    }

    /// Points a slot at a record that has been written whole. Returns the address of a record that this has evicted.
    pub fn insert(&mut self, words: &impl WordsMut, hash: u64, address: usize) -> Option<usize> {
        if self.keys >= KEYS_PER_BUCKET * self.buckets as usize && self.end() + SLOTS <= self.geometry.records {
            self.split(words);
        }
        self.serial += 1;
        let buckets = self.geometry.buckets_of(hash, self.buckets);
        let free = free_slot(words, buckets).or_else(|| slots(buckets).find(|&at| self.move_aside(words, at)));
        let at = free.unwrap_or(buckets[0] + self.serial as usize % SLOTS);
        let evicted = free.is_none().then(|| self.clear(words, at));
        words.fence(Release);
        words.store(at, slot_for(hash, self.serial, address));
        self.keys += 1;
        evicted
    }

    /// Returns the address of the key's record, which may be overwritten from now on.
    pub fn remove(&mut self, words: &impl WordsMut, hash: u64) -> Option<usize> {
        self.geometry.find(words, hash, self.buckets).map(|(at, _)| self.clear(words, at))
    }

    fn clear(&mut self, words: &impl WordsMut, at: usize) -> usize {
        let address = address_of(words.load(at).expect("a slot is in the map"));
        words.store(at, 0);
        words.fence(Release);
        self.keys -= 1;
        address
    }

    /// The two buckets of the key in this slot, if there is one.
    fn buckets_of_slot(&self, words: &impl WordsMut, at: usize) -> Option<[usize; 2]> {
        let hash = words.load(address_of(words.load(at).filter(|&slot| slot != 0)?) + HASH)?;
        Some(self.geometry.buckets_of(hash, self.buckets))
    }

    fn move_aside(&self, words: &impl WordsMut, at: usize) -> bool {
        let free = self.buckets_of_slot(words, at).and_then(|buckets| free_slot(words, buckets));
        free.inspect(|&to| shift(words, at, to)).is_some()
    }

    fn split(&mut self, words: &impl WordsMut) {
        let (from, mut to) = (self.end() - (SLOTS << self.buckets.ilog2()), self.end());
        self.buckets += 1;
        for at in from..from + SLOTS {
            if self.buckets_of_slot(words, at).is_some_and(|buckets| !buckets.contains(&from)) {
                shift(words, at, to);
                to += 1;
            }
        }
        words.store(BUCKETS, self.buckets.into());
    }
}

fn slots(buckets: [usize; 2]) -> impl Iterator<Item = usize> {
    buckets.into_iter().flat_map(|bucket| bucket..bucket + SLOTS)
}

fn free_slot(words: &impl WordsMut, buckets: [usize; 2]) -> Option<usize> {
    slots(buckets).find(|&at| words.load(at) == Some(0))
}

/// A reader may miss a slot that is moving, and then asks the sidecar.
fn shift(words: &impl WordsMut, from: usize, to: usize) {
    let slot = words.load(from).expect("a slot is in the map");
    words.store(from, 0);
    words.fence(Release);
    words.store(to, slot);
}
