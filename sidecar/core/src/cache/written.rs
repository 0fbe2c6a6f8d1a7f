//! What a framework does apart from filling: set, add, count, touch and remove.
//!
//! Nothing can prove a written value correct, so it is trusted at the moment of its write, and every later invalidation
//! ends it. But a write that brings a lease is judged as a fill, and a count or a touch of a filled entry keeps that
//! fill's lifetime.
//!
//! Without a shared tier the value is an entry of this pod. With one, see `tier_writes`.

use std::time::Duration;

use fenceline_schemas::{Invalidation, written::Edit};

use super::{
    enter::{Arrival, Cut, Packed},
    fill::NotStored,
    state::{Cache, Ledger},
};
use crate::{
    admission::{Content, Evidence, Lifetime},
    fences::Lease,
    freshness::Lag,
    namespaces::Namespace,
    refusal::Refusal,
    time::Moment,
};

/// An edit that the application asks for.
pub struct Write {
    pub edit: Edit,
    pub ttl: Option<Duration>,
    /// Present if the value was read from the database.
    pub lease: Option<Lease>,
    /// The value is state that the application keeps in the cache, such as a session or a throttle's history. The shared
    /// tier holds it like a counter, unless it has a lease or a rule can produce its key.
    pub is_kept: bool,
}

/// The result of a write that was not refused.
#[derive(Debug, PartialEq, Eq)]
pub struct WriteResult {
    /// `None` if the edit's condition did not hold. Otherwise a counter's new value, or 1.
    pub result: Option<i64>,
    pub cut: Option<Cut>,
}

/// Why a write failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteRejection {
    NotStored(NotStored),
    NotAnInteger,
}

impl From<Refusal> for WriteRejection {
    fn from(refusal: Refusal) -> WriteRejection {
        WriteRejection::NotStored(NotStored::Refused(refusal))
    }
}

impl From<Lag> for WriteRejection {
    fn from(lag: Lag) -> WriteRejection {
        WriteRejection::NotStored(NotStored::Stale(lag))
    }
}

/// This pod's entry of a key.
pub(super) struct LocalEntry {
    /// Empty unless the edit needs it.
    pub(super) value: Vec<u8>,
    pub(super) lifetime: Lifetime,
    pub(super) is_dependent: bool,
}

impl Cache {
    /// Carries out the edit on this pod's entry. A `Set` that is refused removes the value that it was to replace.
    pub fn write(
        &self,
        key: &[u8],
        namespace: &Namespace,
        write: &Write,
        now: Moment,
    ) -> Result<WriteResult, WriteRejection> {
        let packed = write.edit.value().map(|value| Packed::new(key, namespace, Content::Value(value)));
        let ledger = &mut *self.ledger.lock();
        let now = ledger.fences.next_moment(now);
        let local_entry = || self.local_entry(key, namespace, &write.edit, now);
        let store = |ledger: &mut Ledger, evidence, packed: &Packed<'_>, result| {
            let arrival = Arrival { ttl: write.ttl, invalidates: true, ..self.arrival(key, namespace, evidence) };
            self.enter(ledger, arrival, packed, now).map(|judged| WriteResult { result: Some(result), cut: judged.cut })
        };
        let remove = |ledger: &mut Ledger| {
            let invalidation = Invalidation::Deleted { key: key.to_vec() };
            self.invalidate(&mut ledger.fences, &invalidation, self.hash(key), Duration::ZERO, now);
            self.bump_epoch(Some(key));
        };
        let answer = |is_done: bool| Ok(WriteResult { result: is_done.then_some(1), cut: None });
        match (&write.edit, packed) {
            (Edit::Add(_), _) if local_entry()?.is_some() => answer(false),
            (edit, Some(packed)) => {
                let wrote = packed.and_then(|packed| store(ledger, self.evidence_of(key, write)?, &packed, 1));
                if wrote.is_err() && matches!(edit, Edit::Set(_)) {
                    remove(ledger);
                }
                Ok(wrote?)
            }
            (&Edit::Count { by, must_exist }, _) => {
                let (before, evidence) = match local_entry()? {
                    None if must_exist => return answer(false),
                    None => (Some(0), Evidence::Written),
                    Some(LocalEntry { is_dependent: true, .. }) => return Err(Refusal::Dependent.into()),
                    Some(LocalEntry { value, lifetime, .. }) => (integer(&value), Evidence::Inherited(lifetime)),
                };
                let count = before.and_then(|before| before.checked_add(by)).ok_or(WriteRejection::NotAnInteger)?;
                let text = count.to_string();
                Ok(store(ledger, evidence, &Packed::new(key, namespace, Content::Value(text.as_bytes()))?, count)?)
            }
            (Edit::Touch, _) => {
                answer(local_entry()?.is_some() && self.expire_at(key, now + write.ttl.unwrap_or(Duration::MAX), now))
            }
            _ => {
                let existed = matches!(local_entry(), Ok(Some(_)));
                remove(ledger);
                answer(existed)
            }
        }
    }

    pub(super) fn evidence_of(&self, key: &[u8], write: &Write) -> Result<Evidence, Refusal> {
        write.lease.map_or(Ok(Evidence::Written), |lease| self.issuer.verify(key, lease).map(Evidence::Lease))
    }

    /// The caller holds the ledger's lock, so no invalidation comes between this lookup and its use.
    pub(super) fn local_entry(
        &self,
        key: &[u8],
        namespace: &Namespace,
        edit: &Edit,
        now: Moment,
    ) -> Result<Option<LocalEntry>, Lag> {
        Ok(self.peek(key, namespace, now)?.map(|hit| {
            let (found, entry) = (hit.found(), hit.entry());
            let (read_at, latest, basis) = (entry.read_at(), entry.latest_expiry(), entry.basis());
            LocalEntry {
                value: found.value.filter(|_| edit.keeps_value()).map(|value| value.to_vec()).unwrap_or_default(),
                lifetime: Lifetime {
                    read_at,
                    expires: entry.expires,
                    latest,
                    limit: latest,
                    basis,
                    is_renewable: false,
                },
                is_dependent: found.is_dependent,
            }
        }))
    }
}

/// Parses an integer as Redis does: with no plus sign and no leading zero.
fn integer(bytes: &[u8]) -> Option<i64> {
    str::from_utf8(bytes).ok()?.parse::<i64>().ok().filter(|number| number.to_string().as_bytes() == bytes)
}
