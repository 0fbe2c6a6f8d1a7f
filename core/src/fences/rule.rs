//! The fence rule: whether a fill may be stored, given what is known of its key's invalidations.
//!
//! A fill read the database after its lease and before it arrived. It is safe if no invalidation that
//! has already been applied announces a later state of the row, because every other one is still to
//! come and will drop it. Either of two things shows that:
//!
//! - **The lease** is younger than the last invalidation. This fails only while a commit is announced
//!   but not yet visible to the reader, which is why such a fill lives no longer than `settle`.
//! - **The version** is at least the highest announced. Versions order the states of one row only,
//!   so a delete, a prefix or a change without a version *breaks* this argument until every read from
//!   before it is too old to be filled.

use fenceline_schemas::Version;

use crate::{namespaces::Windows, refusal::Refusal, time::Moment};

/// What is known of one key's invalidations. The moments may err toward the present, never the past.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Fence {
    pub last: Moment,
    pub broken: Moment,
    /// The highest version announced since the last break.
    pub floor: Option<Version>,
}

impl Fence {
    /// Adds a break, which may be older than `last`.
    pub fn with_break(self, at: Moment) -> Fence {
        Fence { last: self.last.max(at), broken: self.broken.max(at), floor: self.floor.filter(|_| at < self.last) }
    }

    pub fn with_version(self, at: Moment, version: Version) -> Fence {
        Fence { last: at, broken: self.broken, floor: self.floor.max(Some(version)) }
    }
}

/// The latest moment at which the fill must be gone again.
pub type Verdict = Result<Moment, Refusal>;

pub fn judge(fence: Fence, lease: Option<Moment>, version: Option<Version>, windows: Windows, now: Moment) -> Verdict {
    let horizon = windows.horizon(now);
    if let Some(version) = version {
        if fence.last > horizon && fence.floor > Some(version) {
            return Err(Refusal::OldVersion);
        }
        if fence.broken <= horizon {
            return Ok(Moment::FOREVER);
        }
    }
    let settled = fence.last + windows.settle;
    match lease.filter(|&lease| lease > fence.last) {
        None => Err(Refusal::Invalidated),
        Some(lease) if lease >= settled => Ok(Moment::FOREVER),
        Some(_) if now < settled => Ok(settled),
        Some(_) => Err(Refusal::Unsettled),
    }
}

/// For a fill with neither lease nor version, which may answer any miss since `oldest_miss`.
pub fn judge_bare(fence: Fence, oldest_miss: Moment, windows: Windows, now: Moment) -> Verdict {
    if oldest_miss > fence.last {
        // The miss that it really answers may be a later one, so `Unsettled` would be too hard on it.
        judge(fence, Some(oldest_miss), None, windows, now).or(Ok(now + windows.settle))
    } else if now >= oldest_miss + windows.settle {
        Ok(now + windows.settle)
    } else {
        Err(Refusal::Invalidated)
    }
}
