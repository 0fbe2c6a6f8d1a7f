//! Each key's unanswered misses: for coalescing, and for fills that bring no lease.
//!
//! Two generations bound the table. The older is dropped after a fill window, when all its misses have expired, or
//! early when the newer is full. A miss that is dropped unanswered leaves a mark in a fixed array.

use std::time::Duration;

use foldhash::HashMap;

use crate::{
    counts::Counter,
    fences::{BARE_RETENTION, OpenMisses},
    hash::bucket_of,
    time::Moment,
};

/// The number of a key's misses that keep their own times. Later ones are counted with the last of these.
const EXACT_MISSES: usize = 8;
/// The memory that a key takes, with the hash table at its emptiest.
const KEY_BYTES: usize = 256;
const ABANDONED_BUCKETS: usize = 4096;

#[derive(Default)]
struct Unanswered {
    /// Oldest first, each with how many misses it stands for.
    misses: Vec<(Moment, u32)>,
    /// When the last miss came, since those past `EXACT_MISSES` are counted as older.
    last: Moment,
    /// The miss whose fill others may wait for.
    leader: Moment,
    /// The last lease that went out with a hit. Its holder may ignore it, so it does not count as a miss.
    refresh: Moment,
}

/// A key's state just before a fill answered one of its misses.
#[derive(Default)]
pub struct Answered {
    pub misses: Option<OpenMisses>,
    /// A lease that went out with a hit has not expired yet.
    pub refreshing: bool,
}

pub struct Misses {
    current: HashMap<u64, Unanswered>,
    previous: HashMap<u64, Unanswered>,
    current_since: Moment,
    /// By a key's hash: when a miss was last dropped unanswered.
    abandoned: Vec<Moment>,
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
            abandoned: vec![Moment::NEVER; ABANDONED_BUCKETS],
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

    /// Whether a reader that missed longer than a fill window ago may still bring its value.
    pub fn may_be_abandoned(&self, hash: u64, now: Moment) -> bool {
        self.abandoned[bucket_of(hash, ABANDONED_BUCKETS)] + BARE_RETENTION > now
    }

    pub fn add(&mut self, hash: u64, at: Moment, leads: bool) {
        let mut key = self.take(hash, at).unwrap_or_default();
        match key.misses.get_mut(EXACT_MISSES - 1) {
            Some((_, count)) => *count = count.saturating_add(1),
            None => key.misses.push((at, 1)),
        }
        key.last = at;
        if leads {
            key.leader = at;
        }
        self.put(hash, key, at);
    }

    pub fn add_refresh(&mut self, hash: u64, at: Moment) {
        let key = self.take(hash, at).unwrap_or_default();
        self.put(hash, Unanswered { refresh: at, ..key }, at);
    }

    /// Removes the miss of `lease`, and returns the state before that. Without a lease the newest miss is removed, so
    /// that the doubt about an old one stays until all are answered.
    pub fn answer(&mut self, hash: u64, lease: Option<Moment>, now: Moment) -> Answered {
        let Some(mut key) = self.take(hash, now) else { return Answered::default() };
        let misses = key.misses.first().zip(key.misses.last()).map(|(&(oldest, _), &(newest, count))| OpenMisses {
            oldest,
            newest: if count > 1 { key.last } else { newest },
        });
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
        Answered { misses, refreshing }
    }

    fn take(&mut self, hash: u64, now: Moment) -> Option<Unanswered> {
        let mut key = self.current.remove(&hash).or_else(|| self.previous.remove(&hash))?;
        if key.misses.extract_if(.., |(at, _)| *at + self.window <= now).count() > 0 {
            self.abandoned[bucket_of(hash, ABANDONED_BUCKETS)] = now;
        }
        Some(key)
    }

    fn put(&mut self, hash: u64, key: Unanswered, now: Moment) {
        self.forget_old(now);
        if self.current.len() >= self.max_keys {
            if !self.previous.is_empty() {
                self.overflowed_at = now;
                self.overflows.inc();
            }
            self.begin_generation(now);
        }
        self.current.insert(hash, key);
    }

    /// Frees the older generation once all its misses have expired.
    pub fn forget_old(&mut self, now: Moment) {
        if now >= self.current_since + self.window {
            self.begin_generation(now);
        }
    }

    fn begin_generation(&mut self, now: Moment) {
        let dropped = std::mem::replace(&mut self.previous, std::mem::take(&mut self.current));
        for (hash, _) in dropped.into_iter().filter(|(_, key)| !key.misses.is_empty()) {
            self.abandoned[bucket_of(hash, ABANDONED_BUCKETS)] = now;
        }
        self.current_since = now;
    }
}
