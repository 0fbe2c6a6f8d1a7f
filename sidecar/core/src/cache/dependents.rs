//! Values that come from several rows, and name those rows' keys.
//!
//! A lease marks a moment among all invalidations, not only among its own key's. So it can be checked against each
//! dependency's fence, although the reader did not know the dependencies when it missed.

use std::time::Duration;

use fenceline_schemas::dependencies;

use super::state::Cache;
use crate::{
    fences::{Fences, judge},
    freshness::Lag,
    namespaces::{Namespace, Windows},
    refusal::Refusal,
    store::Depends,
    time::Moment,
};

const LAST_BIT: usize = u64::BITS as usize - 1;

/// A value's dependencies, and the limits that their namespaces put on it.
#[derive(Clone, Copy)]
pub(super) struct DependencyLimits<'a> {
    pub depends: Depends<'a>,
    /// The shortest of their TTLs. A TTL may be short because a rule follows only some changes, so it bounds dependents
    /// too.
    pub ceiling: Option<Duration>,
    /// False if a dependency's namespace forbids `stale_while_revalidate` where the value's own allows it.
    pub may_linger: bool,
}

impl DependencyLimits<'_> {
    pub const NONE: DependencyLimits<'static> =
        DependencyLimits { depends: Depends { keys: &[], other_sources: 0 }, ceiling: None, may_linger: true };
}

impl Cache {
    /// Checks that a value of `namespace` may depend on these keys, and finds the limits that follow.
    pub(super) fn dependency_limits<'a>(
        &self,
        namespace: &Namespace,
        keys: &'a [Vec<u8>],
    ) -> Result<DependencyLimits<'a>, Refusal> {
        let mut limits = DependencyLimits { depends: Depends { keys, other_sources: 0 }, ..DependencyLimits::NONE };
        for other in keys.iter().map(|key| self.namespaces.of(key)) {
            if !namespace.mode.is_mutable() || !other.mode.is_mutable() {
                return Err(Refusal::BadDependency);
            }
            limits.ceiling = limits.ceiling.into_iter().chain(other.ttl).min();
            limits.may_linger &= other.stale_while_revalidate || !namespace.stale_while_revalidate;
            for source in
                other.sources.iter().filter(|source| namespace.mode.is_bounded() && !namespace.sources.contains(source))
            {
                limits.depends.other_sources |= 1 << source.min(&LAST_BIT);
            }
        }
        if dependencies::within_limits(keys) { Ok(limits) } else { Err(Refusal::BadDependency) }
    }

    /// Checks the gate for the sources in the bit set. `None` if the set is empty.
    pub(super) fn pass_other_gates(&self, sources: u64, now: Moment) -> Option<Result<(Duration, Moment), Lag>> {
        let sources: Vec<_> = (sources != 0).then(|| {
            (0..self.gate.names().len()).filter(|source| sources >> source.min(&LAST_BIT) & 1 == 1).collect()
        })?;
        Some(self.gate.check(&sources, now).map_err(|source| self.gate.lag(source, now)))
    }

    /// The earliest limit that the dependencies' fences set. Each is judged like the fill's own key, but without a
    /// version.
    pub(super) fn limit_by_dependencies(
        &self,
        fences: &Fences,
        namespace: &Namespace,
        limits: DependencyLimits<'_>,
        lease: Option<Moment>,
        now: Moment,
    ) -> Result<Moment, Refusal> {
        let mut limit = Moment::FOREVER;
        for key in limits.depends.keys {
            let (hash, lease) = (self.hash(key), lease.ok_or(Refusal::BadDependency)?);
            let unwritten = Some(lease).filter(|&lease| lease > fences.last_write(hash));
            let windows = Windows { allowance: namespace.windows.allowance, ..self.namespaces.of(key).windows };
            limit = limit.min(judge(fences.of(key, hash, now), unwritten, None, windows, now)?);
        }
        Ok(limit)
    }

    /// Drops the key's dependents after a bare write of this pod, which does not count as an invalidation here.
    pub fn end_dependents(&self, key: &[u8], now: Moment) {
        let (hash, fences) = (self.hash(key), &mut self.ledger.lock().fences);
        let at = fences.next_moment(now);
        fences.note_write(hash, at);
        self.store.lock().end_dependents(hash, at, now);
    }
}
