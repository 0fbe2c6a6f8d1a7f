//! This pod's own invalidations, until their *echo* has come back over the bus and put them in the history. Each has a
//! rising number.
//!
//! Up to a cap each is known exactly, so that a client's invalidation does not hide what it has just written under
//! another key. Past the cap they apply to more keys, and never to fewer.

use std::collections::VecDeque;

use fenceline_schemas::{BusId, Invalidation, Position};
use foldhash::HashMap;

use crate::hash::bucket_of;

const MAX_KEYS: usize = 2048;
/// Keys past the cap that hash to one bucket wait for each other's echo.
const BUCKETS: usize = 4096;
const MAX_PREFIXES: usize = 64;
const MAX_AWAITED: usize = 256;

pub struct Echoes {
    /// Each key's last number, by its hash.
    keys: HashMap<u64, u64>,
    buckets: Vec<u64>,
    /// Each prefix with its number. Past the cap, the last entry is cut to the common start of all further prefixes.
    prefixes: Vec<(u64, Vec<u8>)>,
    /// The invalidations up to this number have come back.
    echoed: u64,
    /// Batches that are published and not yet back: each one's last number, and its position.
    awaited: VecDeque<(u64, Position)>,
}

impl Echoes {
    pub(super) fn new() -> Echoes {
        let buckets = vec![0; BUCKETS];
        Echoes { keys: HashMap::default(), buckets, prefixes: Vec::new(), echoed: 0, awaited: VecDeque::new() }
    }

    pub fn expect(&mut self, invalidation: &Invalidation, hash: u64, number: u64) {
        match invalidation {
            Invalidation::Prefix { prefix } => match self.prefixes.get_mut(MAX_PREFIXES - 1) {
                None => self.prefixes.push((number, prefix.clone())),
                Some((last, start)) => {
                    *last = number;
                    start.truncate(start.iter().zip(prefix).take_while(|(a, b)| a == b).count());
                }
            },
            _ if self.keys.len() < MAX_KEYS => _ = self.keys.insert(hash, number),
            _ => self.buckets[bucket_of(hash, BUCKETS)] = number,
        }
    }

    /// The number of the last invalidation that may apply to this key.
    fn number(&self, key: &[u8], hash: u64) -> u64 {
        let prefixes = self.prefixes.iter().filter(|(_, prefix)| key.starts_with(prefix)).map(|(number, _)| number);
        *prefixes.chain(self.keys.get(&hash)).fold(&self.buckets[bucket_of(hash, BUCKETS)], Ord::max)
    }

    pub fn published(&mut self, number: u64, position: Position) {
        self.awaited.truncate(MAX_AWAITED - 1);
        self.awaited.push_back((number, position));
    }

    /// Marks the batches up to `position` as echoed. So too those that went to a former bus, which are older than this
    /// history.
    pub fn reach(&mut self, position: Position) {
        let before = self.echoed;
        while let Some(&(number, at)) = self.awaited.front()
            && (position.has_reached(at) || position.bus != at.bus)
        {
            self.echoed = number;
            self.awaited.pop_front();
        }
        if self.echoed > before {
            self.keys.retain(|_, number| *number > self.echoed);
            self.prefixes.retain(|(number, _)| *number > self.echoed);
        }
    }

    /// An offset at or after the key's last invalidation by this pod: `u64::MAX` if that is unpublished, and zero once
    /// it is echoed.
    pub(super) fn awaited_at(&self, key: &[u8], hash: u64, bus: BusId) -> u64 {
        let number = self.number(key, hash);
        let published = self.awaited.iter().find(|&&(last, at)| last >= number && at.bus == bus);
        if number > self.echoed { published.map_or(u64::MAX, |(_, at)| at.offset) } else { 0 }
    }

    pub fn is_awaited(&self, key: &[u8], hash: u64) -> bool {
        self.number(key, hash) > self.echoed
    }
}
