//! Periodic housekeeping, and views of the cache as a whole.

use std::time::Duration;

use fenceline_config::Mode;

use super::state::Cache;
use crate::{
    admission::Level,
    freshness::Verdict,
    store::{HotKey, Id, Memory, Sizes, Store},
    time::Moment,
};

impl Cache {
    /// Frees what has expired or been invalidated. Reads are correct without it.
    pub fn sweep(&self, now: Moment) {
        let _turn = self.sweeping.lock();
        let mut store = self.store.lock();
        let applied = self.prefixes.latest();
        Store::sweep(&mut store, now);
        Store::compact(&mut store);
        drop(store);
        self.prefixes.forget(applied, now.back(self.fence_retention));
    }

    /// Gives the entries whatever the rest of the process leaves, and evicts down to that.
    pub fn fit(&self, memory: Memory) {
        Store::fit(&mut self.store.lock(), memory);
    }

    /// Call once a second.
    pub fn decay_hot_keys(&self) {
        self.store.lock().decay_hot_keys();
    }

    /// Call once a second, with the total hits and misses so far.
    pub fn judge_brownout(&self, hits: u64, misses: u64) {
        self.ledger.lock().admission.judge_brownout(hits, misses);
    }

    /// The keys found since the last call to have changed with no invalidation. Each suggests a missing rule.
    pub fn unannounced_changes(&self, now: Moment) -> Vec<Vec<u8>> {
        self.detector.review(|suspect| {
            // Check the gate first: every invalidation before its watermark is in the fence by then.
            let gate = self.gate.check(&self.namespaces.of(&suspect.key).sources, now);
            let fence = self.ledger.lock().fences.of(&suspect.key, self.hash(&suspect.key), now);
            match gate {
                _ if fence.last >= suspect.since || suspect.since <= now.back(self.fence_retention) => Verdict::Cleared,
                Ok((lag, now)) if now.back(lag) >= suspect.until => Verdict::Unannounced,
                _ => Verdict::Open,
            }
        })
    }

    /// The most-read keys, hottest first.
    pub fn hot_keys(&self) -> Vec<HotKey> {
        self.store.lock().hot_keys()
    }

    pub fn brownout(&self) -> Level {
        self.ledger.lock().admission.brownout()
    }

    pub fn sizes(&self) -> Sizes {
        self.store.lock().sizes()
    }

    /// Visits the keys of about `count` entry ids from `cursor`, and returns the next cursor, or zero at the end. A key
    /// that is present throughout and is not filled again is visited at least once.
    pub fn scan(&self, cursor: Id, count: Id, now: Moment, visit: impl FnMut(&[u8])) -> Id {
        self.store.lock().scan(cursor, count, now, visit).unwrap_or(0)
    }

    /// How long a client may keep a value of this staleness without hearing from the sidecar. `None` if there is no
    /// bound.
    pub fn keepable(&self, mode: Mode, staleness: Duration) -> Option<Duration> {
        (mode == Mode::Fenced).then(|| self.gate.max_lag().saturating_sub(staleness))
    }
}
