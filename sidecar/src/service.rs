//! What a protocol can ask of the sidecar: the core, with a clock, waiting, the outbox and metrics around it.

use std::{
    pin::pin,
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
use fenceline_telemetry::Registry;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, Semaphore},
    time,
};

use crate::{
    cache::{Answer, Cache, Conditions, Fill, Moment, NotStored, Seed, Shares, Wait},
    clock::Clock,
    metrics::{Metrics, TableMetrics},
    outbox::{Outbox, Ticket},
    resp::SlowLog,
    server::Holdings,
};

/// How long a read waits for the version or the position that it asks for.
const CONDITION_WAIT: Duration = Duration::from_millis(5);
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
}

impl Service {
    pub fn new(config: &Config) -> Result<Service> {
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).map_err(|error| anyhow!("the system gives no random numbers: {error}"))?;
        let seed = Seed { publisher: new_publisher_id()?, secret, random: fastrand::u64(..) };
        let registry = Registry::new("sidecar");
        let tables = TableMetrics::new(&registry);
        let (outbox, evictions) = (Outbox::new(tables.outbox_overflows.clone()), tables.evictions.clone());
        let cache = Cache::new(config, Shares::of(config.sidecar.memory_bytes), seed, tables);
        let max_request_bytes = config.sidecar.largest_value_bytes() + REQUEST_OVERHEAD_BYTES;
        Ok(Service {
            metrics: Metrics::new(registry, &cache.namespaces, evictions),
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
        })
    }

    pub fn connections(&self) -> usize {
        self.settings.max_connections as usize - self.places.available_permits()
    }

    /// A read that never waits.
    pub fn read_now(&self, key: &[u8], conditions: Conditions, now: Moment) -> Answer<'_> {
        self.attempt(key, conditions, Moment::NEVER, now).expect("a read with no patience does not wait")
    }

    /// Without an answer it returns the reader's patience, for `await_read`.
    pub fn read(&self, key: &[u8], conditions: Conditions, may_wait: bool) -> Result<Answer<'_>, Moment> {
        let now = self.clock.now();
        let wait = if conditions.asks_for_more() { CONDITION_WAIT } else { self.settings.fill_wait };
        let patience = if may_wait { now + wait } else { Moment::NEVER };
        self.attempt(key, conditions, patience, now).map_err(|_| patience)
    }

    pub async fn await_read<T>(
        &self,
        key: &[u8],
        conditions: Conditions,
        patience: Moment,
        encode: impl Fn(Answer<'_>) -> T,
    ) -> T {
        loop {
            // Both are listening from here on, so a signal between the look and the wait is not lost.
            let (filled, advanced) = (pin!(self.fill_signal(key).notified()), pin!(self.advanced.notified()));
            let now = self.clock.now();
            let encoded = self.attempt(key, conditions, patience, now).map(|answer| {
                self.metrics.coalesced.inc_by(u64::from(matches!(answer, Answer::Hit(_))));
                encode(answer)
            });
            let until = match encoded {
                Ok(encoded) => return encoded,
                Err(Wait(until)) => until,
            };
            tokio::select! {
                () = filled => {}
                () = advanced, if conditions.after.is_some() => {}
                () = time::sleep(until.since(now)) => {}
            }
        }
    }

    #[inline]
    fn attempt(&self, key: &[u8], conditions: Conditions, patience: Moment, now: Moment) -> Result<Answer<'_>, Wait> {
        let namespace = self.cache.namespaces.of(key);
        let answer = self.cache.read(key, namespace, conditions, patience, now)?;
        let metrics = &self.metrics.namespaces[namespace.index];
        match &answer {
            Answer::Hit(hit) => {
                metrics.hits.inc();
                if hit.refresh.is_some() {
                    self.metrics.refreshes.inc();
                }
            }
            Answer::Miss(_) => metrics.misses.inc(),
            Answer::Stale(stale) => {
                metrics.stale_reads.inc();
                self.metrics.shed.inc_by(u64::from(!stale.go));
            }
        }
        Ok(answer)
    }

    /// With `may_write`, a bare fill that follows no miss invalidates the other pods.
    pub fn fill(&self, key: &[u8], fill: Fill<'_>, may_write: bool) -> Result<(), NotStored> {
        let namespace = self.cache.namespaces.of(key);
        let filled = self.cache.fill(key, namespace, fill, self.clock.now());
        self.fill_signal(key).notify_waiters();
        if filled.is_write && may_write {
            self.invalidate_others(Invalidation::Changed { key: key.to_vec(), version: None });
        }
        let metrics = &self.metrics.namespaces[namespace.index];
        match filled.outcome {
            Ok(()) => metrics.stored_fills.inc(),
            Err(NotStored::Stale(_)) => metrics.stale_fills.inc(),
            Err(NotStored::Refused(refusal)) => metrics.refused_fills(refusal).inc(),
        }
        filled.outcome
    }

    /// Applies it here, and queues it for the bus.
    pub fn invalidate(&self, invalidation: Invalidation) -> Ticket {
        self.cache.invalidate_now(&invalidation, self.clock.now());
        self.invalidate_others(invalidation)
    }

    pub fn invalidate_others(&self, invalidation: Invalidation) -> Ticket {
        if invalidation.target().len() > MAX_KEY_BYTES {
            // No pod can hold such a key.
            return Ticket::default();
        }
        self.metrics.explicit_invalidations.inc();
        self.outbox.push(invalidation, &self.cache.namespaces)
    }

    /// Without a position it is still queued.
    pub async fn published(&self, ticket: Ticket) -> Option<Position> {
        time::timeout(PUBLISH_WAIT, self.outbox.published(ticket)).await.ok().flatten()
    }

    fn fill_signal(&self, key: &[u8]) -> &Notify {
        &self.filled[self.cache.hash(key) as usize % FILL_SIGNALS]
    }
}
