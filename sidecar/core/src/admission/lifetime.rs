//! How long a value may be served. Every value that comes in is judged here, in three steps:
//!
//! 1. Its `Evidence` says when it was read. A recent invalidation may put it in doubt, which sets a *limit*.
//! 2. Unless it is covered, the limit is at most `max_lag` after that read.
//! 3. Its TTL and its namespace's ceiling give its expiry, which never passes the limit, and nothing later moves it there.

use std::time::Duration;

use fenceline_schemas::{Version, stamp::Basis};

use crate::{
    coverage::CutReason,
    fences::{BARE_MEMORY, Fence, OpenMisses, judge, judge_bare, limit_bare},
    namespaces::Namespace,
    refusal::Refusal,
    time::Moment,
};

/// What is known of when a value was read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Evidence {
    Lease(Moment),
    /// It has a version and no lease.
    Version(Option<OpenMisses>),
    /// It has neither, and follows these misses.
    Bare(OpenMisses),
    /// It has neither, and follows no known miss. So it is taken for a write, though it may be a slow reader's fill.
    BareWrite {
        may_follow_old_miss: bool,
    },
    /// The application says that it is a write.
    Written,
    /// Another pod or an earlier process has judged it.
    Saved {
        read_at: Moment,
        expires: Moment,
        basis: Basis,
        is_renewable: bool,
    },
    /// It is made from this pod's entry, whose life it takes over.
    Held(Lifetime),
}

impl Evidence {
    /// Whether it is a fill for which a miss or a lease of this pod says when its value was read.
    pub fn is_dated(self) -> bool {
        matches!(self, Evidence::Lease(_) | Evidence::Bare(_))
    }

    pub fn is_bare(self) -> bool {
        matches!(self, Evidence::Bare(_) | Evidence::BareWrite { .. })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lifetime {
    /// What its TTL counts from.
    pub read_at: Moment,
    pub expires: Moment,
    /// As far as its expiry may be moved.
    pub latest: Moment,
    /// It is never served after this, not even while it is revalidated.
    pub limit: Moment,
    pub basis: Basis,
    /// No doubt ends it, so it may be refreshed early.
    pub is_renewable: bool,
}

/// What the fences and the coverage say of a value.
pub struct Findings {
    pub fence: Fence,
    /// When doubt about a dependency ends it.
    pub dependency_limit: Moment,
    /// Given for a bare fill of a key that a rule can print: its last known invalidation, and how far back any is known.
    pub long_memory: Option<(Moment, Moment)>,
    pub may_have_forgotten_misses: bool,
    pub is_covered: bool,
    /// Its key has a rule that is blind, or whose state is awaited. Then not even a written value keeps its TTL.
    pub may_be_blind: bool,
}

/// What a value asks for, and what its namespaces allow.
pub struct Request {
    pub version: Option<Version>,
    pub ttl: Option<Duration>,
    pub ceiling: Option<Duration>,
    /// The share of its TTL that a fill gets, so that keys filled together do not expire together.
    pub jitter: f64,
}

/// What has made a life shorter than was asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shortened {
    Uncovered,
    Doubt(CutReason),
}

impl Lifetime {
    pub fn of(
        evidence: Evidence,
        namespace: &Namespace,
        request: &Request,
        findings: &Findings,
        now: Moment,
    ) -> Result<(Lifetime, Option<Shortened>), Refusal> {
        let is_bounded = namespace.mode.is_bounded();
        let ceiling = request.ceiling.unwrap_or(Duration::MAX);
        let ttl = request.ttl.map_or(ceiling, |ttl| ttl.min(ceiling));
        let (read_at, misses) = match evidence {
            Evidence::Held(lifetime) => return Ok((lifetime, None)),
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
        // Its own miss may be the forgotten one, so it may be as much older as any load takes.
        let is_undated = is_bounded && !findings.is_covered && evidence.is_bare() && findings.may_have_forgotten_misses;
        let unproved = match misses {
            _ if findings.is_covered => Moment::FOREVER,
            _ if is_undated => bound(read_at.min(now.back(namespace.windows.allowance))).max(brief),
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
        let wanted = end(shorten(if is_uncovered { namespace.max_lag } else { ttl })).min(unproved);
        if limit <= now || (wanted <= now && !evidence.is_bare()) {
            return Err(Refusal::ExpiredLease);
        }
        let basis = match doubt {
            Moment::FOREVER if findings.is_covered => Basis::Proved,
            Moment::FOREVER if !is_undated => Basis::Unproved,
            _ => Basis::Doubted,
        };
        let reason = if evidence.is_bare() { CutReason::NoLease } else { CutReason::RecentChange };
        let shortened = is_uncovered
            .then_some(Shortened::Uncovered)
            .or((is_bounded && doubt < wanted).then_some(Shortened::Doubt(reason)));
        let (expires, latest) = (wanted.min(limit), end(ceiling).min(limit));
        Ok((Lifetime { read_at, expires, latest, limit, basis, is_renewable: doubt >= wanted }, shortened))
    }
}

/// When doubt about an invalidation ends a fill.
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
    let (last, known_from) = findings.long_memory.unwrap_or_default();
    let by_long_memory = limit_bare(last.max(known_from), windows, now);
    Ok(match evidence {
        Evidence::Bare(misses) => {
            let by_misses = judge_bare(fence, misses, windows, brief, now)?;
            by_misses.min(brief_if(has_tombstone && findings.may_have_forgotten_misses)).min(by_long_memory)
        }
        Evidence::BareWrite { may_follow_old_miss } => {
            let is_remembered = last + BARE_MEMORY > now;
            let bound = if is_remembered && may_follow_old_miss { last + namespace.max_lag } else { Moment::FOREVER };
            brief_if(has_tombstone || is_remembered).min(bound).min(by_long_memory)
        }
        Evidence::Lease(lease) => judge(fence, Some(lease), version, windows, now)?.min(findings.dependency_limit),
        _ => judge(fence, None, version, windows, now)?,
    })
}
