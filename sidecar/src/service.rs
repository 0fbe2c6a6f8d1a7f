//! What a protocol can ask of the sidecar: the core, with a clock, waiting, the outbox and metrics around it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize},
    },
    time::Duration,
};

use anyhow::{Result, anyhow};
use fenceline_bus::{Stop, new_publisher_id};
use fenceline_schemas::{
    Invalidation, MAX_KEY_BYTES, Position, PublisherId,
    config::{self, Config, Freshness},
};
use parking_lot::Mutex;
use serde_json::json;
use tokio::{
    sync::{Notify, Semaphore},
    time,
};

use crate::{
    audit::Audit,
    cache::{Cache, Content, Fill, Filled, Namespace, NotStored, Refusal, Seed, Shares},
    checks::Checks,
    clock::Clock,
    load::Loader,
    metrics::Metrics,
    outbox::{Outbox, Ticket},
    page,
    resp::SlowLog,
    rules::RuleReports,
    server::{Caller, Holdings},
    shared::Shared,
};

/// How long an explicit invalidation waits for the bus before it is reported as queued.
const PUBLISH_WAIT: Duration = Duration::from_secs(1);
/// Keys share these by hash. A reader that is woken for another key looks again and goes back to waiting.
const FILL_SIGNALS: usize = 1024;
/// What a request may have beyond the largest value.
const REQUEST_OVERHEAD_BYTES: usize = 256 << 10;

pub struct Service {
    pub cache: Cache,
    pub clock: Clock,
    pub metrics: Metrics,
    pub outbox: Outbox,
    pub loader: Loader,
    pub shared: Option<Shared>,
    pub checks: Checks,
    pub audit: Option<Audit>,
    pub freshness: Freshness,
    pub settings: config::Sidecar,
    pub publisher: PublisherId,
    pub stop: Stop,
    /// Signalled whenever the position or the gate may have moved.
    pub advanced: Notify,
    filled: Vec<Notify>,
    /// One for each connection that may be open.
    pub places: Arc<Semaphore>,
    pub holdings: Holdings,
    pub max_request_bytes: usize,
    pub owed_replies: AtomicUsize,
    /// How many RESP clients there have been.
    pub clients: AtomicU64,
    pub slow_log: Mutex<SlowLog>,
    pub history: page::History,
    pub rules: RuleReports,
    /// The last few keys that changed with no invalidation.
    pub unannounced: Mutex<Vec<String>>,
}

impl Service {
    pub fn new(config: &Config) -> Result<Service> {
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).map_err(|error| anyhow!("the system gives no random numbers: {error}"))?;
        let seed = Seed { publisher: new_publisher_id()?, secret, random: fastrand::u64(..) };
        let cache = Cache::new(config, Shares::of(config.sidecar.memory_bytes), seed);
        let max_request_bytes = config.sidecar.largest_value_bytes() + REQUEST_OVERHEAD_BYTES;
        let metrics = Metrics::new(&cache);
        let outbox = Outbox::new(metrics.outbox_overflows.clone());
        metrics.registry.gauge("memory_bound_bytes", "The setting `memory`.").set(config.sidecar.memory_bytes as i64);
        metrics
            .registry
            .gauge("origin_budget_reads", "The setting `origin_budget`.")
            .set(config.sidecar.origin_budget_per_s.into());
        Ok(Service {
            loader: Loader::new(config, &cache.namespaces)?,
            shared: Shared::new(config, &metrics.registry)?,
            checks: Checks::new(&cache.namespaces)?,
            audit: config
                .audit
                .as_ref()
                .map(|audit| Audit::new(audit, metrics.lost_audit_lines.clone()))
                .transpose()?,
            metrics,
            cache,
            clock: Clock::new(),
            outbox,
            freshness: config.freshness.clone(),
            settings: config.sidecar.clone(),
            publisher: seed.publisher,
            stop: Stop::default(),
            advanced: Notify::new(),
            filled: (0..FILL_SIGNALS).map(|_| Notify::new()).collect(),
            places: Arc::new(Semaphore::new(config.sidecar.max_connections as usize)),
            holdings: Holdings::new(max_request_bytes + REQUEST_OVERHEAD_BYTES),
            max_request_bytes,
            owed_replies: AtomicUsize::new(0),
            clients: AtomicU64::new(0),
            slow_log: Mutex::default(),
            history: page::History::default(),
            rules: RuleReports::default(),
            unannounced: Mutex::default(),
        })
    }

    pub fn connections(&self) -> usize {
        self.settings.max_connections as usize - self.places.available_permits()
    }

    /// A client's fill. With `may_write`, a bare one that follows no miss invalidates the other pods.
    pub fn fill(&self, key: &[u8], mut fill: Fill<'_>, may_write: bool, caller: Caller) -> Result<(), NotStored> {
        let namespace = self.cache.namespaces.of(key);
        fill.content = self.checked(key, namespace, fill.content);
        let filled = self.store(key, namespace, fill);
        if filled.is_write && may_write {
            self.invalidate_others(Invalidation::Changed { key: key.to_vec(), version: None }, caller);
        }
        self.audit_fill(key, &fill, filled.outcome.map_or_else(NotStored::name, |()| "stored"), caller);
        filled.outcome
    }

    pub fn checked<'a>(&self, key: &[u8], namespace: &Namespace, content: Content<'a>) -> Content<'a> {
        match content {
            // It would vouch for the repository's having the object.
            _ if namespace.is_in_git(key) => Content::Refused(Refusal::ReadThrough),
            Content::Value(value) => {
                self.checks.check(key, namespace, value).map_or_else(Content::Refused, |()| content)
            }
            Content::Absent | Content::Refused(_) => content,
        }
    }

    pub fn audit_fill(&self, key: &[u8], fill: &Fill<'_>, outcome: &str, caller: Caller) {
        if let Some(audit) = self.audit.as_ref().filter(|audit| audit.settings.fills) {
            let bytes = if let Content::Value(value) = fill.content { Some(value.len()) } else { None };
            let details = json!({"outcome": outcome, "bytes": bytes, "version": fill.version.map(|version| version.0)});
            audit.record(caller, "fill", ("key", &key[..key.len().min(MAX_KEY_BYTES)]), details);
        }
    }

    /// A fill that has been checked.
    pub fn store(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>) -> Filled {
        let filled = self.cache.fill(key, namespace, fill, self.clock.now());
        self.fill_signal(key).notify_waiters();
        if let Some(shared) = self
            .shared
            .as_ref()
            .filter(|_| namespace.is_in_tier(key) && (filled.dated.is_some() || fill.lease.is_some()))
        {
            shared.offer(key, filled.dated.map(|dated| (&fill, dated)), self.clock.both());
        }
        let metrics = &self.metrics.namespaces[namespace.index];
        match filled.outcome {
            Ok(()) => metrics.stored_fills.inc(),
            Err(NotStored::Stale(_)) => metrics.stale_fills.inc(),
            Err(NotStored::Refused(refusal)) => metrics.refused_fills(refusal).inc(),
        }
        filled
    }

    /// Applies it here, and queues it for the bus.
    pub fn invalidate(&self, invalidation: Invalidation, caller: Caller) -> Ticket {
        self.cache.invalidate_now(&invalidation, self.clock.now());
        self.invalidate_others(invalidation, caller)
    }

    pub fn invalidate_others(&self, invalidation: Invalidation, caller: Caller) -> Ticket {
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
        self.metrics.explicit_invalidations.inc();
        let ticket = self.outbox.push(invalidation.clone(), &self.cache.namespaces);
        self.cache.expect_echo(&invalidation, ticket.0);
        ticket
    }

    /// Without a position it is still queued.
    pub async fn published(&self, ticket: Ticket) -> Option<Position> {
        time::timeout(PUBLISH_WAIT, self.outbox.published(ticket)).await.ok().flatten()
    }

    pub fn fill_signal(&self, key: &[u8]) -> &Notify {
        &self.filled[self.cache.hash(key) as usize % FILL_SIGNALS]
    }
}
