//! Finds missing rules, which the watermark cannot see.
//!
//! A refill that differs from the entry before it shows that the value changed. If the watermark then passes the
//! refill, and the key has not been invalidated since around that time, nothing announced the change. Whatever is
//! forgotten or in doubt here is not reported.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{hash::bucket_of, time::Moment};

const MAX_SUSPECTS: usize = 256;
const EXPIRED_BUCKETS: usize = 256;
const WANTED_BUCKETS: usize = 64;
/// At most one hit is sampled in this time, so that sampling takes little of the budget.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// A younger entry has had little time to go wrong.
const MIN_SAMPLED_AGE: Duration = Duration::from_secs(2);

/// A value that a key had, and that had not been invalidated by `at`.
#[derive(Clone, Copy)]
pub struct Observation {
    pub key_hash: u64,
    pub value_hash: u64,
    pub at: Moment,
}

/// A key whose value has changed, and whose invalidation may still be on its way.
pub struct Suspect {
    pub key: Vec<u8>,
    /// An invalidation from here on may be the announcement.
    pub since: Moment,
    /// The case is decided once the watermark passes this.
    pub until: Moment,
}

pub enum Verdict {
    Cleared,
    Open,
    Unannounced,
}

struct State {
    /// Entries that a read found past their TTL, whose refill is on its way.
    expired: Vec<Option<Observation>>,
    suspects: VecDeque<Suspect>,
    next_sample: Moment,
}

pub struct Detector {
    state: Mutex<State>,
    /// The hashes of keys that were sampled while they were read from the map, and wait for a reader.
    wanted: [AtomicU64; WANTED_BUCKETS],
}

impl Default for Detector {
    fn default() -> Detector {
        let expired = vec![None; EXPIRED_BUCKETS];
        let state = Mutex::new(State { expired, suspects: VecDeque::new(), next_sample: Moment::NEVER });
        Detector { state, wanted: [const { AtomicU64::new(0) }; WANTED_BUCKETS] }
    }
}

impl Detector {
    /// Whether a hit on an entry of this age should bring a lease, only to see whether its value has changed.
    pub fn samples(&self, age: Duration, now: Moment) -> bool {
        let mut state = self.state.lock();
        let is_chosen = age >= MIN_SAMPLED_AGE && now >= state.next_sample;
        if is_chosen {
            state.next_sample = now + SAMPLE_INTERVAL;
        }
        is_chosen
    }

    /// Asks that the key's next hit on the socket bring a lease.
    pub fn want(&self, hash: u64) {
        self.wanted[bucket_of(hash, WANTED_BUCKETS)].store(hash, Relaxed);
    }

    pub fn take_wanted(&self, hash: u64) -> bool {
        let bucket = &self.wanted[bucket_of(hash, WANTED_BUCKETS)];
        bucket.load(Relaxed) == hash && bucket.swap(0, Relaxed) == hash
    }

    pub fn note_expiry(&self, hash: u64, observation: Option<Observation>) {
        self.state.lock().expired[bucket_of(hash, EXPIRED_BUCKETS)] = observation;
    }

    pub fn take_expired(&self, hash: u64) -> Option<Observation> {
        self.state.lock().expired[bucket_of(hash, EXPIRED_BUCKETS)].take_if(|observation| observation.key_hash == hash)
    }

    /// Makes the key a suspect if its value has changed. `refill` was read no earlier than `read_at`.
    pub fn compare(&self, key: &[u8], before: Observation, refill: Observation, read_at: Moment, settle: Duration) {
        let suspects = &mut self.state.lock().suspects;
        if before.value_hash != refill.value_hash && suspects.len() < MAX_SUSPECTS {
            // A lagging replica gives an older value, and an explicit invalidation follows its commit.
            let (since, until) = (before.at.min(read_at).back(settle), refill.at + settle);
            suspects.push_back(Suspect { key: key.to_vec(), since, until });
        }
    }

    /// Returns the suspects that `judge` now finds unannounced. `judge` is called with no lock held.
    pub fn review(&self, judge: impl Fn(&Suspect) -> Verdict) -> Vec<Vec<u8>> {
        let (suspects, mut found) = (std::mem::take(&mut self.state.lock().suspects), Vec::new());
        for suspect in suspects {
            match judge(&suspect) {
                Verdict::Cleared => {}
                Verdict::Open => self.state.lock().suspects.push_back(suspect),
                Verdict::Unannounced => found.push(suspect.key),
            }
        }
        found
    }
}
