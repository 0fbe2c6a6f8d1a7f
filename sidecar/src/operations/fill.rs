//! A fill: the value is validated, passed to the core, and offered to the shared tier.

use std::sync::Arc;

use fenceline_core::{Cache, Content, Cut, Fill, FillResult, Inputs, Namespace, NotStored, Receipt, Refusal};
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES};
use serde_json::json;
use tokio::{sync::Notify, task::JoinHandle};

use super::Invalidations;
use crate::{
    caller::Caller,
    clock::Clock,
    telemetry::{audit::Audit, cuts::Cuts, metrics::Metrics},
    tier::TierClient,
    validation::Validators,
};

const SIGNALS: usize = 1024;

/// Wakes the readers that wait for a fill. Keys share signals by hash, so a woken reader checks again and may go back
/// to waiting.
pub struct FillSignals(Vec<Notify>);

impl Default for FillSignals {
    fn default() -> FillSignals {
        FillSignals((0..SIGNALS).map(|_| Notify::new()).collect())
    }
}

impl FillSignals {
    pub fn of(&self, hash: u64) -> &Notify {
        &self.0[hash as usize % SIGNALS]
    }
}

/// Completes once the tier has a bare fill. If the client waits for it, a later fill in another pod cannot overtake
/// this one.
pub type PendingOffer = Option<JoinHandle<()>>;

/// Stores the values that clients and loaders bring.
pub struct Fills {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub validators: Arc<Validators>,
    pub invalidations: Arc<Invalidations>,
    pub tier: Option<Arc<TierClient>>,
    pub signals: Arc<FillSignals>,
    pub cuts: Arc<Cuts>,
    pub audit: Option<Arc<Audit>>,
    pub metrics: Arc<Metrics>,
}

impl Fills {
    /// A client's fill. With `may_write`, a bare one invalidates the other pods if it turns out to be a write.
    pub fn fill(
        self: &Arc<Self>,
        key: &[u8],
        fill: Fill<'_>,
        may_write: bool,
        caller: Caller,
    ) -> Result<PendingOffer, NotStored> {
        self.fill_and_offer(key, fill, may_write, caller).map(|(pending_offer, _)| pending_offer)
    }

    /// A client's fill that may have been computed from earlier reads and other cached values. Returns the new entry's
    /// receipt, unless the value is immutable.
    pub fn fill_from(
        self: &Arc<Self>,
        key: &[u8],
        fill: Fill<'_>,
        inputs: &Inputs,
        caller: Caller,
    ) -> Result<Option<Receipt>, NotStored> {
        let inheritance = (!inputs.is_empty())
            .then(|| self.cache.inherit(self.cache.namespaces.of(key), fill.depends, inputs, self.clock.now()));
        let fill = match &inheritance {
            None => fill,
            Some(Ok((depends, inherited))) => Fill { depends, inherited: *inherited, ..fill },
            // It goes on as a refused fill, so that it is counted, and the readers that wait for it are woken.
            Some(Err(refusal)) => Fill { content: Content::Refused(*refusal), ..fill },
        };
        self.fill_and_offer(key, fill, true, caller).map(|(_, receipt)| receipt)
    }

    fn fill_and_offer(
        self: &Arc<Self>,
        key: &[u8],
        mut fill: Fill<'_>,
        may_write: bool,
        caller: Caller,
    ) -> Result<(PendingOffer, Option<Receipt>), NotStored> {
        let namespace = self.cache.namespaces.of(key);
        fill.content = self.checked(key, namespace, fill.content);
        let (filled, mut pending_offer) = (self.store_here(key, namespace, fill), None);
        let tier = self.tier.as_ref().filter(|_| namespace.is_in_tier(key));
        match tier.zip(filled.stamp_source) {
            _ if filled.is_write && may_write => self.announce_write(key, caller),
            Some((tier, stamp_source)) if filled.may_be_write && may_write => {
                let (fills, owned_key) = (self.clone(), key.to_vec());
                pending_offer =
                    tier.offer_guess(key, &fill, stamp_source, move || fills.announce_write(&owned_key, caller));
            }
            _ => self.offer(key, namespace, &fill, &filled),
        }
        self.audit(key, &fill, filled.stored.map_or_else(NotStored::name, |()| "stored"), caller);
        filled.stored.map(|()| (pending_offer, filled.receipt))
    }

    /// Publishes an invalidation for a key that this pod has written. The other pods drop their copies, and then find
    /// the new value in the tier.
    pub fn announce_write(&self, key: &[u8], caller: Caller) {
        let invalidations = self.invalidations.clone();
        self.cache.end_dependents(key, self.clock.now());
        let ticket = invalidations.publish(Invalidation::Changed { key: key.to_vec(), version: None }, caller);
        if let Some(tier) = self.tier.as_ref().filter(|_| self.cache.namespaces.of(key).is_in_tier(key)) {
            tier.offer_held(key.to_vec(), async move {
                let Some(position) = invalidations.published(ticket).await else { return false };
                invalidations.applied(position).await
            });
        }
    }

    /// Writes a `strong` key to the tier. `None` unless the key is one that this pod may write there. The write is
    /// checked at once; the future is `Ok` only when two copies have it.
    pub fn write_strong(
        &self,
        key: &[u8],
        fill: Fill<'_>,
        inputs: &Inputs,
        caller: Caller,
    ) -> Option<impl Future<Output = Result<(), Refusal>> + use<>> {
        let namespace = self.cache.namespaces.of(key);
        let (tier, clocks) = (self.tier.as_ref().filter(|_| namespace.is_strong_here())?, self.clock.clocks());
        let admitted = match self.checked(key, namespace, fill.content) {
            Content::Refused(refusal) => Err(refusal),
            _ if !inputs.uses.is_empty() || !inputs.ends_with.is_empty() => Err(Refusal::BadDependency),
            _ => self.cache.tier().admit_strong(key, namespace, &fill, clocks.now),
        };
        let admitted = admitted
            .inspect(|(_, cut)| self.note_cut(key, namespace, cut.as_ref()))
            .map(|(stamp_source, _)| stamp_source);
        self.audit(key, &fill, admitted.map_or_else(Refusal::name, |_| "sent"), caller);
        let sent = admitted.map(|stamp_source| tier.write_strong(key, namespace, &fill, stamp_source, clocks));
        let metrics = self.metrics.namespaces[namespace.index].clone();
        Some(async move {
            let written = async { sent?.await }.await;
            written.map_or_else(|refusal| metrics.refused_fills(refusal), |()| &metrics.stored_fills).inc();
            written
        })
    }

    /// Stores a fill whose value has already been validated.
    pub(super) fn store(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>) -> FillResult {
        let filled = self.store_here(key, namespace, fill);
        self.offer(key, namespace, &fill, &filled);
        filled
    }

    fn offer(&self, key: &[u8], namespace: &Namespace, fill: &Fill<'_>, filled: &FillResult) {
        if let Some(tier) = &self.tier
            && namespace.is_in_tier(key)
            && (filled.stamp_source.is_some() || fill.lease.is_some())
        {
            tier.offer(key, filled.stamp_source.map(|stamp_source| (fill, stamp_source)));
        }
    }

    fn store_here(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>) -> FillResult {
        let filled = self.cache.fill(key, namespace, fill, self.clock.now());
        self.signals.of(self.cache.hash(key)).notify_waiters();
        let metrics = &self.metrics.namespaces[namespace.index];
        match filled.stored {
            Ok(()) => metrics.stored_fills.inc(),
            Err(NotStored::Stale(_)) => metrics.stale_fills.inc(),
            Err(NotStored::Refused(refusal)) => metrics.refused_fills(refusal).inc(),
        }
        self.note_cut(key, namespace, filled.cut.as_ref());
        filled
    }

    pub(super) fn note_cut(&self, key: &[u8], namespace: &Namespace, cut: Option<&Cut>) {
        cut.into_iter().for_each(|cut| self.cuts.note(key, namespace, cut, self.clock.now()));
    }

    pub(super) fn checked<'a>(&self, key: &[u8], namespace: &Namespace, content: Content<'a>) -> Content<'a> {
        match content {
            // A client's fill would imply that the repository has the object.
            _ if namespace.is_in_git(key) => Content::Refused(Refusal::ReadThrough),
            Content::Value(value) => {
                self.validators.check(key, namespace, value).map_or_else(Content::Refused, |()| content)
            }
            Content::Absent | Content::Refused(_) => content,
        }
    }

    pub(super) fn audit(&self, key: &[u8], fill: &Fill<'_>, outcome: &str, caller: Caller) {
        if let Some(audit) = self.audit.as_ref().filter(|audit| audit.settings.fills) {
            let bytes = if let Content::Value(value) = fill.content { Some(value.len()) } else { None };
            let details = json!({"outcome": outcome, "bytes": bytes, "version": fill.version.map(|version| version.0)});
            audit.record(caller, "fill", ("key", &key[..key.len().min(MAX_KEY_BYTES)]), details);
        }
    }
}
