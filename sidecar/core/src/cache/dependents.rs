//! Values that come from several rows, and name those rows' keys.
//!
//! A lease marks a place among all invalidations, not only among its own key's. So it can be held against each
//! dependency's fence, although the reader did not know them when it missed.

use std::time::Duration;

use fenceline_schemas::dependencies;

use super::Cache;
use crate::{
    fences::{Fences, Lease, judge},
    freshness::Lag,
    namespaces::{Namespace, Windows},
    refusal::Refusal,
    store::Depends,
    time::Moment,
};

const LAST_BIT: usize = u64::BITS as usize - 1;

/// What follows from the dependencies' namespaces.
#[derive(Clone, Copy)]
pub(super) struct Weighed<'a> {
    pub depends: Depends<'a>,
    /// A short TTL may be there because a rule follows only part of its keys' changes. So it bounds their dependents too.
    pub ceiling: Option<Duration>,
    /// It may be served past its TTL if its own namespace says so.
    pub may_linger: bool,
}

impl Weighed<'_> {
    pub const NONE: Weighed<'static> =
        Weighed { depends: Depends { keys: &[], other_sources: 0 }, ceiling: None, may_linger: true };
}

impl Cache {
    pub(super) fn weigh<'a>(&self, namespace: &Namespace, keys: &'a [Vec<u8>]) -> Result<Weighed<'a>, Refusal> {
        let mut weighed = Weighed { depends: Depends { keys, other_sources: 0 }, ..Weighed::NONE };
        for other in keys.iter().map(|key| self.namespaces.of(key)) {
            if !namespace.mode.is_mutable() || !other.mode.is_mutable() {
                return Err(Refusal::BadDependency);
            }
            weighed.ceiling = weighed.ceiling.into_iter().chain(other.ttl).min();
            weighed.may_linger &= other.stale_while_revalidate || !namespace.stale_while_revalidate;
            for source in
                other.sources.iter().filter(|source| namespace.mode.is_bounded() && !namespace.sources.contains(source))
            {
                weighed.depends.other_sources |= 1 << source.min(&LAST_BIT);
            }
        }
        if dependencies::fit(keys) { Ok(weighed) } else { Err(Refusal::BadDependency) }
    }

    /// Nothing if there are none.
    pub(super) fn pass_other_gates(&self, sources: u64, now: Moment) -> Option<Result<(Duration, Moment), Lag>> {
        let sources: Vec<_> = (sources != 0).then(|| {
            (0..self.gate.names().len()).filter(|source| sources >> source.min(&LAST_BIT) & 1 == 1).collect()
        })?;
        Some(self.gate.check(&sources, now).map_err(|source| self.gate.lag(source, now)))
    }

    /// Each is judged as the fill's own key is, and no version helps.
    pub(super) fn limit_by_dependencies(
        &self,
        fences: &mut Fences,
        namespace: &Namespace,
        weighed: Weighed<'_>,
        lease: Option<Moment>,
        now: Moment,
    ) -> Result<Moment, Refusal> {
        let mut limit = Moment::FOREVER;
        for key in weighed.depends.keys {
            let (hash, lease) = (self.hash(key), lease.ok_or(Refusal::BadDependency)?);
            let unwritten = Some(lease).filter(|&lease| lease > *fences.written(hash));
            let windows = Windows { allowance: namespace.windows.allowance, ..self.namespaces.of(key).windows };
            limit = limit.min(judge(fences.of(key, hash, now), unwritten, None, windows, now)?);
        }
        Ok(limit)
    }

    /// For a bare write of this pod. It is no invalidation here, and must end the key's dependents all the same.
    pub fn end_dependents(&self, key: &[u8], now: Moment) {
        let (hash, fences) = (self.hash(key), &mut self.ledger.lock().fences);
        let at = fences.next_moment(now);
        *fences.written(hash) = at;
        self.store.lock().end_dependents(fenceline_schemas::database::untag(key).0, hash, at, now);
    }

    /// Whether none of them has been invalidated since the sidecar's own lease.
    pub fn are_unfenced(&self, keys: &[Vec<u8>], lease: Lease, now: Moment) -> bool {
        let fences = &mut self.ledger.lock().fences;
        keys.iter()
            .all(|key| lease.at() > fences.of(key, self.hash(key), now).last.max(*fences.written(self.hash(key))))
    }

    pub fn has_dependents(&self) -> bool {
        self.store.lock().has_dependents()
    }
}
