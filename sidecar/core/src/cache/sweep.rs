//! Periodic housekeeping, and views of the cache as a whole.

use fenceline_schemas::coverage::ForeignSource;

use super::state::Cache;
use crate::{
    admission::BrownoutLevel,
    coverage::CoverageState,
    freshness::Verdict,
    store::{HotKey, Id, ProcessMemory, Store, StoreStats},
    time::Moment,
};

/// The state of the cache, for the status page.
pub struct CacheStats {
    pub store: StoreStats,
    pub brownout: BrownoutLevel,
    /// This sidecar's place in every jitter window, from 0 to 1.
    pub jitter_slot: f64,
    /// The state of each source's coverage, in the gate's order of sources.
    pub coverage: Vec<CoverageState>,
    /// The other installations that have recently reported on our bus.
    pub other_installations: Vec<ForeignSource>,
}

impl Cache {
    /// Frees what has expired or been invalidated. Reads are correct without it.
    pub fn sweep(&self, now: Moment) {
        self.ledger.lock().admission.forget_old_misses(now);
        let _turn = self.sweeping.lock();
        let mut store = self.store.lock();
        let applied = self.prefixes.latest();
        Store::sweep(&mut store, now);
        Store::compact(&mut store);
        drop(store);
        self.prefixes.forget(applied, now);
    }

    /// Gives the entries whatever the rest of the process leaves, and evicts down to that.
    pub fn fit_memory(&self, memory: ProcessMemory) {
        Store::fit(&mut self.store.lock(), memory);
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

    /// Visits the keys of about `count` entry ids from `cursor`, and returns the next cursor, or zero at the end. A key
    /// that is present throughout and is not filled again is visited at least once.
    pub fn scan(&self, cursor: Id, count: Id, now: Moment, visit: impl FnMut(&[u8])) -> Id {
        self.store.lock().scan(cursor, count, now, visit).unwrap_or(0)
    }

    /// Decays the hot keys and sets the brownout level. Call once a second, with the total hits and misses so far.
    pub fn tick(&self, hits: u64, misses: u64) {
        self.store.lock().decay_hot_keys();
        self.ledger.lock().admission.judge_brownout(hits, misses);
    }

    /// Takes the store's, the ledger's and the sources' locks in turn.
    pub fn stats(&self, now: Moment) -> CacheStats {
        let store = self.store_stats();
        let brownout = self.ledger.lock().admission.brownout();
        let sources = self.sources.lock();
        CacheStats {
            store,
            brownout,
            jitter_slot: self.jitter_slot,
            coverage: sources.states().collect(),
            other_installations: sources.foreign_sources(now),
        }
    }

    /// Takes only the store's lock.
    pub fn store_stats(&self) -> StoreStats {
        self.store.lock().stats()
    }
}
