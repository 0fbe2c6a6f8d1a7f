//! The one way in. A fill, a write, a count, and an entry from the tier or a snapshot are each an `Arrival`, which is
//! judged and stored under the ledger's lock.

use std::{
    borrow::Cow,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use fenceline_config::{Compression, Mode};
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, Version, database::untag, stamp::Basis};

use super::{Cache, Ledger, dependents::Weighed};
use crate::{
    admission::{Content, Evidence, Findings, Lifetime, Request, Shortened},
    coverage::{CutReason, Gap, Index},
    fences::Fence,
    freshness::Witness,
    namespaces::Namespace,
    refusal::Refusal,
    store::{Entry, Flags, LoadTime, NewEntry, Store, pack},
    time::Moment,
};

/// A value lives for less time than it asked for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cut {
    pub reason: CutReason,
    /// The template and the table of the rule that is the cause.
    pub rule: Option<Arc<str>>,
    /// Given if the cause lies with this dependency, and not with the value's own key.
    pub dependency: Option<Vec<u8>>,
}

/// All of a value that its lifetime depends on.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub key: &'a [u8],
    pub hash: u64,
    pub namespace: &'a Namespace,
    pub evidence: Evidence,
    pub is_absent: bool,
    pub version: Option<Version>,
    pub ttl: Option<Duration>,
    pub depends: Weighed<'a>,
    /// It ends what was there before it: earlier leases of its key, and the values that depend on it.
    pub invalidates: bool,
    pub is_restored: bool,
}

/// Its bytes as they are stored. They are made before the lock is taken.
#[derive(Default)]
pub(super) struct Packed<'a>(Cow<'a, [u8]>, Compression);

impl<'a> Packed<'a> {
    pub fn new(key: &[u8], namespace: &Namespace, content: Content<'a>) -> Result<Packed<'a>, Refusal> {
        match content {
            _ if key.len() > MAX_KEY_BYTES => Err(Refusal::TooLarge),
            Content::Value(value) if value.len() <= namespace.max_value_bytes => {
                let (bytes, compression) = pack(value, namespace.compression);
                Ok(Packed(bytes, compression))
            }
            Content::Value(_) => Err(Refusal::TooLarge),
            Content::Absent => Ok(Packed::default()),
            Content::Refused(refusal) => Err(refusal),
        }
    }
}

pub(super) struct Judged {
    pub lifetime: Lifetime,
    pub cut: Option<Cut>,
}

impl Cache {
    /// A present value with no version, TTL or dependencies.
    pub(super) fn arrival<'a>(&self, key: &'a [u8], namespace: &'a Namespace, evidence: Evidence) -> Arrival<'a> {
        Arrival {
            key,
            hash: self.hash(key),
            namespace,
            evidence,
            is_absent: false,
            version: None,
            ttl: None,
            depends: Weighed::NONE,
            invalidates: false,
            is_restored: false,
        }
    }

    /// `now` is the caller's own moment.
    pub(super) fn enter(
        &self,
        ledger: &mut Ledger,
        arrival: Arrival<'_>,
        Packed(value, compression): &Packed<'_>,
        mut now: Moment,
    ) -> Result<Judged, Refusal> {
        let Arrival { key, hash, namespace, evidence, version, depends, .. } = arrival;
        if matches!(namespace.mode, Mode::Strong | Mode::Shared) {
            return Err(Refusal::Strong);
        }
        let judged = self.judge(ledger, arrival, now)?;
        if arrival.invalidates {
            let invalidation = Invalidation::Changed { key: key.to_vec(), version: None };
            self.invalidate(&mut ledger.fences, &invalidation, hash, Duration::ZERO, now);
            self.note_break(Some(key));
            now = ledger.fences.next_moment(now);
        }
        let mut entry = Entry::new(key, namespace, arrival.is_absent, now);
        entry.set_compression(*compression);
        entry.flags.set(Flags::UNDATED, matches!(evidence, Evidence::Version(_)));
        if arrival.is_restored {
            entry.set_restored(judged.lifetime.read_at);
            let rests_on_coverage = match judged.lifetime.basis {
                Basis::Proved | Basis::Doubted => true,
                Basis::Written => ledger.coverage.has_rule(key),
                Basis::Unproved => false,
            };
            entry.flags.set(Flags::UNJUDGED, rests_on_coverage && namespace.mode.is_bounded());
            self.has_unjudged.fetch_or(entry.flags.contains(Flags::UNJUDGED), Relaxed);
            self.withheld.raise(now);
        } else {
            entry.load_time = LoadTime::of(now.since(judged.lifetime.read_at));
        }
        let is_renewable = judged.lifetime.is_renewable && depends.may_linger && !namespace.is_in_git(key);
        apply(Lifetime { is_renewable, ..judged.lifetime }, namespace, &mut entry);
        if matches!(evidence, Evidence::Saved { .. }) && entry.expires <= now && !entry.flags.contains(Flags::RECHECKED)
        {
            return Err(Refusal::ExpiredLease);
        }

        let store = &mut *self.store.lock();
        let is_witness =
            evidence.is_dated() && judged.lifetime.basis != Basis::Doubted && depends.depends.keys.is_empty();
        if is_witness && namespace.is_verified() {
            self.compare_with_refill(store, arrival, value, judged.lifetime.read_at, now);
        }
        self.use_database(untag(key).1);
        store.insert(NewEntry { key, version, value, entry, depends: depends.depends }, hash, now).map(|()| judged)
    }

    /// The first half of `enter`, for a value that is kept in the shared tier and not here.
    pub(super) fn judge(&self, ledger: &mut Ledger, arrival: Arrival<'_>, now: Moment) -> Result<Judged, Refusal> {
        let Arrival { key, hash, namespace, evidence, depends, .. } = arrival;
        let Ledger { fences, admission, coverage } = ledger;
        let is_fill = !matches!(evidence, Evidence::Written | Evidence::Saved { .. } | Evidence::Held(_));
        // A restored one is kept from readers until `judge_restored` has seen it.
        let needs_proof = namespace.mode.is_bounded() && !arrival.is_restored && !matches!(evidence, Evidence::Held(_));
        let keys = depends.depends.keys.iter().map(Vec::as_slice);
        let gap = needs_proof.then(|| self.prove(coverage, key, namespace, keys).err()).flatten();
        let reason = gap.as_ref().map(|(gap, _)| gap.reason);
        let lease = if let Evidence::Lease(lease) = evidence { Some(lease) } else { None };
        let findings = Findings {
            fence: if is_fill { fences.of(key, hash, now) } else { Fence::default() },
            dependency_limit: if is_fill {
                self.limit_by_dependencies(fences, namespace, depends, lease, now)?
            } else {
                Moment::FOREVER
            },
            long_memory: (needs_proof && reason != Some(CutReason::NoRule) && evidence.is_bare())
                .then(|| (fences.last_invalidation(untag(key).0, hash, &self.hasher, now), fences.known_from)),
            may_have_forgotten_misses: admission.may_have_forgotten_misses(now),
            is_covered: namespace.mode.is_bounded() && reason.is_none(),
            may_be_blind: reason.is_some_and(|reason| coverage.may_be_blind(reason)),
        };
        let request = Request {
            version: arrival.version,
            ttl: arrival.ttl,
            ceiling: namespace.ceiling(key, arrival.is_absent).into_iter().chain(depends.ceiling).min(),
            jitter: if is_fill { admission.draw_jitter() } else { 1.0 },
        };
        let (lifetime, shortened) = Lifetime::of(evidence, namespace, &request, &findings, now)?;
        let cut = shortened.and_then(|shortened| match shortened {
            Shortened::Doubt(reason) => Some(Cut { reason, rule: None, dependency: None }),
            Shortened::Uncovered => gap.map(|(Gap { reason, rule }, dependency)| Cut {
                reason,
                rule,
                dependency: dependency.map(Vec::from),
            }),
        });
        Ok(Judged { lifetime, cut })
    }

    /// An entry is proved if all its dependencies are covered, and so is its key, unless it has dependencies and no rule
    /// prints that key. The error names the dependency, if it is one that fails.
    pub(super) fn prove<'k>(
        &self,
        coverage: &Index,
        key: &[u8],
        namespace: &Namespace,
        dependencies: impl ExactSizeIterator<Item = &'k [u8]>,
    ) -> Result<(), (Gap, Option<&'k [u8]>)> {
        match coverage.check(key, &namespace.sources) {
            Err(gap) if gap.reason != CutReason::NoRule || dependencies.len() == 0 => return Err((gap, None)),
            _ => {}
        }
        for other in dependencies {
            coverage.check(other, &self.namespaces.of(other).sources).map_err(|gap| (gap, Some(other)))?;
        }
        Ok(())
    }

    /// Tells the detector of missing rules what the key held before.
    fn compare_with_refill(&self, store: &Store, arrival: Arrival<'_>, value: &[u8], read_at: Moment, now: Moment) {
        let Arrival { key, hash, namespace, .. } = arrival;
        let expired = self.detector.take_expired(hash);
        if let Some(before) = self.witness(store, key, hash, now).unwrap_or(expired) {
            let refill = Witness { key_hash: hash, value_hash: self.hash(value), at: now };
            self.detector.compare(key, before, refill, read_at, namespace.windows.settle);
        }
    }

    /// Nothing if the key has no entry, and no witness if its entry is in doubt.
    pub(super) fn witness(&self, store: &Store, key: &[u8], hash: u64, now: Moment) -> Option<Option<Witness>> {
        let witness = |bytes| Witness { key_hash: hash, value_hash: self.hash(bytes), at: now };
        store.undoubted(key, hash, now).map(|bytes| bytes.map(witness))
    }

    /// Moves a current entry's expiry, but never past the latest moment that `enter` gave it. Returns whether there was one.
    pub fn expire_at(&self, key: &[u8], expires: Moment, now: Moment) -> bool {
        self.store.lock().expire_at(key, self.hash(key), expires, now)
    }
}

pub(super) fn apply(lifetime: Lifetime, namespace: &Namespace, entry: &mut Entry) {
    entry.set_expiry(lifetime.expires, lifetime.latest);
    entry.set_basis(lifetime.basis);
    entry.flags.set(Flags::RENEWABLE, lifetime.is_renewable);
    let may_linger = lifetime.is_renewable && namespace.stale_while_revalidate;
    entry.flags.set(Flags::LINGERS, may_linger && entry.end_of_lingering() <= lifetime.limit);
}
