//! What a read finds.

use std::time::Duration;

use fenceline_schemas::Version;
use parking_lot::MutexGuard;

use super::{
    Lease, Moment, Shelf, Value,
    store::{Entry, Flags, Id},
};

/// It holds the store's lock, so that the value can be copied straight into a reply.
pub struct Hit<'a> {
    pub(super) shelf: MutexGuard<'a, Shelf>,
    pub(super) id: Id,
    pub(super) now: Moment,
    pub(super) staleness: Duration,
    pub(super) expires: Moment,
    /// This reader, and no other, should load the value again.
    pub refresh: Option<Lease>,
}

impl Hit<'_> {
    pub(super) fn entry(&self) -> &Entry {
        self.shelf.store.entry(self.id)
    }

    #[inline]
    pub fn found(&self) -> Found<'_> {
        let ((version, bytes), entry) = (self.shelf.store.contents(self.id), self.entry());
        let value = (!entry.flags.contains(Flags::ABSENT)).then_some(Value { bytes, compression: entry.compression });
        Found { value, version, staleness: self.staleness, expires: self.expires, now: self.now, refresh: self.refresh }
    }
}

/// A value for a reader, from the store or straight from an origin.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    /// Absent if there is no such row.
    pub value: Option<Value<'a>>,
    pub version: Option<Version>,
    /// The proved upper bound. Zero for an immutable key.
    pub staleness: Duration,
    pub expires: Moment,
    pub now: Moment,
    pub refresh: Option<Lease>,
}

impl Found<'_> {
    /// Rounded up, so that it stays a bound.
    pub fn staleness_ms(&self) -> u64 {
        self.staleness.as_secs() * 1000 + u64::from(self.staleness.subsec_nanos().div_ceil(1_000_000))
    }

    /// It is served while it is revalidated.
    pub fn is_expired(&self) -> bool {
        self.now >= self.expires
    }

    /// Nothing if it never expires.
    pub fn ttl(&self) -> Option<Duration> {
        (self.expires != Moment::FOREVER).then(|| self.expires.since(self.now))
    }
}
