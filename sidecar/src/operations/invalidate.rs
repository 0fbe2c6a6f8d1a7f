//! Explicit invalidations: a client's DELETE, or its write of a new value.

use std::{sync::Arc, time::Duration};

use fenceline_core::{Cache, Namespace, Refusal};
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, Position};
use prometheus::IntCounter;
use serde_json::json;
use tokio::{
    sync::{Mutex, Notify},
    task::spawn_blocking,
    time,
};

use crate::{
    bus::{Outbox, Ticket},
    caller::Caller,
    clock::Clock,
    telemetry::audit::Audit,
    tier::TierClient,
};

/// How long an explicit invalidation waits for the bus before it is reported as queued.
const PUBLISH_WAIT: Duration = Duration::from_secs(1);
/// How long to wait for the bus when a queued invalidation is an error. The publisher gives up sooner, and clients
/// later.
const CONFIRM_WAIT: Duration = Duration::from_secs(4);

/// Applies clients' invalidations, and publishes them to the other pods.
pub struct Invalidations {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub outbox: Arc<Outbox>,
    pub tier: Option<Arc<TierClient>>,
    pub audit: Option<Arc<Audit>>,
    /// Signalled whenever the position may have moved.
    pub advanced: Arc<Notify>,
    pub count: IntCounter,
    /// Held for a sweep, so that many flushes take only one thread.
    pub sweeping: Mutex<()>,
}

impl Invalidations {
    /// Applies the invalidation in this pod, and queues it for the bus.
    pub fn apply_and_publish(&self, invalidation: Invalidation, caller: Caller) -> Ticket {
        self.cache.invalidate_now(&invalidation, self.clock.now());
        self.publish(invalidation, caller)
    }

    /// Queues the invalidation for the bus, without applying it in this pod.
    pub fn publish(&self, invalidation: Invalidation, caller: Caller) -> Ticket {
        if invalidation.target().len() > MAX_KEY_BYTES {
            // No pod can hold such a key.
            return Ticket::default();
        }
        if let Some(audit) = &self.audit {
            let (action, field) = match invalidation {
                Invalidation::Prefix { .. } => ("flush", "prefix"),
                Invalidation::Deleted { .. } => ("invalidate", "key"),
                Invalidation::Changed { .. } => ("write", "key"),
            };
            audit.record(caller, action, (field, invalidation.target()), json!({}));
        }
        self.count.inc();
        let ticket = self.outbox.push(invalidation.clone(), &self.cache.namespaces);
        self.cache.tier().expect_echo(&invalidation, ticket.0);
        if self.must_be_confirmed(&invalidation, false) {
            self.outbox.mark_as_needed();
        }
        ticket
    }

    /// Whether only this invalidation would end the other pods' copies within `max_lag`.
    pub fn must_be_confirmed(&self, invalidation: &Invalidation, may_be_written: bool) -> bool {
        let (namespaces, rests) = (&self.cache.namespaces, |namespace: &Namespace| {
            namespace.relies_on_explicit_invalidations(may_be_written)
        });
        match invalidation {
            Invalidation::Prefix { prefix } => namespaces.under(prefix).any(rests),
            Invalidation::Changed { key, .. } | Invalidation::Deleted { key } => rests(namespaces.of(key)),
        }
    }

    /// Succeeds once the bus has all that is queued by now.
    pub fn confirmation(&self) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (outbox, deadline) = (self.outbox.clone(), time::Instant::now() + CONFIRM_WAIT);
        let ticket = outbox.mark_as_needed();
        async move {
            let is_published = ticket == Ticket::default()
                || time::timeout_at(deadline, outbox.published(ticket)).await.is_ok_and(|position| position.is_some());
            is_published.then_some(()).ok_or(Refusal::Queued)
        }
    }

    /// `Some` if the outbox is full. A command that may invalidate must then await this first.
    pub fn backlog(&self) -> Option<impl Future<Output = ()> + use<>> {
        let outbox = self.outbox.is_full().then(|| self.outbox.clone())?;
        Some(async move { outbox.until_not_full().await })
    }

    /// Frees what has been invalidated, on a thread of its own.
    pub async fn sweep(&self) {
        let _permit = self.sweeping.lock().await;
        let (cache, now) = (self.cache.clone(), self.clock.now());
        // It fails only at shutdown.
        let _ = spawn_blocking(move || cache.sweep(now)).await;
    }

    /// Waits briefly for the ticket's position on the bus. `None` if it is still queued.
    pub async fn published(&self, ticket: Ticket) -> Option<Position> {
        time::timeout(PUBLISH_WAIT, self.outbox.published(ticket)).await.ok().flatten()
    }

    /// Waits briefly for this pod to apply the bus up to `position`, and returns whether it has.
    pub async fn applied(&self, position: Position) -> bool {
        let applied = async {
            loop {
                let advanced = self.advanced.notified();
                if self.cache.position().is_some_and(|applied| applied.has_reached(position)) {
                    return;
                }
                advanced.await;
            }
        };
        time::timeout(PUBLISH_WAIT, applied).await.is_ok()
    }

    /// Expires a `strong` key in the tier at once, since its invalidation reaches the other pods only a little later.
    /// `None` for other keys.
    pub fn delete_strong(&self, key: &[u8]) -> Option<impl Future<Output = Result<(), Refusal>> + use<>> {
        Some(self.tier.as_ref().filter(|_| self.cache.namespaces.of(key).is_strong_here())?.delete_strong(key))
    }
}
