//! Finds missing rules, which the watermark cannot see.
//!
//! A refill that differs from the entry before it shows that the value changed. If the watermark then passes the
//! refill, and the key has not been invalidated since around that time, nothing announced the change. Whatever
//! is forgotten or in doubt here is left uncounted.

use std::{collections::VecDeque, time::Duration};

use fenceline_schemas::config::Mode;

use super::{
    Cache, Hit, Moment, Namespace, Shelf,
    store::{Flags, Id, spread},
};

const MAX_SUSPECTS: usize = 256;
const EXPIRED_PLACES: usize = 256;
/// At most one hit is sampled in this time, so that sampling takes little of the budget.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// A younger entry has had little time to go wrong.
const MIN_SAMPLED_AGE: Duration = Duration::from_secs(2);

/// A value that had not been invalidated at some moment.
#[derive(Clone, Copy)]
struct Witness {
    key_hash: u64,
    value_hash: u64,
    at: Moment,
}

struct Suspect {
    key: Vec<u8>,
    /// An invalidation from here on may be the announcement.
    since: Moment,
    /// The watermark that settles it.
    until: Moment,
}

pub struct Detector {
    /// Entries that a read found past their TTL, whose refill is on its way.
    expired: Vec<Option<Witness>>,
    suspects: VecDeque<Suspect>,
    next_sample: Moment,
}

impl Default for Detector {
    fn default() -> Detector {
        Detector { expired: vec![None; EXPIRED_PLACES], suspects: VecDeque::new(), next_sample: Moment::NEVER }
    }
}

fn is_watched(namespace: &Namespace) -> bool {
    namespace.mode == Mode::Fenced && namespace.verify_one_in > 0
}

impl Cache {
    /// Whether this hit should bring a lease, only to see whether its value has changed.
    pub(super) fn samples(hit: &mut Hit<'_>, namespace: &Namespace) -> bool {
        let is_chosen = is_watched(namespace)
            && hit.now >= hit.shelf.detector.next_sample
            && hit.shelf.random.u32(..namespace.verify_one_in) == 0
            && hit.now.since(hit.entry().stored) >= MIN_SAMPLED_AGE
            && hit.entry().flags & (Flags::RENEWABLE | Flags::FENCED | Flags::LEASED_EARLY | Flags::LEASED_LATE)
                == Flags::RENEWABLE;
        if is_chosen {
            hit.shelf.detector.next_sample = hit.now + SAMPLE_INTERVAL;
        }
        is_chosen
    }

    fn witness(&self, shelf: &Shelf, id: Id, key_hash: u64, now: Moment) -> Option<Witness> {
        let entry = shelf.store.entry(id);
        let is_sound = entry.flags & (Flags::RENEWABLE | Flags::FENCED) == Flags::RENEWABLE
            && self.prefixes.cover(shelf.store.key(id), entry.stored, now).last <= entry.stored;
        is_sound.then(|| Witness { key_hash, value_hash: self.hash(shelf.store.contents(id).1), at: now })
    }

    pub(super) fn note_expiry(&self, shelf: &mut Shelf, id: Id, hash: u64, namespace: &Namespace, now: Moment) {
        if is_watched(namespace) {
            shelf.detector.expired[spread(hash, EXPIRED_PLACES)] = self.witness(shelf, id, hash, now);
        }
    }

    /// Before a value, which was read no earlier than `read_at`, is stored in this packed form.
    pub(super) fn note_refill(&self, key: &[u8], namespace: &Namespace, packed: &[u8], read_at: Moment, now: Moment) {
        if !is_watched(namespace) {
            return;
        }
        let (hash, shelf) = (self.hash(key), &mut *self.shelf.lock());
        let expired = shelf.detector.expired[spread(hash, EXPIRED_PLACES)].take_if(|witness| witness.key_hash == hash);
        let before = shelf.store.find(key, hash).map_or(expired, |id| self.witness(shelf, id, hash, now));
        if let Some(before) = before.filter(|before| before.value_hash != self.hash(packed))
            && shelf.detector.suspects.len() < MAX_SUSPECTS
        {
            // A lagging replica gives an older value, and an explicit invalidation follows its commit.
            let (since, until) =
                (before.at.min(read_at).back(namespace.windows.settle), now + namespace.windows.settle);
            shelf.detector.suspects.push_back(Suspect { key: key.to_vec(), since, until });
        }
    }

    /// The keys that have turned out to have changed unannounced, since the last call.
    pub fn unannounced_changes(&self, now: Moment) -> Vec<Vec<u8>> {
        let (mut suspects, mut found) = (std::mem::take(&mut self.shelf.lock().detector.suspects), Vec::new());
        suspects.retain(|suspect| {
            // The gate first: whatever its watermark vouches for is in the fence by then.
            let gate = self.gate.check(&self.namespaces.of(&suspect.key).sources, now);
            let fence = self.fence(&self.ledger.lock(), &suspect.key, self.hash(&suspect.key), now);
            let is_open = fence.last < suspect.since && suspect.since > now.back(self.memory);
            let is_settled = gate.is_ok_and(|(lag, now)| now.back(lag) >= suspect.until);
            found.extend((is_open && is_settled).then(|| suspect.key.clone()));
            is_open && !is_settled
        });
        self.shelf.lock().detector.suspects.append(&mut suspects);
        found
    }
}
