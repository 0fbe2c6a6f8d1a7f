//! What the sidecar needs of the core when it loads a value itself.

use std::time::Duration;

use fenceline_schemas::config::Mode;

use super::{Cache, Lease, Level, Life, Moment, Namespace, Shed};

impl Cache {
    /// A lease for the sidecar's own use. Git is a local disk, so it is outside the budget.
    pub fn begin_load(&self, key: &[u8], namespace: &Namespace, now: Moment) -> Result<Lease, Shed> {
        let (hash, mut ledger) = (self.hash(key), self.ledger.lock());
        if !namespace.is_in_git(key) {
            ledger.budget.take(hash, namespace.critical, now)?;
        }
        Ok(self.lease_without_miss(&mut ledger, key, hash, now))
    }

    /// Whether a reader that comes now may be given what is loaded under this lease.
    pub fn may_join(&self, key: &[u8], lease: Lease, now: Moment) -> bool {
        lease.at() > self.fence(&self.ledger.lock(), key, self.hash(key), now).last
    }

    /// The bound on a value that was loaded under this lease, if it is within `max_lag`.
    pub fn staleness_of_load(&self, key: &[u8], namespace: &Namespace, lease: Lease, now: Moment) -> Option<Duration> {
        if namespace.mode == Mode::Immutable {
            return Some(Duration::ZERO);
        }
        let proved = lease.at().back(namespace.windows.settle);
        // The gate first: whatever its watermark vouches for is in the fence by then.
        let gate = self.gate.check(&namespace.sources, now).ok();
        let is_unfenced = proved >= self.fence(&self.ledger.lock(), key, self.hash(key), now).last;
        let by_gate = gate.filter(|_| is_unfenced).map_or(Duration::MAX, |(lag, _)| lag);
        Some(by_gate.min(now.since(proved))).filter(|&staleness| staleness < self.gate.max_lag())
    }

    /// When the entry that was loaded under this lease ends, or right after `now` if it was not stored.
    pub fn expiry_of_load(&self, key: &[u8], lease: Lease, now: Moment) -> Moment {
        let store = &self.shelf.lock().store;
        let entry = store.find(key, self.hash(key)).map(|id| store.entry(id));
        let stored = entry.filter(|entry| entry.stored > lease.at() && self.life(key, entry, now) == Life::Current);
        stored.map_or(now + Duration::from_nanos(1), |entry| entry.expires)
    }

    /// For a load that ends in no fill.
    pub fn note_failed_load(&self, took: Duration) {
        self.ledger.lock().budget.brownout.note_load(took);
    }

    /// Once a second, with the reads so far that hit and that did not.
    pub fn judge_brownout(&self, hits: u64, misses: u64) {
        self.ledger.lock().budget.brownout.tick(hits, misses);
    }

    pub fn brownout(&self) -> Level {
        self.ledger.lock().budget.brownout.level()
    }
}
