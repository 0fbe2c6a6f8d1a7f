//! What the sidecar needs of the core when it loads a value itself.

use std::time::Duration;

use fenceline_config::Mode;

use super::state::Cache;
use crate::{admission::Shed, fences::Lease, namespaces::Namespace, store::Id, time::Moment};

impl Cache {
    /// A lease for the sidecar's own use. Git is a local disk, so it is outside the budget.
    pub fn begin_load(&self, key: &[u8], namespace: &Namespace, now: Moment) -> Result<Lease, Shed> {
        let (hash, mut ledger) = (self.hash(key), self.ledger.lock());
        if !namespace.is_in_git(key) {
            ledger.admission.take_budget(hash, namespace, now)?;
        }
        Ok(self.lease_without_miss(&mut ledger, key, hash, now))
    }

    /// Whether a reader that comes now may be given what is loaded under this lease.
    pub fn may_join(&self, key: &[u8], lease: Lease, now: Moment) -> bool {
        lease.at() > self.ledger.lock().fences.of(key, self.hash(key), now).last
    }

    /// The staleness bound of a value that was loaded under this lease, if that is within `max_lag`. For a value that
    /// has dependencies or is not covered, the bound rests on the lease alone.
    pub fn staleness_of_load(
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

    /// When the entry that was loaded under this lease ends, or right after `now` if it was not stored.
    pub fn expiry_of_load(&self, key: &[u8], lease: Lease, now: Moment) -> Moment {
        let stored =
            self.store.lock().current(key, self.hash(key), now).copied().filter(|entry| entry.stored > lease.at());
        stored.map_or(now + Duration::from_nanos(1), |entry| entry.expires)
    }

    /// Tells the brownout of a load that ended without a fill.
    pub fn note_failed_load(&self, took: Duration) {
        self.ledger.lock().admission.note_load(took);
    }

    /// The bytes of a Git object that is still held, but may not be served until its repository is checked again.
    pub fn unchecked(&self, key: &[u8], now: Moment) -> Option<Vec<u8>> {
        self.store.lock().unchecked(key, self.hash(key), now)
    }

    /// Visits a slice of the Git objects that expire before `soon`. Returns the next cursor, or `None` at the end.
    pub fn due_for_recheck(&self, cursor: Id, soon: Moment, visit: impl FnMut(&[u8])) -> Option<Id> {
        self.store.lock().due_for_recheck(cursor, soon, visit)
    }

    /// Extends a Git object's life to `until`, after a check that its repository still has it.
    pub fn renew(&self, key: &[u8], until: Moment, now: Moment) {
        self.store.lock().renew(key, self.hash(key), until, now);
    }
}
