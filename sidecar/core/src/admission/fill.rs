use std::time::Duration;

use fenceline_schemas::Version;

use crate::{fences::Lease, refusal::Refusal};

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
