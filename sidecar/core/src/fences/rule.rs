//! The fence rule: whether a fill may be stored, given what is known of its key's invalidations.
//!
//! A fill is safe if no invalidation that has already been applied announces a later state of the row,
//! because every other one is still to come and will drop it. Either of two things shows that:
//!
//! - **The lease** is younger than the last invalidation. The row may have been read up to the *allowance*,
//!   half of `max_lag`, before the lease. So if the invalidation is that recent, the fill ends one allowance
//!   after its lease, which is within `max_lag` of the change. Within `settle` of the invalidation an old
//!   read is likely, and the fill ends when that is over.
//! - **The version** is at least the highest announced. Versions order the states of one row only,
//!   so a delete, a prefix or a change without a version *breaks* this argument until every read from
//!   before it is too old to be filled.
//!
//! Simpler rules serve stale data. With versions alone, a reader reads v2, the row is deleted, and the reader fills v2.
//! If an insert cleared the break, the same fill would pass after the row is inserted again at v1. PostgreSQL's LSN is
//! no version: a reader that cannot yet see an open transaction already gets a higher `pg_current_wal_lsn()` than that
//! change's `source.lsn`.

use std::time::Duration;

use fenceline_schemas::Version;

use crate::{namespaces::Windows, refusal::Refusal, time::Moment};

/// What is known of one key's invalidations. The moments may err toward the present, never the past.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Fence {
    /// The last invalidation.
    pub last: Moment,
    /// The last invalidation without a version.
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

/// The moment by which the fill must be gone again, or why it is refused.
pub type FillLimit = Result<Moment, Refusal>;

/// Judges a fill that has a lease, a version or both.
pub fn judge(
    fence: Fence,
    lease: Option<Moment>,
    version: Option<Version>,
    windows: Windows,
    now: Moment,
) -> FillLimit {
    if let Some(version) = version {
        let earliest_read = windows.horizon(now).min(lease.map_or(now, |lease| lease.back(windows.allowance)));
        if fence.last > earliest_read && fence.floor > Some(version) {
            return Err(Refusal::OldVersion);
        }
        if fence.broken <= earliest_read {
            return Ok(Moment::FOREVER);
        }
    }
    let settled = fence.last + windows.settle;
    match lease.filter(|&lease| lease > fence.last) {
        None => Err(Refusal::Invalidated),
        Some(lease) if lease >= settled => Ok(allow_for_older_read(fence, lease, windows)),
        Some(lease) if now < settled => Ok(settled.min(allow_for_older_read(fence, lease, windows))),
        Some(_) => Err(Refusal::Unsettled),
    }
}

fn allow_for_older_read(fence: Fence, lease: Moment, windows: Windows) -> Moment {
    if lease < fence.last + windows.allowance { lease + windows.allowance } else { Moment::FOREVER }
}

/// The first and the last of a key's misses that no fill has answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OpenMisses {
    pub oldest: Moment,
    pub newest: Moment,
}

/// Judges a fill with neither lease nor version, which may answer any of `misses`. A doubtful one ends at `brief`.
pub fn judge_bare(fence: Fence, misses: OpenMisses, windows: Windows, brief: Moment, now: Moment) -> FillLimit {
    let settled = fence.last + windows.settle;
    if misses.oldest <= fence.last {
        if now >= misses.oldest + windows.settle { Ok(brief) } else { Err(Refusal::Invalidated) }
    } else if misses.oldest >= settled {
        Ok(allow_for_older_read(fence, misses.newest, windows))
    } else {
        // The fill may really answer a later miss, so it is not refused as `Unsettled`.
        Ok(if now < settled { settled } else { brief })
    }
}

/// For this long after an invalidation, a bare fill may be a slow reader's old value.
pub const BARE_RETENTION: Duration = Duration::from_secs(600);

/// The limit of a bare fill: it lives for as long as its key's last invalidation is past. If it holds the old value,
/// its load took at least that long, and it is stale for as long again.
pub fn limit_bare(last_invalidation: Moment, windows: Windows, now: Moment) -> Moment {
    let age = now.since(last_invalidation);
    if age < BARE_RETENTION { now + age.max(windows.allowance) } else { Moment::FOREVER }
}
