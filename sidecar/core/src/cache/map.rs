//! The map's life cycle: it is opened, filled as clients read, renewed regularly, and closed.

use std::sync::atomic::Ordering::Relaxed;

use fenceline_config::Mode;
use fenceline_map::Header;

use super::{queries::ResultHeader, state::Cache};
use crate::{
    store::{CopyRequest, CopyRules, MapMemory, Store},
    time::Moment,
};

/// The cache's operations on the map.
#[derive(Clone, Copy)]
pub struct MapView<'a>(&'a Cache);

impl Cache {
    #[inline]
    pub fn map(&self) -> MapView<'_> {
        MapView(self)
    }

    /// The gate counts a watermark only after the store, and so the map, has had every invalidation ahead of it.
    pub(super) fn publish_deadlines(&self, store: &mut Store) {
        let deadlines = self.namespaces.all().iter().map(|namespace| match namespace.mode {
            Mode::Fenced => self.gate.deadline(&namespace.sources).0,
            Mode::Unbounded | Mode::Immutable => Moment::FOREVER.0,
            Mode::Strong | Mode::Shared => Moment::NEVER.0,
        });
        if let Some(map) = store.map() {
            map.set_deadlines(deadlines, self.gate.deadlines().min().unwrap_or(Moment::NEVER).0);
        }
    }

    /// Tells clients that this pod has changed the key (with `None`, many keys), so that they join no load that began
    /// earlier.
    pub(super) fn bump_epoch(&self, key: Option<&[u8]>) {
        if self.has_map.load(Relaxed)
            && let Some(map) = self.store.lock().map()
        {
            match key {
                Some(key) => map.bump_epoch(key),
                None => map.bump_all_epochs(),
            }
        }
    }
}

impl MapView<'_> {
    /// `memory` must be all zeros, and no other map may be open.
    pub fn open(self, memory: MapMemory, now: Moment) {
        let cache = self.0;
        let rules = cache.namespaces.all().iter().map(|namespace| CopyRules {
            mode: namespace.mode,
            early_refresh: namespace.early_refresh,
            allowance: namespace.windows.allowance,
        });
        let max_lag_ns = (Moment::NEVER + cache.gate.max_lag()).0;
        let header = Header { issuer: cache.issuer.id, max_lag_ns, ..Header::default() };
        cache.store.lock().open_map(memory, header, rules.collect());
        cache.has_map.store(true, Relaxed);
        self.renew(now);
    }

    /// Renews the deadlines and the sign of life. Returns false if the map must give its memory back, and so be closed.
    pub fn renew(self, now: Moment) -> bool {
        let cache = self.0;
        let mut store = cache.store.lock();
        cache.publish_deadlines(&mut store);
        store.map().into_iter().for_each(|map| map.renew_sign_of_life(now.0));
        store.update_map_budget()
    }

    /// Returns the map's size, which stays charged until `release`, since clients may still have it mapped.
    pub fn close(self) -> usize {
        let cache = self.0;
        cache.has_map.store(false, Relaxed);
        cache.store.lock().close_map()
    }

    /// Gives the memory of a closed map back to the entries.
    pub fn release(self, bytes: usize) {
        self.0.store.lock().release_map(bytes);
    }

    /// Copies the key's entry into the map. Set `displaces` after a read, but not after a fill, to let it evict other
    /// copies.
    #[inline]
    pub fn copy(self, key: &[u8], displaces: bool, now: Moment) {
        let cache = self.0;
        if !cache.has_map.load(Relaxed) {
            return;
        }
        let request =
            CopyRequest { key, hash: cache.hash(key), displaces, withheld: cache.withheld.get(), has_rule: None };
        let needs_rules = cache.store.lock().copy_to_map(request, now).is_err();
        if needs_rules {
            // The lock keeps the rules as they are until the copy is in the map.
            let ledger = cache.ledger.lock();
            let request = CopyRequest { has_rule: Some(ledger.coverage.has_rule(key)), ..request };
            let _ = cache.store.lock().copy_to_map(request, now);
        }
    }

    /// Records a client's report of `hits` hits in the map. `sample` has the hashes of some of them, oldest first.
    /// `count_result` gets each cached result among them, and how many hits it stands for.
    pub fn note_reads(
        self,
        hits: u32,
        sample: impl ExactSizeIterator<Item = u64>,
        now: Moment,
        mut count_result: impl FnMut(ResultHeader, u32),
    ) {
        let cache = self.0;
        let weight = (hits / sample.len().max(1) as u32).max(1);
        let (mut store, mut key) = (cache.store.lock(), Vec::new());
        store.note_map_hits(hits);
        for copy in sample {
            let Some((id, hash)) = store.note_map_read(copy, weight, &mut key) else { continue };
            let namespace = &cache.namespaces.all()[store.namespace_of(id)];
            if namespace.holds_results {
                ResultHeader::of(store.value(id)).into_iter().for_each(|header| count_result(header, weight));
            }
            let one_in = (namespace.verify_one_in / weight).max(1);
            if namespace.is_verified()
                && store.sample(id, one_in, now).is_some_and(|age| cache.detector.samples(age, now))
            {
                // Without a copy, the key's next reader comes to the socket and gets a lease.
                cache.detector.want(hash);
                store.map().into_iter().for_each(|map| map.remove(&key));
            }
        }
    }
}
