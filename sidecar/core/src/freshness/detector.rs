//! Finds missing rules, which the watermark cannot see.
//!
//! A refill that differs from the entry before it shows that the value changed. If the watermark then passes the
//! refill, and the key has not been invalidated since around that time, nothing announced the change. Whatever
//! is forgotten or in doubt here is left uncounted.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{hash::spread, time::Moment};

const MAX_SUSPECTS: usize = 256;
const EXPIRED_PLACES: usize = 256;
const WANTED_PLACES: usize = 64;
/// At most one hit is sampled in this time, so that sampling takes little of the budget.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// A younger entry has had little time to go wrong.
const MIN_SAMPLED_AGE: Duration = Duration::from_secs(2);

/// A value that had not been invalidated at some moment.
#[derive(Clone, Copy)]
pub struct Witness {
    pub key_hash: u64,
    pub value_hash: u64,
    pub at: Moment,
}

pub struct Suspect {
    pub key: Vec<u8>,
    /// An invalidation from here on may be the announcement.
    pub since: Moment,
    /// The watermark that settles it.
    pub until: Moment,
}

pub enum Verdict {
    Cleared,
    Open,
    Unannounced,
}

struct State {
    /// Entries that a read found past their TTL, whose refill is on its way.
    expired: Vec<Option<Witness>>,
    suspects: VecDeque<Suspect>,
    next_sample: Moment,
}

pub struct Detector {
    state: Mutex<State>,
    /// The hashes of keys that were sampled while they were read from the map, and wait for a reader.
    wanted: [AtomicU64; WANTED_PLACES],
}

impl Default for Detector {
    fn default() -> Detector {
        let expired = vec![None; EXPIRED_PLACES];
        let state = Mutex::new(State { expired, suspects: VecDeque::new(), next_sample: Moment::NEVER });
        Detector { state, wanted: [const { AtomicU64::new(0) }; WANTED_PLACES] }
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

    pub fn want(&self, hash: u64) {
        self.wanted[spread(hash, WANTED_PLACES)].store(hash, Relaxed);
    }

    pub fn take_wanted(&self, hash: u64) -> bool {
        let place = &self.wanted[spread(hash, WANTED_PLACES)];
        place.load(Relaxed) == hash && place.swap(0, Relaxed) == hash
    }

    pub fn note_expiry(&self, hash: u64, witness: Option<Witness>) {
        self.state.lock().expired[spread(hash, EXPIRED_PLACES)] = witness;
    }

    pub fn take_expired(&self, hash: u64) -> Option<Witness> {
        self.state.lock().expired[spread(hash, EXPIRED_PLACES)].take_if(|witness| witness.key_hash == hash)
    }

    /// `refill` was read no earlier than `read_at`.
    pub fn compare(&self, key: &[u8], before: Witness, refill: Witness, read_at: Moment, settle: Duration) {
        let suspects = &mut self.state.lock().suspects;
        if before.value_hash != refill.value_hash && suspects.len() < MAX_SUSPECTS {
            // A lagging replica gives an older value, and an explicit invalidation follows its commit.
            let (since, until) = (before.at.min(read_at).back(settle), refill.at + settle);
            suspects.push_back(Suspect { key: key.to_vec(), since, until });
        }
    }

    /// The keys that `judge` now finds unannounced. It is called with no lock held.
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
