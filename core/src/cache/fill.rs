use fenceline_schemas::{MAX_KEY_BYTES, config::Mode};

use super::{Cache, Dated, Ledger};
use crate::{
    admission::{Content, Fill, Kind, Received, Terms},
    freshness::{Lag, Witness},
    namespaces::Namespace,
    refusal::Refusal,
    store::{Entry, Flags, LoadTime, NewEntry, Store, pack},
    time::Moment,
};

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
    /// A bare fill that follows a miss. It may be a write all the same.
    pub is_guess: bool,
}

impl Cache {
    pub fn fill(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>, now: Moment) -> Filled {
        let lease = match fill.lease.map(|lease| self.issuer.verify(key, lease)).transpose() {
            Ok(lease) => lease,
            Err(refusal) => {
                return Filled {
                    outcome: Err(NotStored::Refused(refusal)),
                    is_write: false,
                    dated: None,
                    is_guess: false,
                };
            }
        };
        let packed = match fill.content {
            _ if key.len() > MAX_KEY_BYTES => Err(Refusal::TooLarge),
            Content::Value(value) if value.len() <= namespace.max_value_bytes => Ok(pack(value, namespace.compression)),
            Content::Absent => Ok(Default::default()),
            Content::Value(_) => Err(Refusal::TooLarge),
            Content::Refused(refusal) => Err(refusal),
        };
        let fill = Fill { version: fill.version.filter(|_| fill.depends.is_empty()), ..fill };
        let (hash, weighed) = (self.hash(key), self.weigh(namespace, fill.depends));
        let Ledger { fences, admission } = &mut *self.ledger.lock();
        let now = fences.next_moment(now);
        let Received { kind, has_rivals } = admission.receive(hash, lease, fill.version.is_some(), now);
        if let Some(lease) = lease.filter(|_| !namespace.is_in_git(key)) {
            admission.note_load(now.since(lease));
        }
        let mut dated = None;
        let outcome = self.pass_gate(namespace, now).map_err(NotStored::Stale).and_then(|_| {
            let (value, compression) = packed.map_err(NotStored::Refused)?;
            let weighed = weighed.map_err(NotStored::Refused)?;
            self.pass_other_gates(weighed.depends.other_sources, now).transpose().map_err(NotStored::Stale)?;
            let terms = self.allow(fences, weighed, lease, now).and_then(|allowance| {
                admission.admit(key, namespace, kind, &fill, (fences.of(key, hash, now), allowance), now)
            });
            let Terms { read_at, expires, latest, is_in_doubt } = terms.map_err(NotStored::Refused)?;
            let mut entry = Entry::new(key, namespace, fill.content == Content::Absent, now);
            entry.set_expiry(expires, latest);
            entry.flags.set(Flags::RENEWABLE, !is_in_doubt && weighed.may_linger && !namespace.is_in_git(key));
            entry.flags.set(Flags::UNDATED, kind == Kind::Proved { lease: None });
            (entry.load_time, entry.compression) = (LoadTime::of(now.since(read_at)), compression);
            // A write's own invalidation would refute its stamp, and a version alone proves nothing to another pod.
            let history = fences.history.as_ref().filter(|_| kind.is_dated());
            let position = history.and_then(|history| history.position_at(read_at));
            dated = position.map(|position| Dated { position, read_at, expires });
            let store = &mut *self.store.lock();
            if kind.is_dated() && namespace.is_verified() && fill.depends.is_empty() {
                let expired = self.detector.take_expired(hash);
                if let Some(before) = self.witness(store, key, hash, now).unwrap_or(expired) {
                    let refill = Witness { key_hash: hash, value_hash: self.hash(&value), at: now };
                    self.detector.compare(key, before, refill, read_at, namespace.windows.settle);
                }
            }
            let new = NewEntry { key, version: fill.version, value: &value, entry, depends: weighed.depends };
            self.insert(store, new, hash, now).map_err(NotStored::Refused)
        });
        let may_change = namespace.mode == Mode::Fenced && !matches!(kind, Kind::Proved { .. });
        if may_change && outcome.is_err() {
            // It may have been a write, and then the value that it meant to replace is old.
            self.store.lock().remove(key, hash);
        }
        let is_write = may_change && kind == Kind::Write;
        if is_write && has_rivals {
            // A write follows no miss, so only such leases can be out. Their fills must not undo it.
            fences.raise(key, hash, None, now);
        }
        if is_write {
            self.note_break(Some(key));
        }
        self.tracking.changed(key);
        Filled {
            outcome,
            is_write: is_write && key.len() <= MAX_KEY_BYTES,
            dated: dated.filter(|_| outcome.is_ok()),
            is_guess: may_change && !is_write,
        }
    }

    /// Nothing if the key has no entry, and no witness if its entry is in doubt.
    pub(super) fn witness(&self, store: &Store, key: &[u8], hash: u64, now: Moment) -> Option<Option<Witness>> {
        let witness = |bytes| Witness { key_hash: hash, value_hash: self.hash(bytes), at: now };
        store.undoubted(key, hash, now).map(|bytes| bytes.map(witness))
    }

    /// Moves a current entry's expiry, but never past its ceiling. Returns whether there was one.
    pub fn expire_at(&self, key: &[u8], expires: Moment, now: Moment) -> bool {
        self.store.lock().expire_at(key, self.hash(key), expires, now)
    }
}
