//! What a pool remembers of keys that it may not hold.

use crate::hash::bucket_of;

/// Counters are halved after this many counted uses for each entry.
const SAMPLE_PER_ENTRY: usize = 16;

/// How often keys were used lately: a count-min sketch of 4-bit counters, with a key's four in one cache line.
pub struct Frequencies {
    lines: Vec<[u64; 8]>,
    additions: usize,
    entries: usize,
}

impl Frequencies {
    pub fn new(entries: usize) -> Frequencies {
        Frequencies { lines: vec![[0; 8]; entries.div_ceil(8).max(64)], additions: 0, entries: entries.max(8) }
    }

    /// Whether the sketch is about the right size for a pool of this many entries.
    pub fn suits(&self, entries: usize) -> bool {
        (self.entries / 4..=self.entries * 2).contains(&entries.max(8))
    }

    pub fn is_too_large_for(&self, entries: usize) -> bool {
        entries.max(8) < self.entries / 4
    }

    /// The line, and each counter's word and shift.
    fn counters_of(&self, hash: u64) -> (usize, [(usize, u32); 4]) {
        let counter = |row: usize| {
            let bits = (hash >> (8 * row)) as usize;
            (2 * row + (bits & 1), (bits >> 1 & 15) as u32 * 4)
        };
        (bucket_of(hash, self.lines.len()), [0, 1, 2, 3].map(counter))
    }

    pub fn get(&self, hash: u64) -> usize {
        let (line, counters) = self.counters_of(hash);
        counters.into_iter().fold(15, |least, (word, shift)| least.min(self.lines[line][word] >> shift & 15)) as usize
    }

    /// Raises only the lowest counters, which keeps collisions from adding up.
    pub fn add(&mut self, hash: u64) {
        let (least, (line, counters)) = (self.get(hash) as u64, self.counters_of(hash));
        if least == 15 {
            return;
        }
        for (word, shift) in counters {
            let word = &mut self.lines[line][word];
            *word += u64::from(*word >> shift & 15 == least) << shift;
        }
        self.additions += 1;
        if self.additions >= SAMPLE_PER_ENTRY * self.entries {
            self.additions /= 2;
            self.lines.as_flattened_mut().iter_mut().for_each(|word| *word = *word >> 1 & 0x7777_7777_7777_7777);
        }
    }
}

/// About the last `capacity` keys that were added. Each new one overwrites another at random.
pub struct Ghosts(Vec<u32>);

impl Ghosts {
    pub fn new(capacity: usize) -> Ghosts {
        Ghosts(vec![0; capacity.max(8)])
    }

    pub fn add(&mut self, hash: u64) {
        let bucket = bucket_of(hash, self.0.len());
        self.0[bucket] = hash as u32;
    }

    pub fn take(&mut self, hash: u64) -> bool {
        let bucket = bucket_of(hash, self.0.len());
        let found = self.0[bucket] == hash as u32;
        if found {
            self.0[bucket] = 0;
        }
        found
    }
}
