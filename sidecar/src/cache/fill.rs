use std::time::Duration;

use fenceline_schemas::{MAX_KEY_BYTES, Version, config::Mode};

use super::{
    Cache, Dated, Lag, Lease, Ledger, Life, Moment, Namespace, Refusal, codec,
    fence::{judge, judge_bare},
    store::{Entry, Flags, LoadTime, NewEntry},
};

/// A TTL is shortened by up to this share, so that keys filled together do not expire together.
const TTL_JITTER: f64 = 0.1;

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
}

impl<'a> Fill<'a> {
    pub fn bare(content: Content<'a>) -> Fill<'a> {
        Fill { content, lease: None, version: None, ttl: None }
    }

    /// A row that is not there has no version, so only a lease can vouch for its absence.
    pub fn check(&self) -> Result<(), &'static str> {
        match (self.content, self.lease, self.version) {
            (Content::Absent, None, _) | (Content::Absent, _, Some(_)) => {
                Err("an absent row needs its lease, and has no version")
            }
            _ => Ok(()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NotStored {
    Refused(Refusal),
    Stale(Lag),
}

impl NotStored {
    pub fn name(self) -> &'static str {
        match self {
            NotStored::Refused(refusal) => refusal.name(),
            NotStored::Stale(_) => "stale",
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Filled {
    pub outcome: Result<(), NotStored>,
    /// A bare fill that follows no miss. Stored or not, the caller must invalidate the other pods.
    pub is_write: bool,
    /// Given if it may go to the shared tier.
    pub dated: Option<Dated>,
}

/// What a fill is taken to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Proved { lease: Option<Moment> },
    Bare { oldest_miss: Moment },
    Write,
}

/// How long a fill may live.
struct Admission {
    /// What its TTL counts from.
    read_at: Moment,
    /// When doubt about an invalidation ends it.
    limit: Moment,
}

impl Cache {
    pub fn fill(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>, now: Moment) -> Filled {
        let lease = match fill.lease.map(|lease| self.issuer.verify(key, lease)).transpose() {
            Ok(lease) => lease,
            Err(refusal) => return Filled { outcome: Err(NotStored::Refused(refusal)), is_write: false, dated: None },
        };
        let packed = match fill.content {
            _ if key.len() > MAX_KEY_BYTES => Err(Refusal::TooLarge),
            Content::Value(value) if value.len() <= namespace.max_value_bytes => {
                Ok(codec::pack(value, namespace.compression))
            }
            Content::Absent => Ok(Default::default()),
            Content::Value(_) => Err(Refusal::TooLarge),
            Content::Refused(refusal) => Err(refusal),
        };
        let hash = self.hash(key);
        let ledger = &mut *self.ledger.lock();
        let now = ledger.next_moment(now);
        let answered = ledger.misses.answer(hash, lease, now);
        if let Some(lease) = lease.filter(|_| !namespace.is_in_git(key)) {
            ledger.budget.brownout.note_load(now.since(lease));
        }
        let kind = match answered.oldest_miss {
            _ if lease.is_some() || fill.version.is_some() => Kind::Proved { lease },
            Some(oldest_miss) => Kind::Bare { oldest_miss },
            None => Kind::Write,
        };
        let mut dated = None;
        let outcome = self.pass_gate(namespace, now).map_err(NotStored::Stale).and_then(|_| {
            let (value, compression) = packed.map_err(NotStored::Refused)?;
            let (entry, read_at) = self.admit(ledger, key, namespace, kind, &fill, now).map_err(NotStored::Refused)?;
            // A write's own invalidation would refute its stamp, and a version alone proves nothing to another pod.
            let history =
                ledger.history.as_ref().filter(|_| !matches!(kind, Kind::Write | Kind::Proved { lease: None }));
            let position = history.and_then(|history| history.position_at(read_at));
            dated = position.map(|position| Dated { position, read_at, expires: entry.expires });
            if !matches!(kind, Kind::Write | Kind::Proved { lease: None }) {
                self.note_refill(key, namespace, &value, read_at, now);
            }
            let new = NewEntry { key, version: fill.version, value: &value, entry: Entry { compression, ..entry } };
            self.insert(new, hash, now).map_err(NotStored::Refused)
        });
        let may_change = namespace.mode == Mode::Fenced && !matches!(kind, Kind::Proved { .. });
        if may_change && outcome.is_err() {
            // It may have been a write, and then the value that it meant to replace is old.
            let mut shelf = self.shelf.lock();
            shelf.store.find(key, hash).into_iter().for_each(|id| shelf.store.remove(id));
        }
        let is_write = may_change && kind == Kind::Write;
        if is_write && (answered.refreshing || ledger.misses.may_have_forgotten(now)) {
            // A write follows no miss, so only such leases can be out. Their fills must not undo it.
            ledger.tombstones.update(hash, now.back(self.memory), |fence| fence.with_break(now));
        }
        self.tracking.changed(key);
        Filled { outcome, is_write: is_write && key.len() <= MAX_KEY_BYTES, dated: dated.filter(|_| outcome.is_ok()) }
    }

    fn admit(
        &self,
        ledger: &mut Ledger,
        key: &[u8],
        namespace: &Namespace,
        kind: Kind,
        fill: &Fill<'_>,
        now: Moment,
    ) -> Result<(Entry, Moment), Refusal> {
        let Admission { read_at, limit } = self.judge(ledger, key, namespace, kind, fill.version, now)?;
        let (ceiling, mut flags) = namespace.ceiling(key, fill.content == Content::Absent);
        let ttl = [fill.ttl, ceiling].into_iter().flatten().min();
        let ttl = ttl.map_or(Duration::MAX, |ttl| ttl.mul_f64(1.0 - TTL_JITTER * ledger.random.f64()));
        let end = |ttl: Duration| match kind {
            // A miss that is never answered must not keep the key out of the cache.
            Kind::Bare { .. } => (read_at + ttl).max(now + namespace.windows.settle).min(now + ttl),
            Kind::Proved { .. } | Kind::Write => read_at + ttl,
        };
        let expires = end(ttl).min(limit);
        if expires <= now && matches!(kind, Kind::Proved { .. }) {
            return Err(Refusal::ExpiredLease);
        }
        flags.set(Flags::RENEWABLE, limit == Moment::FOREVER && !namespace.is_in_git(key));
        flags.set(Flags::UNDATED, kind == Kind::Proved { lease: None });
        let entry = Entry {
            stored: now,
            expires,
            spare_ms: spare_ms(expires, end(ceiling.unwrap_or(Duration::MAX)).min(limit)),
            flags,
            load_time: LoadTime::of(now.since(read_at)),
            namespace: namespace.index as u8,
            compression: Default::default(),
        };
        Ok((entry, read_at))
    }

    fn judge(
        &self,
        ledger: &Ledger,
        key: &[u8],
        namespace: &Namespace,
        kind: Kind,
        version: Option<Version>,
        now: Moment,
    ) -> Result<Admission, Refusal> {
        if namespace.mode == Mode::Strong {
            return Err(Refusal::Strong);
        }
        let windows = namespace.windows;
        let fence = self.fence(ledger, key, self.hash(key), now);
        let cap_if = |doubt: bool| {
            if doubt && fence.last > windows.horizon(now) { now + windows.settle } else { Moment::FOREVER }
        };
        match kind {
            Kind::Proved { lease: Some(lease) } if now >= lease + windows.fill => Err(Refusal::ExpiredLease),
            Kind::Proved { lease } => {
                Ok(Admission { read_at: lease.unwrap_or(now), limit: judge(fence, lease, version, windows, now)? })
            }
            Kind::Bare { oldest_miss } => {
                let limit =
                    judge_bare(fence, oldest_miss, windows, now)?.min(cap_if(ledger.misses.may_have_forgotten(now)));
                Ok(Admission { read_at: oldest_miss, limit })
            }
            Kind::Write => Ok(Admission { read_at: now, limit: cap_if(true) }),
        }
    }

    pub(super) fn insert(&self, new: NewEntry<'_>, hash: u64, now: Moment) -> Result<(), Refusal> {
        let shelf = &mut *self.shelf.lock();
        if let Some(old) = new.version.and_then(|_| shelf.store.find(new.key, hash))
            && shelf.store.contents(old).0 > new.version
            && self.life(new.key, shelf.store.entry(old), now) == Life::Current
        {
            return Err(Refusal::OldVersion);
        }
        shelf.next_expiry = shelf.next_expiry.min(new.entry.expires);
        let stored = !shelf.under_pressure && shelf.store.insert(new, hash, &self.evictor(&shelf.hot));
        if stored { Ok(()) } else { Err(Refusal::Full) }
    }

    /// Moves a current entry's expiry, but never past its ceiling. Returns whether there was one.
    pub fn expire_at(&self, key: &[u8], expires: Moment, now: Moment) -> bool {
        let shelf = &mut *self.shelf.lock();
        let found = shelf.store.find(key, self.hash(key));
        let Some(id) = found.filter(|&id| self.life(key, shelf.store.entry(id), now) == Life::Current) else {
            return false;
        };
        let entry = shelf.store.entry_mut(id);
        let ceiling = entry.expires + Duration::from_millis(entry.spare_ms.into());
        entry.expires = expires.min(ceiling);
        entry.spare_ms = spare_ms(entry.expires, ceiling);
        // Its TTL is no longer known, so twice that is not either.
        entry.flags -= Flags::RENEWABLE;
        shelf.next_expiry = shelf.next_expiry.min(entry.expires);
        self.tracking.changed(key);
        true
    }
}

fn spare_ms(expires: Moment, ceiling: Moment) -> u32 {
    u32::try_from(ceiling.since(expires).as_millis()).unwrap_or(u32::MAX)
}
