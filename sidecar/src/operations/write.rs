//! A framework's set, add, count, touch or remove: the core decides it, and the other pods are told.
//!
//! With a shared tier, each is one atomic step in Redis, which orders all pods' writes. The write is then announced on
//! the bus, so that pods drop their copies, and finally stamped with the position of that announcement.

use std::{pin::Pin, sync::Arc};

use fenceline_config::Mode;
use fenceline_core::{
    Cache, Content, Fill, Moment, Namespace, NotStored, Refusal, TierWritePlan, Write, WriteRejection,
};
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, Position, written::Edit};
use fenceline_tier::{EditReply, EditStatus};

use super::{Fills, Invalidations};
use crate::{
    bus::Ticket,
    caller::Caller,
    clock::Clock,
    memory::TransitBudget,
    tier::{COMMAND_COPIES, TierClient},
};

/// Why a write failed.
pub enum WriteError {
    Rejected(WriteRejection),
    Tier(fenceline_tier::Error),
}

impl<T: Into<WriteRejection>> From<T> for WriteError {
    fn from(why: T) -> WriteError {
        WriteError::Rejected(why.into())
    }
}

/// `None` if the write's condition did not hold. Otherwise a counter's new value, or 1.
pub type WriteResult = Result<Option<i64>, WriteError>;

struct Request {
    key: Vec<u8>,
    write: Write,
    caller: Caller,
    /// Why a `Set` was turned into a `Remove`. The value that it would have replaced is stale all the same.
    refusal: Option<Refusal>,
}

impl Request {
    /// Returns the refusal unless the request can go on as a `Remove`.
    fn refuse(&mut self, refusal: Refusal) -> Result<(), Refusal> {
        match self.write.edit {
            Edit::Set(_) => (self.write.edit, self.refusal) = (Edit::Remove, Some(refusal)),
            Edit::Remove => {}
            _ => return Err(refusal),
        }
        Ok(())
    }

    fn replaces(&self) -> bool {
        matches!(self.write.edit, Edit::Set(_) | Edit::Remove)
    }
}

pub struct Writes {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub fills: Arc<Fills>,
    pub invalidations: Arc<Invalidations>,
    pub tier: Option<Arc<TierClient>>,
    pub transit: Arc<TransitBudget>,
}

impl Writes {
    /// Whether a write of the key has taken effect when `write` returns, so that only its answer may wait.
    pub fn is_immediate(&self, key: &[u8]) -> bool {
        !self.cache.namespaces.of(key).is_in_tier(key)
    }

    /// Starts the write at once. It runs to completion even if the future is dropped.
    pub fn write(
        self: &Arc<Self>,
        key: &[u8],
        write: Write,
        caller: Caller,
    ) -> Pin<Box<dyn Future<Output = WriteResult> + Send>> {
        let (namespace, bytes) = (self.cache.namespaces.of(key), write.edit.value().map_or(0, <[u8]>::len));
        let mut request = Request { key: key.to_vec(), write, caller, refusal: None };
        if let Err(refusal) = self.check(key, namespace, &request.write.edit)
            && let Err(refusal) = self.refuse(&mut request, refusal)
        {
            return Box::pin(std::future::ready(Err(refusal.into())));
        }
        let Some(tier) = self.tier.clone().filter(|_| !self.is_immediate(key)) else {
            let (outcome, confirmed) = (self.write_in_pod(&request), self.confirmation(&request));
            return Box::pin(async move { conclude(outcome, request.refusal, confirmed).await });
        };
        let (writes, transit) = (self.clone(), self.transit.overdraw((COMMAND_COPIES + 1) * bytes));
        let task = tokio::spawn(async move {
            let outcome = writes.write_in_tier(&tier, &mut request).await;
            drop(transit);
            conclude(outcome, request.refusal, writes.confirmation(&request)).await
        });
        Box::pin(async move { task.await.expect("it does not panic") })
    }

    fn check(&self, key: &[u8], namespace: &Namespace, edit: &Edit) -> Result<(), Refusal> {
        match edit.value().map(|value| self.fills.checked(key, namespace, Content::Value(value))) {
            _ if namespace.mode == Mode::Strong => Err(Refusal::NeedsVersion),
            _ if namespace.is_in_git(key) => Err(Refusal::ReadThrough),
            _ if key.len() > MAX_KEY_BYTES => Err(Refusal::TooLarge),
            Some(Content::Refused(refusal)) => Err(refusal),
            _ => Ok(()),
        }
    }

    fn refuse(&self, request: &mut Request, refusal: Refusal) -> Result<(), Refusal> {
        self.count(request, Err(refusal));
        request.refuse(refusal)
    }

    /// Records an edit in the metrics and the audit log, if it carries a value.
    fn count(&self, Request { key, write, caller, .. }: &Request, outcome: Result<(), Refusal>) {
        let Some(value) = write.edit.value() else { return };
        let metrics = &self.fills.metrics.namespaces[self.cache.namespaces.of(key).index];
        outcome.map_or_else(|refusal| metrics.refused_fills(refusal), |()| &metrics.stored_fills).inc();
        let fill = Fill::bare(Content::Value(value));
        self.fills.audit(key, &fill, outcome.map_or_else(Refusal::name, |()| "written"), *caller);
    }

    fn announce(&self, Request { key, write, caller, .. }: &Request) -> Ticket {
        let invalidation = match write.edit {
            Edit::Remove => Invalidation::Deleted { key: key.clone() },
            _ => Invalidation::Changed { key: key.clone(), version: None },
        };
        self.invalidations.publish(invalidation, *caller)
    }

    fn confirmation(&self, request: &Request) -> Option<impl Future<Output = Result<(), Refusal>> + use<>> {
        let is_needed =
            request.replaces() && self.cache.namespaces.of(&request.key).relies_on_explicit_invalidations(true);
        is_needed.then(|| self.invalidations.confirmation())
    }

    /// Without a tier, each pod has locks and counters of its own, so those are not announced.
    fn write_in_pod(&self, request: &Request) -> WriteResult {
        let (key, namespace) = (&request.key[..], self.cache.namespaces.of(&request.key));
        if request.replaces() {
            self.announce(request);
        }
        let wrote = self.cache.write(key, namespace, &request.write, self.clock.now());
        match &wrote {
            Ok(wrote) => {
                self.count(request, Ok(()));
                self.fills.note_cut(key, namespace, wrote.cut.as_ref());
            }
            Err(WriteRejection::NotStored(NotStored::Refused(refusal))) => self.count(request, Err(*refusal)),
            Err(_) => {}
        }
        Ok(wrote?.result)
    }

    async fn write_in_tier(&self, tier: &Arc<TierClient>, request: &mut Request) -> WriteResult {
        let id = fastrand::u64(..);
        let mut edited = self.edit(tier, request, id).await;
        if let Err(WriteError::Rejected(WriteRejection::NotStored(NotStored::Refused(refusal)))) = edited {
            self.refuse(request, refusal)?;
            edited = self.edit(tier, request, id).await;
        }
        let (key, namespace) = (&request.key[..], self.cache.namespaces.of(&request.key));
        let (plan, edited) = match edited {
            Ok(Some(done)) => done,
            Ok(None) => return self.write_in_pod(request),
            // Redis failed, but the write is still applied in this pod and announced to the others.
            Err(error @ WriteError::Tier(_)) if request.replaces() => {
                return self.write_in_pod(request).and(Err(error));
            }
            Err(error) => return Err(error),
        };
        self.count(request, Ok(()));
        self.fills.note_cut(key, namespace, plan.cut.as_ref());
        if edited.must_announce {
            let ticket = self.announce(request);
            if !edited.is_lock_or_counter || plan.edit_plan.has_rule {
                let position = self.invalidations.published(ticket).await;
                if request.write.edit != Edit::Remove {
                    // Only the pod that made a pending value can tell whether it was removed meanwhile.
                    let position = position.filter(|_| !edited.is_on_pending);
                    let stamp = self.new_stamp(request, plan.decided_at, position).await;
                    // If this fails, the value keeps its old stamp, which the announcement invalidates.
                    let _ = tier.redis.finish_write(key, id, stamp).await;
                }
            }
            self.cache.invalidate_now(&Invalidation::Deleted { key: key.to_vec() }, self.clock.now());
        }
        match edited.status {
            EditStatus::Applied => Ok(Some(edited.count.unwrap_or(1))),
            EditStatus::Skipped => Ok(None),
            EditStatus::NotAnInteger => Err(WriteRejection::NotAnInteger.into()),
        }
    }

    /// The position to stamp the value with. A stamp overrides all earlier invalidations. So a value that depends on an
    /// earlier value or on a lease gets one only after this pod has applied the bus up to there, and found no
    /// invalidation of the key.
    async fn new_stamp(&self, request: &Request, decided_at: Moment, position: Option<Position>) -> Option<Position> {
        let depends_on_earlier_state = request.write.lease.is_some() || request.write.edit.keeps_value();
        let is_sound = !depends_on_earlier_state
            || (self.invalidations.applied(position?).await
                && self.cache.is_unfenced_since(&request.key, decided_at, self.clock.now()));
        position.filter(|_| is_sound)
    }

    /// Applies the edit in Redis. `None` if it applies only to this pod's entry.
    async fn edit(
        &self,
        tier: &Arc<TierClient>,
        request: &Request,
        id: u64,
    ) -> Result<Option<(TierWritePlan, EditReply)>, WriteError> {
        let (key, write) = (&request.key[..], &request.write);
        let namespace = self.cache.namespaces.of(key);
        let plan = |with_base| self.cache.tier().plan_write(key, namespace, write, with_base, self.clock.clocks());
        // A filled entry can be a counter's starting value. Most counters exist already, so try that first, and look
        // for an entry only if it fails.
        if let Edit::Count { by, .. } = write.edit {
            let (plan, recount) = (plan(false)?, Edit::Count { by, must_exist: true });
            let edited = tier.redis.edit(key, &recount, &plan.edit_plan, id).await.map_err(WriteError::Tier)?;
            if edited.status != EditStatus::Skipped {
                return Ok(Some((plan, edited)));
            }
        }
        let is_held = || matches!(self.cache.peek(key, namespace, self.clock.now()), Ok(Some(_)));
        if let Some(lookup) = (!request.replaces() && !is_held()).then(|| tier.look_up(key, false)).flatten() {
            lookup.ended().await;
        }
        let Some(plan) = Some(plan(true)?).filter(|plan| !plan.is_dependent) else { return Ok(None) };
        let edited = tier.redis.edit(key, &write.edit, &plan.edit_plan, id).await.map_err(WriteError::Tier)?;
        Ok(Some((plan, edited)))
    }
}

/// A write that was applied still fails if its value was refused, or if its invalidation may never reach the other
/// pods.
async fn conclude(
    outcome: WriteResult,
    refusal: Option<Refusal>,
    confirmed: Option<impl Future<Output = Result<(), Refusal>>>,
) -> WriteResult {
    let confirmed = if let Some(confirmed) = confirmed { confirmed.await } else { Ok(()) };
    refusal.map_or(Ok(()), Err)?;
    outcome.and_then(|result| Ok(confirmed.map(|()| result)?))
}
