//! The most-read keys: a count-min sketch of a sample of the reads, and a list of its leaders.
//!
//! Counts are halved every second. A key is pinned from the configured rate on, and released only
//! below half of it, so that one near the line does not flap.

use std::cmp::Reverse;

use fenceline_schemas::MAX_KEY_BYTES;
use serde::Serialize;

/// One read in this many is counted.
pub const SAMPLE: u32 = 16;
const LEADERS: usize = 32;
const WIDTH: usize = 2048;

struct Leader {
    key: Box<[u8]>,
    hash: u64,
    count: u32,
    reads_per_s: u32,
    pinned: bool,
}

/// One of the most-read keys. A pinned one is spared from eviction.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct HotKey {
    pub key: String,
    pub reads_per_s: u32,
    pub pinned: bool,
}

pub struct HotKeys {
    rows: Box<[[u32; WIDTH]; 4]>,
    leaders: Vec<Leader>,
    pin_reads_per_s: u32,
}

impl HotKeys {
    pub fn new(pin_reads_per_s: u32) -> HotKeys {
        HotKeys { rows: Box::new([[0; WIDTH]; 4]), leaders: Vec::new(), pin_reads_per_s }
    }

    pub fn count(&mut self, key: &[u8], hash: u64, samples: u32) {
        if key.len() > MAX_KEY_BYTES {
            return;
        }
        let column = |row: usize| (hash >> (16 * row)) as usize % WIDTH;
        let count = (0..4).fold(u32::MAX, |least, row| least.min(self.rows[row][column(row)])).saturating_add(samples);
        for (row, counters) in self.rows.iter_mut().enumerate() {
            counters[column(row)] = counters[column(row)].max(count);
        }
        if let Some(leader) = self.leaders.iter_mut().find(|leader| leader.hash == hash) {
            leader.count = count;
            return;
        }
        let newcomer = || Leader { key: key.into(), hash, count, reads_per_s: 0, pinned: false };
        if self.leaders.len() < LEADERS {
            self.leaders.push(newcomer());
        } else if let Some(last) =
            self.leaders.iter_mut().min_by_key(|leader| leader.count).filter(|last| last.count < count)
        {
            *last = newcomer();
        }
    }

    /// Call once a second.
    pub fn decay(&mut self) {
        self.rows.as_flattened_mut().iter_mut().for_each(|counter| *counter /= 2);
        for leader in &mut self.leaders {
            // At a steady rate a count is two seconds' worth just before it is halved.
            leader.reads_per_s = leader.count.saturating_mul(SAMPLE / 2);
            leader.count /= 2;
            let threshold = if leader.pinned { self.pin_reads_per_s / 2 } else { self.pin_reads_per_s };
            leader.pinned = self.pin_reads_per_s > 0 && leader.reads_per_s >= threshold;
        }
        self.leaders.retain(|leader| leader.reads_per_s > 0);
    }

    pub fn is_pinned(&self, hash: u64) -> bool {
        self.leaders.iter().any(|leader| leader.pinned && leader.hash == hash)
    }

    pub fn list(&self) -> Vec<HotKey> {
        let rated = self.leaders.iter().filter(|leader| leader.reads_per_s > 0);
        let shown = rated.map(|leader| HotKey {
            key: String::from_utf8_lossy(&leader.key).into(),
            reads_per_s: leader.reads_per_s,
            pinned: leader.pinned,
        });
        let mut list: Vec<_> = shown.collect();
        list.sort_by_key(|hot| Reverse(hot.reads_per_s));
        list
    }
}
