use std::time::Duration;

use bytes::Bytes;
use fenceline_schemas::{Version, config::Mode};

use super::{
    Cache, Lag, Lease, Ledger, Life, Moment, Namespace, Refusal,
    fence::{judge, judge_bare},
    moment::AtomicMoment,
    store::Entry,
};

/// A TTL is shortened by up to this share, so that keys filled together do not expire together.
const TTL_JITTER: f64 = 0.1;

#[derive(Debug, Clone, Copy, Default)]
pub struct Fill<'a> {
    pub value: &'a [u8],
    pub lease: Option<Lease>,
    pub version: Option<Version>,
    pub ttl: Option<Duration>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NotStored {
    Refused(Refusal),
    Stale(Lag),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Filled {
    pub outcome: Result<(), NotStored>,
    /// A bare fill that follows no miss. Stored or not, the caller must invalidate the other pods.
    pub is_write: bool,
}

/// What a fill is taken to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Proved { lease: Option<Moment> },
    Bare { oldest_miss: Moment },
    Write,
}

impl Cache {
    pub fn fill(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>, now: Moment) -> Filled {
        let lease = match fill.lease.map(|lease| self.issuer.verify(key, lease)).transpose() {
            Ok(lease) => lease,
            Err(refusal) => return Filled { outcome: Err(NotStored::Refused(refusal)), is_write: false },
        };
        let value = Bytes::copy_from_slice(fill.value);
        let hash = self.hash(key);
        let ledger = &mut *self.ledger.lock();
        let now = ledger.next_moment(now);
        let kind = match ledger.misses.answer(hash, lease, now) {
            _ if lease.is_some() || fill.version.is_some() => Kind::Proved { lease },
            Some(oldest_miss) => Kind::Bare { oldest_miss },
            None => Kind::Write,
        };
        let outcome = self.pass_gate(namespace, now).map_err(NotStored::Stale).and_then(|_| {
            let expires = self.admit(ledger, key, namespace, kind, &fill, now).map_err(NotStored::Refused)?;
            let last_read = AtomicMoment::default();
            last_read.set(now);
            let entry = Entry { value, version: fill.version, stored: now, expires, fenced: false, last_read };
            if self.store.insert(key, entry) { Ok(()) } else { Err(NotStored::Refused(Refusal::Full)) }
        });
        let may_change = namespace.mode == Mode::Fenced && !matches!(kind, Kind::Proved { .. });
        if may_change && outcome.is_err() {
            // It may have been a write, and then the value that it meant to replace is old.
            self.store.update(key, |_| false);
        }
        Filled { outcome, is_write: may_change && kind == Kind::Write }
    }

    /// When the fill expires, if it may be stored.
    fn admit(
        &self,
        ledger: &mut Ledger,
        key: &[u8],
        namespace: &Namespace,
        kind: Kind,
        fill: &Fill<'_>,
        now: Moment,
    ) -> Result<Moment, Refusal> {
        if namespace.mode == Mode::Strong {
            return Err(Refusal::Strong);
        }
        let windows = namespace.windows;
        let fence = self.fence(ledger, key, self.hash(key), now);
        let ttl = [fill.ttl, namespace.ttl].into_iter().flatten().min();
        let ttl = ttl.map_or(Duration::MAX, |ttl| ttl.mul_f64(1.0 - TTL_JITTER * ledger.random.f64()));
        let briefly = now + windows.settle;
        let cap_if = |doubt: bool| if doubt && fence.last > windows.horizon(now) { briefly } else { Moment::FOREVER };
        match kind {
            Kind::Proved { lease } => {
                let read_at = lease.unwrap_or(now);
                if now >= read_at + windows.fill.min(ttl) {
                    return Err(Refusal::ExpiredLease);
                }
                let limit = judge(fence, lease, fill.version, windows, now)?;
                let newer = |entry: &Entry| entry.version > fill.version && self.life(key, entry, now) == Life::Current;
                if fill.version.is_some() && self.store.read(key, newer) == Some(true) {
                    return Err(Refusal::OldVersion);
                }
                Ok(limit.min(read_at + ttl))
            }
            Kind::Bare { oldest_miss } => {
                let limit =
                    judge_bare(fence, oldest_miss, windows, now)?.min(cap_if(ledger.misses.may_have_forgotten(now)));
                // A miss that is never answered must not keep the key out of the cache.
                Ok(limit.min((oldest_miss + ttl).max(briefly)).min(now + ttl))
            }
            Kind::Write => Ok(cap_if(true).min(now + ttl)),
        }
    }
}
