//! What is known of each key's invalidations, and the order of everything that is judged against them.
//!
//! `tombstones` and `prefixes` remember when a key was invalidated, for fills of this pod. `history` remembers where on
//! the bus, for entries of the shared tier, and `echoes` what this pod has published and not yet read back. `rule` says
//! what follows for a fill, and a `lease` dates the fill's read.

mod echoes;
mod history;
mod lease;
mod prefixes;
mod rule;
mod tombstones;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fenceline_schemas::{MAX_KEY_BYTES, Position, Version};
pub use history::History;
pub use lease::{Issuer, Lease};
pub use prefixes::{InvalidationTimes, Mark, Prefixes};
pub use rule::{BARE_RETENTION, Fence, OpenMisses, judge, judge_bare, limit_bare};
pub use tombstones::Tombstones;

use crate::{
    hash::{KeyHasher, bucket_of},
    time::Moment,
};

/// Keys that hash to one bucket refuse each other's dependents for the time of a load.
const WRITE_BUCKETS: usize = 4096;

/// The record of invalidations that fills are judged against.
pub struct Fences {
    last: Moment,
    tombstones: Tombstones,
    /// The store adds to these, and a hit consults them with no other lock than the store's.
    prefixes: Arc<Prefixes>,
    /// When a prefix of each length was last invalidated. `prefixes` forgets too soon for bare fills, so each prefix
    /// also has a tombstone.
    prefix_lengths: BTreeMap<usize, Moment>,
    /// Invalidations from before this are unknown, since the sidecar had not begun to read the bus.
    pub known_from: Moment,
    /// Only with a shared tier.
    pub history: Option<History>,
    /// By key hash: the last bare write of this pod, which leaves no tombstone.
    writes: Vec<Moment>,
    /// The key hash and position of the last write that was read from the tier before the bus brought it.
    pub last_unapplied_write: Option<(u64, Position)>,
    evictions_due: Moment,
    /// How long an invalidation can matter to a fill in any namespace.
    retention: Duration,
}

impl Fences {
    pub fn new(
        tombstones: Tombstones,
        prefixes: Arc<Prefixes>,
        history: Option<History>,
        retention: Duration,
    ) -> Fences {
        let writes = vec![Moment::NEVER; WRITE_BUCKETS];
        Fences {
            last: Moment::NEVER,
            prefix_lengths: BTreeMap::new(),
            known_from: Moment::NEVER,
            writes,
            last_unapplied_write: None,
            tombstones,
            prefixes,
            history,
            evictions_due: Moment::NEVER,
            retention,
        }
    }

    /// A unique moment, at or after `now` and later than all that were returned before.
    pub fn next_moment(&mut self, now: Moment) -> Moment {
        self.last = now.max(Moment(self.last.0 + 1));
        self.last
    }

    pub fn last_moment(&self) -> Moment {
        self.last
    }

    /// The key's fence: its tombstone combined with the prefixes that it is under.
    pub fn of(&self, key: &[u8], hash: u64, now: Moment) -> Fence {
        self.tombstones.fence(hash).with_break(self.prefixes.invalidated(key, now.back(self.retention), now).last)
    }

    /// Fences the key's fills from before `at`, unless they have this version or a higher one.
    pub fn raise(&mut self, key: &[u8], hash: u64, version: Option<Version>, at: Moment) {
        let horizon = at.back(self.retention);
        self.tombstones.update(hash, horizon, |mut fence| match version {
            None => fence.with_break(at),
            Some(version) => {
                // The highest version holds only if it is recent and no prefix has come since.
                if fence.last <= horizon || self.prefixes.invalidated(key, fence.last, at).last > fence.last {
                    fence.floor = None;
                }
                fence.with_version(at, version)
            }
        });
    }

    /// Remembers the invalidation of a prefix with this length and hash for `last_invalidation`.
    pub fn raise_prefix(&mut self, length: usize, hash: u64, at: Moment) {
        if length <= MAX_KEY_BYTES {
            self.prefix_lengths.insert(length, at);
            self.tombstones.update(as_prefix(hash), at.back(self.retention), |fence| fence.with_break(at));
        }
    }

    /// The last invalidation of the key or any prefix of it, within `BARE_RETENTION`. It may err toward the present.
    pub fn last_invalidation(&self, key: &[u8], hash: u64, hasher: &KeyHasher, now: Moment) -> Moment {
        let lengths = self.prefix_lengths.range(..=key.len()).filter(|&(_, &at)| at + BARE_RETENTION > now);
        let of_prefixes =
            lengths.map(|(&length, &at)| self.tombstones.fence(as_prefix(hasher.hash(&key[..length]))).last.min(at));
        of_prefixes.fold(self.tombstones.fence(hash).last, Moment::max)
    }

    pub fn written(&mut self, hash: u64) -> &mut Moment {
        &mut self.writes[bucket_of(hash, WRITE_BUCKETS)]
    }

    /// A hint that the keys with these hashes are about to be invalidated.
    pub fn prefetch(&self, hashes: &[u64]) {
        self.history.iter().for_each(|history| history.prefetch(hashes));
        self.tombstones.prefetch(hashes);
    }

    pub fn expect_eviction(&mut self, due: Moment) {
        self.evictions_due = self.evictions_due.max(due);
    }

    /// When the last eviction so far is due.
    pub fn evictions_due(&self) -> Moment {
        self.evictions_due
    }
}

/// Keeps a prefix's tombstone apart from that of the key with the same bytes.
fn as_prefix(hash: u64) -> u64 {
    (!hash).max(1)
}
