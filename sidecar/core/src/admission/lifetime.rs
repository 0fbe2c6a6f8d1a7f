//! How long a value may be served. Every value that comes in is judged here, in three steps:
//!
//! 1. Its `Evidence` says when it was read. A recent invalidation may put it in doubt, which sets a *limit*.
//! 2. Unless it is covered, the limit is at most `max_lag` after that read.
//! 3. Its TTL and its namespace's ceiling give its expiry, which never passes the limit, even if it is moved later.

use std::time::Duration;

use fenceline_schemas::{Version, stamp::Basis};

use super::fill::Inherited;
use crate::{
    coverage::CutReason,
    fences::{BARE_RETENTION, Fence, OpenMisses, judge, judge_bare, limit_bare},
    namespaces::Namespace,
    refusal::Refusal,
    time::Moment,
};

/// What is known of when a value was read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Evidence {
    Lease(Moment),
    /// A fill with a version and no lease.
    Version(Option<OpenMisses>),
    /// A fill with neither, which may answer any of these misses.
    Bare(OpenMisses),
    /// A fill with neither that follows no known miss. It is treated as a write, though it may come from a slow reader.
    BareWrite {
        may_follow_old_miss: bool,
    },
    /// An explicit write by the application.
    Written,
    /// An entry of the shared tier or a snapshot, which another pod or an earlier process has judged.
    Saved {
        read_at: Moment,
        expires: Moment,
        basis: Basis,
        is_renewable: bool,
    },
    /// A value computed from this pod's entry, whose lifetime it keeps.
    Inherited(Lifetime),
}

impl Evidence {
    /// Whether a miss or a lease of this pod says when the value was read.
    pub fn is_dated(self) -> bool {
        matches!(self, Evidence::Lease(_) | Evidence::Bare(_))
    }

    pub fn is_bare(self) -> bool {
        matches!(self, Evidence::Bare(_) | Evidence::BareWrite { .. })
    }
}

/// When a stored value was read, and how long it may be served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lifetime {
    /// The TTL counts from here.
    pub read_at: Moment,
    pub expires: Moment,
    /// The latest moment to which `expires` may be moved.
    pub latest: Moment,
    /// The value is never served after this, not even while it is revalidated.
    pub limit: Moment,
    pub basis: Basis,
    /// No doubt about an invalidation shortens its life, so the value may be refreshed early.
    pub is_renewable: bool,
}

/// What the fences and the coverage say of a value.
pub struct Findings {
    pub fence: Fence,
    /// The limit that recent invalidations of its dependencies set.
    pub dependency_limit: Moment,
    /// Only for a bare fill of a key that a rule can produce: the key's last known invalidation, and the moment from
    /// which invalidations are known.
    pub old_invalidations: Option<(Moment, Moment)>,
    pub may_have_forgotten_misses: bool,
    pub is_covered: bool,
    /// The key has a rule that is blind, or whose state is awaited. Then not even a written value keeps its TTL.
    pub may_be_blind: bool,
}

/// The TTL that a value asks for, and what its namespaces allow.
pub struct TtlRequest {
    pub version: Option<Version>,
    pub ttl: Option<Duration>,
    pub ceiling: Option<Duration>,
    /// The share of its TTL that a fill gets, so that keys filled together do not expire together.
    pub jitter: f64,
    /// How far the lease was dated back. Bounds count from the earlier moment, but the TTL from the lease.
    pub dated_back: Duration,
}

/// Why a lifetime is shorter than the TTL that was asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shortened {
    Uncovered,
    Doubt(CutReason),
}

impl Lifetime {
    /// Applies the module's three steps, or refuses the value.
    pub fn of(
        evidence: Evidence,
        namespace: &Namespace,
        request: &TtlRequest,
        findings: &Findings,
        now: Moment,
    ) -> Result<(Lifetime, Option<Shortened>), Refusal> {
        let is_bounded = namespace.mode.is_bounded();
        let ceiling = request.ceiling.unwrap_or(Duration::MAX);
        let ttl = request.ttl.map_or(ceiling, |ttl| ttl.min(ceiling));
        let (read_at, misses) = match evidence {
            Evidence::Inherited(lifetime) => return Ok((lifetime, None)),
            Evidence::Written => {
                let (basis, limit) = if findings.may_be_blind {
                    (Basis::Unproved, now + namespace.max_lag)
                } else {
                    (Basis::Written, Moment::FOREVER)
                };
                let (expires, latest) = (limit.min(now + ttl), limit.min(now + ceiling));
                let lifetime = Lifetime { read_at: now, expires, latest, limit, basis, is_renewable: false };
                return Ok((lifetime, (limit < now + ttl).then_some(Shortened::Uncovered)));
            }
            Evidence::Saved { read_at, expires, basis, is_renewable } => {
                let basis = match basis {
                    Basis::Proved if !findings.is_covered => Basis::Unproved,
                    Basis::Written if findings.may_be_blind => Basis::Unproved,
                    basis => basis,
                };
                let mut limit = if matches!(basis, Basis::Proved | Basis::Written) { Moment::FOREVER } else { expires };
                if is_bounded && (basis == Basis::Unproved || (basis == Basis::Doubted && !findings.is_covered)) {
                    limit = limit.min(read_at + namespace.max_lag);
                }
                let latest = limit.min(read_at + ceiling);
                return Ok((
                    Lifetime { read_at, expires: expires.min(latest), latest, limit, basis, is_renewable },
                    None,
                ));
            }
            Evidence::Lease(lease) if now >= lease + namespace.windows.fill => return Err(Refusal::ExpiredLease),
            Evidence::Lease(lease) => (lease, None),
            Evidence::Version(misses) => (now, misses),
            Evidence::Bare(misses) => (misses.oldest, Some(misses)),
            Evidence::BareWrite { .. } => (now, None),
        };
        let bound = |read_at: Moment| if is_bounded { read_at + namespace.max_lag } else { Moment::FOREVER };
        // A miss that is never answered must not keep the key out of the cache, if this value may answer a later one.
        let brief = (now + namespace.windows.settle).min(bound(misses.map_or(now, |misses| misses.newest)));
        let doubt = limit_by_doubt(evidence, namespace, request.version, findings, brief, now)?;
        // The fill's own miss may be among those forgotten, so assume the slowest load that is allowed for.
        let is_undated = is_bounded && !findings.is_covered && evidence.is_bare() && findings.may_have_forgotten_misses;
        let earliest_read = if is_undated { read_at.min(now.back(namespace.windows.allowance)) } else { read_at };
        let unproved = match misses {
            _ if findings.is_covered => Moment::FOREVER,
            _ if is_undated => bound(earliest_read).max(brief),
            Some(misses) => bound(misses.oldest).max(brief),
            None => bound(read_at),
        };
        let limit = doubt.min(unproved);
        let end = |ttl: Duration| match evidence {
            Evidence::Bare(_) => (read_at + ttl).max(now + namespace.windows.settle).min(now + ttl),
            _ => read_at + ttl,
        };
        let shorten = |ttl: Duration| if ttl == Duration::MAX { ttl } else { ttl.mul_f64(request.jitter) };
        let is_uncovered = unproved != Moment::FOREVER && ttl > namespace.max_lag;
        let wanted = end(shorten(if is_uncovered { namespace.max_lag } else { ttl })) + request.dated_back;
        let wanted = wanted.min(end(ceiling)).min(unproved);
        if limit <= now || (wanted <= now && !evidence.is_bare()) {
            return Err(Refusal::ExpiredLease);
        }
        let basis = match doubt {
            Moment::FOREVER if findings.is_covered => Basis::Proved,
            Moment::FOREVER => Basis::Unproved,
            _ => Basis::Doubted,
        };
        let reason = if evidence.is_bare() { CutReason::NoLease } else { CutReason::RecentChange };
        let shortened = is_uncovered
            .then_some(Shortened::Uncovered)
            .or((is_bounded && doubt < wanted).then_some(Shortened::Doubt(reason)));
        let (expires, latest) = (wanted.min(limit), end(ceiling).min(limit));
        // Early refresh takes the time since the read for the load's duration, and would begin at once.
        let is_renewable = doubt >= wanted && !is_undated && request.dated_back <= expires.since(now) / 8;
        Ok((Lifetime { read_at: earliest_read, expires, latest, limit, basis, is_renewable }, shortened))
    }

    /// A value is no more certain, and lives no longer, than the cached values that it was computed from.
    pub fn within(self, inherited: Inherited) -> Lifetime {
        let basis = match self.basis {
            _ if inherited.is_doubted => Basis::Doubted,
            Basis::Proved if inherited.read_at != Moment::FOREVER => Basis::Unproved,
            basis => basis,
        };
        Lifetime {
            expires: self.expires.min(inherited.latest),
            latest: self.latest.min(inherited.latest),
            limit: self.limit.min(inherited.latest),
            is_renewable: self.is_renewable && self.expires <= inherited.latest && self.read_at <= inherited.read_at,
            read_at: self.read_at.min(inherited.read_at),
            basis,
        }
    }
}

/// The limit that recent invalidations set on a fill. `brief` is the limit for a doubtful one.
fn limit_by_doubt(
    evidence: Evidence,
    namespace: &Namespace,
    version: Option<Version>,
    findings: &Findings,
    brief: Moment,
    now: Moment,
) -> Result<Moment, Refusal> {
    let (fence, windows) = (findings.fence, namespace.windows);
    let brief_if = |is_doubtful: bool| if is_doubtful { brief } else { Moment::FOREVER };
    let has_tombstone = fence.last > windows.horizon(now);
    let (last, known_from) = findings.old_invalidations.unwrap_or_default();
    let by_old_invalidations = limit_bare(last.max(known_from), windows, now);
    Ok(match evidence {
        Evidence::Bare(misses) => {
            let by_misses = judge_bare(fence, misses, windows, brief, now)?;
            by_misses.min(brief_if(has_tombstone && findings.may_have_forgotten_misses)).min(by_old_invalidations)
        }
        Evidence::BareWrite { may_follow_old_miss } => {
            let is_remembered = last + BARE_RETENTION > now;
            let bound = if is_remembered && may_follow_old_miss { last + namespace.max_lag } else { Moment::FOREVER };
            brief_if(has_tombstone || is_remembered).min(bound).min(by_old_invalidations)
        }
        Evidence::Lease(lease) => judge(fence, Some(lease), version, windows, now)?.min(findings.dependency_limit),
        _ => judge(fence, None, version, windows, now)?,
    })
}
