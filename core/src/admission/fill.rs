use std::time::Duration;

use fenceline_schemas::Version;

use crate::{
    fences::{Fence, Lease, judge, judge_bare},
    namespaces::Windows,
    refusal::Refusal,
    time::Moment,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content<'a> {
    Value(&'a [u8]),
    /// There is no such row.
    Absent,
    /// It was too large even to be received, or failed its namespace's checks.
    Refused(Refusal),
}

#[derive(Debug, Clone, Copy)]
pub struct Fill<'a> {
    pub content: Content<'a>,
    pub lease: Option<Lease>,
    pub version: Option<Version>,
    pub ttl: Option<Duration>,
    /// The keys that its value came from, beside its own.
    pub depends: &'a [Vec<u8>],
}

impl<'a> Fill<'a> {
    pub fn bare(content: Content<'a>) -> Fill<'a> {
        Fill { content, lease: None, version: None, ttl: None, depends: &[] }
    }

    /// A row that is not there has no version, so only a lease can vouch for its absence.
    pub fn check(&self) -> Result<(), &'static str> {
        match (self.content, self.lease, self.version) {
            (Content::Absent, None, _) | (Content::Absent, _, Some(_)) => {
                Err("an absent row needs its lease, and has no version")
            }
            (_, None, _) if !self.depends.is_empty() => Err("a value with dependencies needs its lease"),
            _ => Ok(()),
        }
    }
}

/// What a fill is taken to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Proved { lease: Option<Moment> },
    Bare { oldest_miss: Moment },
    Write,
}

/// What a fill's dependencies allow it.
#[derive(Clone, Copy)]
pub struct Allowance {
    /// Doubt about an invalidation of one ends the fill then.
    pub limit: Moment,
    pub ceiling: Option<Duration>,
}

/// How long a fill may live.
pub struct Terms {
    /// What its TTL counts from.
    pub read_at: Moment,
    pub expires: Moment,
    /// As far as its expiry may be moved.
    pub latest: Moment,
    /// Doubt about an invalidation may end it before its TTL does.
    pub is_in_doubt: bool,
}

impl Kind {
    /// Whether a miss or a lease says when its value was read.
    pub fn is_dated(self) -> bool {
        !matches!(self, Kind::Write | Kind::Proved { lease: None })
    }

    /// When it counts as read, and when doubt about an invalidation ends it.
    pub(super) fn judge(
        self,
        fence: Fence,
        version: Option<Version>,
        windows: Windows,
        misses_are_forgotten: bool,
        now: Moment,
    ) -> Result<(Moment, Moment), Refusal> {
        let cap_if = |doubt: bool| {
            if doubt && fence.last > windows.horizon(now) { now + windows.settle } else { Moment::FOREVER }
        };
        match self {
            Kind::Proved { lease: Some(lease) } if now >= lease + windows.fill => Err(Refusal::ExpiredLease),
            Kind::Proved { lease } => Ok((lease.unwrap_or(now), judge(fence, lease, version, windows, now)?)),
            Kind::Bare { oldest_miss } => {
                Ok((oldest_miss, judge_bare(fence, oldest_miss, windows, now)?.min(cap_if(misses_are_forgotten))))
            }
            Kind::Write => Ok((now, cap_if(true))),
        }
    }
}
