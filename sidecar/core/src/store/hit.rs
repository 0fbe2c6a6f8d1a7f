//! Looking up an entry for a reader.

use std::time::Duration;

use fenceline_config::Mode;
use fenceline_schemas::{Version, stamp::Basis};
use parking_lot::MutexGuard;

use super::{
    codec::Value,
    entries::{EntryState, Store},
    hot,
    receipt::Trace,
    table::{EARLY_REFRESH_REACH, Entry, Flags, Id},
};
use crate::{fences::Lease, namespaces::Namespace, time::Moment};

/// A lookup by a read that has passed the gate.
pub struct Lookup<'a> {
    pub key: &'a [u8],
    pub hash: u64,
    pub namespace: &'a Namespace,
    pub min_version: Option<Version>,
    /// The reader accepts an entry that is invalidated and waits for its jitter slot.
    pub takes_fenced: bool,
    /// The reader accepts an entry that is past its TTL while it is loaded again.
    pub takes_expired: bool,
    pub takes_absent: bool,
    /// What the gate proves. At `max_lag` it proves nothing, and the bound must come from the entry's lease.
    pub staleness: Duration,
    pub max_lag: Duration,
    pub now: Moment,
}

/// How far out of date a value may be. That is the gate's `lag` only for a value which an invalidation is sure to end.
#[inline]
pub fn staleness(basis: Basis, read_at: Moment, namespace: &Namespace, lag: Duration, now: Moment) -> Duration {
    let age = match basis {
        Basis::Proved | Basis::Written => return lag,
        Basis::Unproved => now.since(read_at),
        Basis::Doubted => now.since(read_at) + namespace.windows.allowance,
    };
    match namespace.mode {
        Mode::Fenced | Mode::Strong => age.min(namespace.max_lag).max(lag),
        Mode::Unbounded => age,
        Mode::Immutable | Mode::Shared => lag,
    }
}

pub enum LookupResult<'a> {
    Hit(Hit<'a>),
    /// The entry's version is below `min_version`.
    TooOld,
    NotFound,
}

/// An entry that may be served. It holds the store's lock, so that the value can be copied straight into a reply.
pub struct Hit<'a> {
    store: MutexGuard<'a, Store>,
    id: Id,
    now: Moment,
    staleness: Duration,
    expires: Moment,
    /// This reader, and no other, should load the value again.
    pub refresh: Option<Lease>,
    pub(crate) trace: Option<Trace>,
}

impl Store {
    /// Looks up a key, and tells the eviction policy and the hot keys if the read `counts`. Entries stored up to
    /// `withheld` are not found. An entry that has ended is removed, after a call of `before_removal`.
    #[inline]
    pub fn get<'a>(
        mut store: MutexGuard<'a, Store>,
        lookup: &Lookup<'_>,
        counts: bool,
        withheld: Moment,
        before_removal: impl FnOnce(&Store),
    ) -> LookupResult<'a> {
        let &Lookup { key, hash, mut staleness, max_lag, now, .. } = lookup;
        if counts && store.random.u32(..hot::SAMPLE) == 0 {
            store.observers.hot.count(key, hash, 1);
        }
        let Some(id) = store.table.find_to_read(key, hash) else { return LookupResult::NotFound };
        let entry = store.table.entry(id);
        match store.state_of(id, now) {
            EntryState::Current => {}
            EntryState::Fenced if lookup.takes_fenced => {}
            EntryState::Revalidating if lookup.takes_expired => {}
            EntryState::Fenced | EntryState::Revalidating | EntryState::Unchecked | EntryState::Unjudged => {
                return LookupResult::NotFound;
            }
            EntryState::Gone => {
                before_removal(&store);
                store.discard(id);
                return LookupResult::NotFound;
            }
        }
        debug_assert_eq!(usize::from(entry.namespace), lookup.namespace.index);
        if entry.stored <= withheld || (entry.flags.contains(Flags::ABSENT) && !lookup.takes_absent) {
            return LookupResult::NotFound;
        }
        let mut expires = entry.expires;
        if staleness >= max_lag {
            let proved = entry.read_at().back(lookup.namespace.max_age_at_lease());
            (staleness, expires) = (now.since(proved), expires.min(proved + max_lag));
            if now >= expires || entry.flags.contains(Flags::UNDATED) {
                return LookupResult::NotFound;
            }
        } else if entry.basis() != Basis::Proved {
            staleness = self::staleness(entry.basis(), entry.read_at(), lookup.namespace, staleness, now);
        }
        if lookup.min_version.is_some() && store.table.contents(id).0 < lookup.min_version {
            return LookupResult::TooOld;
        }
        if counts {
            store.table.touch(id, hash);
            store.map_budget.note_hits(1);
        }
        LookupResult::Hit(Hit { store, id, now, staleness, expires, refresh: None, trace: None })
    }

    /// Picks one call in `one_in` and returns the entry's age, unless the entry is in doubt or is being loaded again.
    pub fn sample(&mut self, id: Id, one_in: u32, now: Moment) -> Option<Duration> {
        let doubts = Flags::RENEWABLE | Flags::FENCED | Flags::LEASED_EARLY | Flags::LEASED_LATE;
        let entry = self.table.entry(id);
        (self.random.u32(..one_in) == 0 && entry.flags & doubts == Flags::RENEWABLE).then(|| now.since(entry.stored))
    }

    /// A hint that the keys with these hashes are about to be read.
    pub fn prefetch(&mut self, hashes: &[u64]) {
        self.table.prefetch(hashes);
    }
}

impl Hit<'_> {
    pub(crate) fn entry(&self) -> &Entry {
        self.store.table.entry(self.id)
    }

    #[inline]
    pub fn found(&self) -> Found<'_> {
        let ((version, bytes), entry) = (self.store.table.contents(self.id), self.entry());
        let value = (!entry.flags.contains(Flags::ABSENT)).then_some(Value { bytes, compression: entry.compression() });
        let Hit { staleness, expires, now, refresh, trace, .. } = *self;
        Found {
            value,
            version,
            staleness,
            expires,
            now,
            refresh,
            is_dependent: self.store.table.depends(self.id).is_some(),
            is_written: entry.basis() == Basis::Written,
            trace,
        }
    }

    /// See `Depends::other_sources`.
    #[inline]
    pub(crate) fn other_sources(&self) -> u64 {
        self.store.table.depends(self.id).map_or(0, |depends| depends.other_sources)
    }

    /// Adds the gate's result for the dependencies' sources. `None` if the entry is no longer current at that result's
    /// time.
    pub(crate) fn with_other_gates(self, (staleness, now): (Duration, Moment)) -> Option<Self> {
        let staleness = self.staleness.max(staleness);
        (self.store.state_of(self.id, now) == EntryState::Current).then_some(Hit { staleness, ..self })
    }

    /// `None` if no lease or miss dates the value.
    pub(crate) fn read_at(&self) -> Option<Moment> {
        (!self.entry().flags.contains(Flags::UNDATED)).then(|| self.entry().read_at())
    }

    /// Whether this reader should refresh the value, by XFetch: the nearer the expiry and the slower the load, the
    /// likelier. One more reader is chosen once the entry has expired.
    pub(crate) fn claim_refresh(&mut self, early_refresh: f64) -> bool {
        let (entry, left) = (*self.entry(), self.expires.since(self.now));
        let claim = if left.is_zero() { Flags::LEASED_LATE } else { Flags::LEASED_EARLY };
        let is_near =
            left.as_secs_f64() <= entry.load_time.ceiling().as_secs_f64() * early_refresh * EARLY_REFRESH_REACH;
        if !is_near || !entry.flags.contains(Flags::RENEWABLE) || entry.flags.intersects(claim | Flags::FENCED) {
            return false;
        }
        let chosen = left.is_zero()
            || left.as_secs_f64() < -entry.load_time.seconds() * early_refresh * self.store.random.f64().ln();
        if chosen {
            self.store.table.update(self.id, |entry| entry.flags |= claim);
        }
        chosen
    }

    pub(crate) fn sample(&mut self, one_in: u32) -> Option<Duration> {
        self.store.sample(self.id, one_in, self.now)
    }
}

/// A value for a reader, from the store or straight from an origin.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    /// `None` if there is no such row.
    pub value: Option<Value<'a>>,
    pub version: Option<Version>,
    /// The proved upper bound. Zero for an immutable key.
    pub staleness: Duration,
    pub expires: Moment,
    pub now: Moment,
    pub refresh: Option<Lease>,
    /// The value has dependencies, whose invalidation no tracking client would be told of.
    pub is_dependent: bool,
    /// The application wrote the value as its own.
    pub is_written: bool,
    /// Only for a reader that asks for it.
    pub trace: Option<Trace>,
}

impl<'a> Found<'a> {
    /// A value that is not stored in this pod.
    pub fn unstored(value: Option<&'a [u8]>, staleness: Duration, expires: Moment, now: Moment) -> Found<'a> {
        let value = value.map(Value::plain);
        Found {
            value,
            version: None,
            staleness,
            expires,
            now,
            refresh: None,
            is_dependent: false,
            is_written: false,
            trace: None,
        }
    }

    /// Rounded up, so that it stays a bound.
    pub fn staleness_ms(&self) -> u64 {
        self.staleness.as_secs() * 1000 + u64::from(self.staleness.subsec_nanos().div_ceil(1_000_000))
    }

    /// Whether the value is past its TTL, and is served only while it is revalidated.
    pub fn is_expired(&self) -> bool {
        self.now >= self.expires
    }

    /// The time left. `None` if the value never expires.
    pub fn ttl(&self) -> Option<Duration> {
        (self.expires != Moment::FOREVER).then(|| self.expires.since(self.now))
    }
}
