//! Reads on behalf of a request that has written to the database, or that may compute other values from its hits.

use std::time::Duration;

use fenceline_config::Mode;
use fenceline_schemas::stamp::Basis;

use super::state::Cache;
use crate::{
    namespaces::Namespace,
    store::{Found, Hit, Receipt, Trace},
    time::Moment,
};

/// What a read knows of its request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scope {
    /// The reader committed at this moment. A value that comes from the database, which is one with a rule or with
    /// dependencies, is served only if it is proved to include that commit.
    pub since: Moment,
    /// A hit gets a `Trace`, unless the value is immutable or the application's own.
    pub wants_trace: bool,
}

impl Scope {
    pub const NONE: Scope = Scope { since: Moment::NEVER, wants_trace: false };
}

impl Cache {
    /// `None` if the reader must not be served this hit.
    #[cold]
    pub(super) fn hit_in_scope<'a>(
        &self,
        mut hit: Hit<'a>,
        (hash, namespace): (u64, &Namespace),
        (scope, has_rule): (Scope, bool),
        lag: Duration,
    ) -> Option<Hit<'a>> {
        let (found, basis) = (hit.found(), hit.entry().basis());
        let is_by_watermark = matches!(basis, Basis::Proved | Basis::Written) && lag < self.gate.max_lag();
        if self.may_lack_commit(&found, namespace, scope, has_rule, is_by_watermark) {
            return None;
        }
        // A doubted value's staleness includes the allowance for an older read, which the outer fill gets anyway.
        let read_at = hit.read_at().filter(|_| basis != Basis::Written).unwrap_or(Moment::NEVER);
        let age = found.staleness.min(found.now.since(read_at));
        let receipt = self.receipt(hash, hit.entry().stored);
        hit.trace = trace(&found, namespace, scope, has_rule, Trace { receipt, age });
        Some(hit)
    }

    /// The same for a value that comes straight from the shared tier.
    pub fn unstored_in_scope<'a>(&self, key: &[u8], found: Found<'a>, scope: Scope) -> Option<Found<'a>> {
        let (namespace, has_rule) = (self.namespaces.of(key), scope != Scope::NONE && self.has_rule(key));
        (!self.may_lack_commit(&found, namespace, scope, has_rule, false))
            .then(|| self.trace_unstored(namespace, found, scope, has_rule))
    }

    /// Adds the trace to a value that this pod may not hold.
    pub fn trace_unstored<'a>(
        &self,
        namespace: &Namespace,
        found: Found<'a>,
        scope: Scope,
        has_rule: bool,
    ) -> Found<'a> {
        let unstored = Trace { receipt: Receipt::UNSTORED, age: found.staleness };
        Found { trace: trace(&found, namespace, scope, has_rule, unstored), ..found }
    }

    pub(super) fn receipt(&self, key_hash: u64, stored: Moment) -> Receipt {
        Receipt { issuer: self.issuer.id, key_hash, stored }
    }

    /// The gate has already allowed for the skew of the database's clock. A value that is dated by its read needs the
    /// same allowance for the clock of the pod that committed.
    fn may_lack_commit(
        &self,
        found: &Found<'_>,
        namespace: &Namespace,
        scope: Scope,
        has_rule: bool,
        is_by_watermark: bool,
    ) -> bool {
        let skew = if is_by_watermark { Duration::ZERO } else { self.max_clock_skew };
        scope.since != Moment::NEVER
            && namespace.mode.is_mutable()
            && (has_rule || found.is_dependent)
            && found.now.back(found.staleness + skew) <= scope.since
    }
}

/// An `unbounded` value has no age, since its namespace has given up the bound.
fn trace(found: &Found<'_>, namespace: &Namespace, scope: Scope, has_rule: bool, trace: Trace) -> Option<Trace> {
    match namespace.mode {
        _ if !scope.wants_trace || (found.is_written && !has_rule) => None,
        Mode::Fenced | Mode::Strong => Some(trace),
        Mode::Unbounded => Some(Trace { age: Duration::ZERO, ..trace }),
        Mode::Immutable | Mode::Shared => None,
    }
}
