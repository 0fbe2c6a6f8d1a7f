//! This pod's own invalidations, until their echo has come by the bus and put them in the history. Each has a rising number.
//!
//! Up to a cap each is known exactly, so that a client's invalidation does not hide what it has just written under
//! another key. Past the cap they cover more keys, and never fewer.

use std::collections::VecDeque;

use fenceline_schemas::{BusId, Invalidation, Position};
use foldhash::HashMap;

use crate::hash::spread;

const MAX_KEYS: usize = 2048;
/// Keys past the cap that share a place wait for each other's echo.
const PLACES: usize = 4096;
const MAX_PREFIXES: usize = 64;
const MAX_AWAITED: usize = 256;

pub struct Echoes {
    /// Each key's last number, by its hash.
    keys: HashMap<u64, u64>,
    places: Vec<u64>,
    /// Each with its number. Those past the cap cut the last one to what they all begin with.
    prefixes: Vec<(u64, Vec<u8>)>,
    echoed: u64,
    /// Numbers up to which all has been published, each with its position.
    awaited: VecDeque<(u64, Position)>,
}

impl Echoes {
    pub(super) fn new() -> Echoes {
        let places = vec![0; PLACES];
        Echoes { keys: HashMap::default(), places, prefixes: Vec::new(), echoed: 0, awaited: VecDeque::new() }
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
            _ => self.places[spread(hash, PLACES)] = number,
        }
    }

    /// The last one that may be of this key.
    fn number(&self, key: &[u8], hash: u64) -> u64 {
        let prefixes = self.prefixes.iter().filter(|(_, prefix)| key.starts_with(prefix)).map(|(number, _)| number);
        *prefixes.chain(self.keys.get(&hash)).fold(&self.places[spread(hash, PLACES)], Ord::max)
    }

    pub fn published(&mut self, number: u64, position: Position) {
        self.awaited.truncate(MAX_AWAITED - 1);
        self.awaited.push_back((number, position));
    }

    /// What went to a bus that is gone is older than this history.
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

    /// An offset at or behind that one's, or zero if its echo has come.
    pub(super) fn awaited_at(&self, key: &[u8], hash: u64, bus: BusId) -> u64 {
        let number = self.number(key, hash);
        let published = self.awaited.iter().find(|&&(last, at)| last >= number && at.bus == bus);
        if number > self.echoed { published.map_or(u64::MAX, |(_, at)| at.offset) } else { 0 }
    }

    pub fn is_awaited(&self, key: &[u8], hash: u64) -> bool {
        self.number(key, hash) > self.echoed
    }
}
