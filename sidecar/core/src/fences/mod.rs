//! What is known of each key's invalidations, and the order of everything that is judged against them.
//!
//! `tombstones` and `prefix_times` remember when a key was invalidated, for fills of this pod. `history` remembers where
//! on the bus, for entries of the shared tier, and `echoes` what this pod has published and not yet read back. `rule`
//! says what follows for a fill, and a `lease` dates the fill's read.

mod echoes;
mod history;
mod lease;
mod mark;
mod prefix_times;
mod recent;
mod rule;
mod tombstones;

use std::time::Duration;

use fenceline_schemas::{Position, Version};
pub use history::History;
pub use lease::{Issuer, Lease};
pub use mark::{InvalidationTimes, Mark};
use prefix_times::PrefixTimes;
use recent::{MOMENT_WAYS, Recent};
pub use rule::{BARE_RETENTION, Fence, OpenMisses, judge, judge_bare, limit_bare};
use tombstones::Tombstones;

use crate::{counts::Counts, hash::KeyHasher, table_sizes::TableSizes, time::Moment};

/// The record of invalidations that fills are judged against.
pub struct Fences {
    last: Moment,
    tombstones: Tombstones,
    prefixes: PrefixTimes<Moment, MOMENT_WAYS>,
    counts: Counts,
    /// Invalidations from before this are unknown, since the sidecar had not begun to read the bus.
    pub known_from: Moment,
    /// Only with a shared tier.
    pub history: Option<History>,
    /// By key hash: the last bare write of this pod, which leaves no tombstone.
    writes: Recent<Moment, MOMENT_WAYS>,
    /// The key hash and position of the last write that was read from the tier before the bus brought it.
    pub last_unapplied_write: Option<(u64, Position)>,
    evictions_due: Moment,
    /// How long an invalidation can matter to a fill in any namespace.
    retention: Duration,
}

impl Fences {
    pub fn new(sizes: TableSizes, has_tier: bool, hasher: &KeyHasher, counts: &Counts, retention: Duration) -> Fences {
        Fences {
            last: Moment::NEVER,
            tombstones: Tombstones::new(sizes.tombstones, counts.tombstone_overflows.clone()),
            prefixes: PrefixTimes::new(sizes.prefix_times, hasher.clone()),
            counts: counts.clone(),
            known_from: Moment::NEVER,
            history: has_tier.then(|| History::new(sizes.history, hasher.clone())),
            writes: Recent::new(sizes.writes),
            last_unapplied_write: None,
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
        self.tombstones.fence(hash).with_break(self.prefixes.last(key, now.back(self.retention)))
    }

    /// Fences the key's fills from before `at`, unless they have this version or a higher one.
    pub fn raise(&mut self, key: &[u8], hash: u64, version: Option<Version>, at: Moment) {
        let Some(version) = version else { return self.raise_hash(hash, at) };
        let horizon = at.back(self.retention);
        self.tombstones.update(hash, horizon, |mut fence| {
            // The highest version holds only if it is recent and no prefix has come since.
            if fence.last <= horizon || self.prefixes.last(key, fence.last) > fence.last {
                fence.floor = None;
            }
            fence.with_version(at, version)
        });
    }

    /// Fences the fills from before `at` of every key under the prefix.
    pub fn raise_prefix(&mut self, prefix: &[u8], at: Moment) {
        if self.prefixes.note(prefix, at) > at.back(self.retention) {
            self.counts.prefix_overflows.inc();
        }
    }

    /// Fences the fills from before `at` of every key with this hash.
    pub fn raise_hash(&mut self, hash: u64, at: Moment) {
        self.tombstones.update(hash, at.back(self.retention), |fence| fence.with_break(at));
    }

    /// The last invalidation of the key or any prefix of it, within `BARE_RETENTION`. It may err toward the present.
    pub fn last_invalidation(&self, key: &[u8], hash: u64, now: Moment) -> Moment {
        self.tombstones.fence(hash).last.max(self.prefixes.last(key, now.back(BARE_RETENTION)))
    }

    pub fn note_write(&mut self, hash: u64, at: Moment) {
        self.writes.note(hash, at);
    }

    /// It may err toward the present.
    pub fn last_write(&self, hash: u64) -> Moment {
        self.writes.at_most(hash)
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
