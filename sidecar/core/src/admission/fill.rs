//! A value that a client or a loader offers to the cache after a miss.

use std::time::Duration;

use fenceline_schemas::Version;

use crate::{fences::Lease, refusal::Refusal, time::Moment};

/// What a load returned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content<'a> {
    Value(&'a [u8]),
    /// There is no such row.
    Absent,
    /// The value was too large to receive, or failed its namespace's checks.
    Refused(Refusal),
}

/// A loaded value, with the evidence of when it was read.
#[derive(Debug, Clone, Copy)]
pub struct Fill<'a> {
    pub content: Content<'a>,
    pub lease: Option<Lease>,
    pub version: Option<Version>,
    pub ttl: Option<Duration>,
    /// The other keys that the value was made from.
    pub depends: &'a [Vec<u8>],
    pub inherited: Inherited,
}

/// The limits that a fill's other inputs put on it. `Cache::inherit` works them out.
#[derive(Debug, Clone, Copy)]
pub struct Inherited {
    /// How long before the lease the client first read the database.
    pub(crate) earlier: Duration,
    /// The earliest read of an input that is not proved. `FOREVER` if all are.
    pub(crate) read_at: Moment,
    pub(crate) is_doubted: bool,
    /// The earliest of the inputs' latest moments.
    pub(crate) latest: Moment,
    /// How many of the fill's last dependencies are inherited.
    pub(crate) key_count: usize,
}

impl Inherited {
    pub const NONE: Inherited = Inherited {
        earlier: Duration::ZERO,
        read_at: Moment::FOREVER,
        is_doubted: false,
        latest: Moment::FOREVER,
        key_count: 0,
    };
}

impl<'a> Fill<'a> {
    /// A fill with no lease and no version.
    pub fn bare(content: Content<'a>) -> Fill<'a> {
        Fill { content, lease: None, version: None, ttl: None, depends: &[], inherited: Inherited::NONE }
    }

    /// Rejects a fill that lacks a lease which it needs. An absent row has no version, so only a lease can date it.
    pub fn check(&self, has_inputs: bool) -> Result<(), &'static str> {
        match (self.content, self.lease, self.version) {
            (Content::Absent, None, _) | (Content::Absent, _, Some(_)) => {
                Err("an absent row needs its lease, and has no version")
            }
            (_, None, _) if !self.depends.is_empty() => Err("a value with dependencies needs its lease"),
            (_, None, _) if has_inputs => Err("a value from earlier reads or other values needs its lease"),
            _ => Ok(()),
        }
    }
}
