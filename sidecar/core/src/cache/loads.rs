//! What the sidecar needs of the core when it loads a value itself.

use std::time::Duration;

use fenceline_config::Mode;

use super::state::Cache;
use crate::{admission::Shed, fences::Lease, namespaces::Namespace, store::Id, time::Moment};

/// How stale a loaded value may be, and how long it lasts.
pub struct LoadBounds {
    pub staleness: Duration,
    /// When the value's entry ends, or right away if it was not stored.
    pub expires: Moment,
}

/// The cache's operations for values that the sidecar loads itself.
#[derive(Clone, Copy)]
pub struct LoadsView<'a>(&'a Cache);

impl Cache {
    #[inline]
    pub fn loads(&self) -> LoadsView<'_> {
        LoadsView(self)
    }

    /// The staleness bound of a value that was loaded under this lease, if that is within `max_lag`. For a value that
    /// has dependencies or is not covered, the bound rests on the lease alone.
    fn staleness_of_load(
        &self,
        key: &[u8],
        namespace: &Namespace,
        lease: Lease,
        is_dependent: bool,
        now: Moment,
    ) -> Option<Duration> {
        match namespace.mode {
            Mode::Immutable => return Some(Duration::ZERO),
            Mode::Unbounded => return Some(now.since(lease.at())),
            Mode::Fenced | Mode::Strong | Mode::Shared => {}
        }
        let proved = lease.at().back(namespace.windows.settle);
        // Check the gate first: every invalidation before its watermark is in the fence by then.
        let (gate, ledger) = (self.gate.check(&namespace.sources, now).ok(), self.ledger.lock());
        let is_unfenced = proved >= ledger.fences.of(key, self.hash(key), now).last;
        let is_covered = !is_dependent && ledger.coverage.check(key, &namespace.sources).is_ok();
        let by_gate = gate.filter(|_| is_unfenced && is_covered).map_or(Duration::MAX, |(lag, _)| lag);
        Some(by_gate.min(now.since(proved))).filter(|&staleness| staleness < self.gate.max_lag())
    }
}

impl LoadsView<'_> {
    /// A lease for the sidecar's own use. Git is a local disk, so it is outside the budget.
    pub fn begin(self, key: &[u8], namespace: &Namespace, now: Moment) -> Result<Lease, Shed> {
        let cache = self.0;
        let (hash, mut ledger) = (cache.hash(key), cache.ledger.lock());
        if !namespace.is_in_git(key) {
            ledger.admission.take_budget(hash, namespace, now)?;
        }
        Ok(cache.lease_without_miss(&mut ledger, key, hash, now))
    }

    /// The bounds of a value that was loaded under this lease. `None` if it may be staler than `max_lag`.
    pub fn bounds(
        self,
        key: &[u8],
        namespace: &Namespace,
        lease: Lease,
        is_dependent: bool,
        now: Moment,
    ) -> Option<LoadBounds> {
        let cache = self.0;
        let staleness = cache.staleness_of_load(key, namespace, lease, is_dependent, now)?;
        let stored =
            cache.store.lock().current(key, cache.hash(key), now).copied().filter(|entry| entry.stored > lease.at());
        Some(LoadBounds { staleness, expires: stored.map_or(now + Duration::from_nanos(1), |entry| entry.expires) })
    }

    /// Tells the brownout of a load that ended without a fill.
    pub fn note_failure(self, took: Duration) {
        self.0.ledger.lock().admission.note_load(took);
    }

    /// Whether none of the keys has been invalidated or written since `lease`, which must never have left the process.
    pub fn are_dependencies_unfenced(self, keys: &[Vec<u8>], lease: Lease, now: Moment) -> bool {
        let cache = self.0;
        let fences = &cache.ledger.lock().fences;
        keys.iter()
            .all(|key| lease.at() > fences.of(key, cache.hash(key), now).last.max(fences.last_write(cache.hash(key))))
    }

    /// The bytes of a Git object that is still held, but may not be served until its repository is checked again.
    pub fn unchecked_git_object(self, key: &[u8], now: Moment) -> Option<Vec<u8>> {
        let cache = self.0;
        cache.store.lock().unchecked(key, cache.hash(key), now)
    }

    /// Visits a slice of the Git objects that expire before `soon`. Returns the next cursor, or `None` at the end.
    pub fn due_for_recheck(self, cursor: Id, soon: Moment, visit: impl FnMut(&[u8])) -> Option<Id> {
        self.0.store.lock().due_for_recheck(cursor, soon, visit)
    }

    /// Extends a Git object's life to `until`, after a check that its repository still has it.
    pub fn renew_git_object(self, key: &[u8], until: Moment, now: Moment) {
        let cache = self.0;
        cache.store.lock().renew(key, cache.hash(key), until, now);
    }
}
