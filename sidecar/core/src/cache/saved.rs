//! Saving entries for a snapshot, and restoring them.
//!
//! A snapshot's position is taken before its entries, and it has none that are fenced. So each entry has
//! outlived every invalidation up to that position, and a replay from there brings all the others. Until
//! the replay has reached what was the end of the bus at the start, no restored entry is served.
//!
//! The coverage comes over the bus too. So an entry that was proved, or written under a rule, also waits until it has
//! been checked against the coverage.

use fenceline_schemas::stamp::Basis;

use super::{
    enter::{Arrival, Packed, set_lifetime},
    state::Cache,
};
use crate::{
    admission::{Content, Evidence, Lifetime},
    snapshot::SavedEntry,
    store::{Flags, Id, Store},
    time::Moment,
};

/// The cache's operations for saving and restoring a snapshot.
#[derive(Clone, Copy)]
pub struct SnapshotView<'a>(&'a Cache);

impl Cache {
    #[inline]
    pub fn snapshot(&self) -> SnapshotView<'_> {
        SnapshotView(self)
    }

    /// Releases the restored entries that the coverage proves. Once the coverage `is_final`, releases the others too,
    /// which then end `max_lag` after they were read.
    pub(super) fn judge_restored(&self, is_final: bool) {
        let coverage = self.ledger.lock().coverage.clone();
        Store::judge_restored(&mut self.store.lock(), |key, dependencies, mut entry| {
            let namespace = &self.namespaces.all()[usize::from(entry.namespace)];
            let is_proved = match self.prove(&coverage, key, namespace, dependencies.iter().copied()) {
                Ok(()) => true,
                Err((gap, _)) => entry.basis() == Basis::Written && !coverage.may_be_blind(gap.reason),
            };
            if !is_proved && is_final {
                let (read_at, limit) = (entry.read_at(), entry.read_at() + namespace.max_lag);
                let basis = if entry.basis() == Basis::Doubted { Basis::Doubted } else { Basis::Unproved };
                let (expires, is_renewable) = (entry.expires, entry.flags.contains(Flags::RENEWABLE));
                set_lifetime(
                    Lifetime { read_at, expires, latest: limit, limit, basis, is_renewable },
                    namespace,
                    &mut entry,
                );
            }
            entry.flags.set(Flags::UNJUDGED, !is_proved && !is_final);
            entry
        });
    }
}

impl SnapshotView<'_> {
    /// A slice of the entries from `cursor` on (at first zero), and the next cursor, or `None` at the end.
    pub fn save(self, cursor: Id, now: Moment) -> (Vec<SavedEntry>, Option<Id>) {
        let (saved, next) = self.0.store.lock().save(cursor, now);
        (saved.collect(), next)
    }

    /// Call before `restore`. The tombstones were not saved, so every key counts as invalidated just now.
    pub fn begin_replay(self, now: Moment) {
        let cache = self.0;
        cache.forget_everything(now);
        cache.withheld.set(cache.ledger.lock().fences.last_moment());
    }

    /// Stores a saved entry under its namespace's current settings. Returns whether it was stored.
    pub fn restore(self, saved: &SavedEntry, now: Moment) -> bool {
        let cache = self.0;
        let SavedEntry { key, version, read_at, expires, renewable: is_renewable, basis, .. } = saved;
        let (namespace, content) =
            (cache.namespaces.of(key), saved.value.as_deref().map_or(Content::Absent, Content::Value));
        let (Ok(limits), Ok(packed)) =
            (cache.dependency_limits(namespace, &saved.depends), Packed::new(key, namespace, content))
        else {
            return false;
        };
        let evidence =
            Evidence::Saved { read_at: *read_at, expires: *expires, basis: *basis, is_renewable: *is_renewable };
        let arrival = Arrival {
            is_absent: saved.value.is_none(),
            version: *version,
            limits,
            is_restored: true,
            ..cache.arrival(key, namespace, evidence)
        };
        let ledger = &mut *cache.ledger.lock();
        let now = ledger.fences.next_moment(now);
        cache.enter(ledger, arrival, &packed, now).is_ok()
    }

    /// Whether restored entries are withheld until the bus has been replayed.
    pub fn is_replaying(self) -> bool {
        self.0.withheld.get() != Moment::NEVER
    }

    pub fn end_replay(self) {
        self.0.withheld.set(Moment::NEVER);
    }
}
