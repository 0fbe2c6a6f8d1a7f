//! Each key's unanswered misses: for coalescing, and for fills that bring no lease.
//!
//! Two generations bound the table. The older is dropped after a fill window, when all in it has
//! expired, or early when the newer is full.

use std::time::Duration;

use foldhash::HashMap;

use crate::{counts::Counter, time::Moment};

/// Further misses of a key are counted as being as old as the last of these.
const EXACT_MISSES: usize = 8;
/// What a key costs, with the hash table at its emptiest.
const KEY_BYTES: usize = 256;

#[derive(Default)]
struct Unanswered {
    /// Oldest first, each with how many misses it stands for.
    misses: Vec<(Moment, u32)>,
    /// The miss whose fill others may wait for.
    leader: Moment,
    /// The last lease that went out with a hit. Its holder may ignore it, so it is no miss.
    refresh: Moment,
}

#[derive(Default)]
pub struct Answered {
    pub oldest_miss: Option<Moment>,
    /// A lease that went out with a hit is still good.
    pub refreshing: bool,
}

pub struct Misses {
    current: HashMap<u64, Unanswered>,
    previous: HashMap<u64, Unanswered>,
    current_since: Moment,
    max_keys: usize,
    window: Duration,
    overflowed_at: Moment,
    overflows: Counter,
}

impl Misses {
    pub fn new(bytes: usize, window: Duration, overflows: Counter) -> Misses {
        Misses {
            current: HashMap::default(),
            previous: HashMap::default(),
            current_since: Moment::NEVER,
            max_keys: (bytes / 2 / KEY_BYTES).max(1),
            window,
            overflowed_at: Moment::NEVER,
            overflows,
        }
    }

    pub fn leader(&self, hash: u64) -> Moment {
        self.current.get(&hash).or_else(|| self.previous.get(&hash)).map_or(Moment::NEVER, |key| key.leader)
    }

    /// Whether a miss that could still be answered may have been forgotten.
    pub fn may_have_forgotten(&self, now: Moment) -> bool {
        self.overflowed_at + self.window > now
    }

    pub fn add(&mut self, hash: u64, at: Moment, leads: bool) {
        let mut key = self.take(hash, at).unwrap_or_default();
        match key.misses.get_mut(EXACT_MISSES - 1) {
            Some((_, count)) => *count = count.saturating_add(1),
            None => key.misses.push((at, 1)),
        }
        if leads {
            key.leader = at;
        }
        self.put(hash, key, at);
    }

    pub fn add_refresh(&mut self, hash: u64, at: Moment) {
        let key = self.take(hash, at).unwrap_or_default();
        self.put(hash, Unanswered { refresh: at, ..key }, at);
    }

    /// Takes the miss of `lease` off the count, and says how things stood before. Without a
    /// lease the newest goes, so that the doubt about an old one stays until all are answered.
    pub fn answer(&mut self, hash: u64, lease: Option<Moment>, now: Moment) -> Answered {
        let Some(mut key) = self.take(hash, now) else { return Answered::default() };
        let oldest_miss = key.misses.first().map(|&(at, _)| at);
        let answers = |&(at, count): &(Moment, u32)| lease.is_none_or(|lease| at == lease || (at < lease && count > 1));
        if let Some(index) = key.misses.iter().rposition(answers) {
            key.misses[index].1 -= 1;
            key.misses.retain(|&(_, count)| count > 0);
        }
        if lease.is_none_or(|lease| lease == key.leader) {
            key.leader = Moment::NEVER;
        }
        let refreshing = key.refresh + self.window > now;
        if !key.misses.is_empty() || refreshing {
            self.put(hash, key, now);
        }
        Answered { oldest_miss, refreshing }
    }

    fn take(&mut self, hash: u64, now: Moment) -> Option<Unanswered> {
        let mut key = self.current.remove(&hash).or_else(|| self.previous.remove(&hash))?;
        key.misses.retain(|&(at, _)| at + self.window > now);
        Some(key)
    }

    fn put(&mut self, hash: u64, key: Unanswered, now: Moment) {
        let expired = now >= self.current_since + self.window;
        if expired || self.current.len() >= self.max_keys {
            if !expired && !self.previous.is_empty() {
                self.overflowed_at = now;
                self.overflows.inc();
            }
            self.previous = std::mem::take(&mut self.current);
            self.current_since = now;
        }
        self.current.insert(hash, key);
    }
}
