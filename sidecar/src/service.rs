//! What a protocol can ask of the sidecar: the core, with a clock, waiting, the outbox and metrics around it.

use std::{pin::pin, time::Duration};

use anyhow::{Result, anyhow};
use fenceline_bus::{Stop, new_publisher_id};
use fenceline_schemas::{
    Invalidation, Position, PublisherId,
    config::{Config, Freshness},
};
use fenceline_telemetry::Registry;
use tokio::{sync::Notify, time};

use crate::{
    cache::{Cache, Conditions, Fill, Hit, Lease, Moment, Namespace, NotStored, Read, Seed, Shares, Stale},
    clock::Clock,
    metrics::{Metrics, TableMetrics},
    outbox::Outbox,
};

/// How long a read waits for the version or the position that it asks for.
const CONDITION_WAIT: Duration = Duration::from_millis(5);
/// How long an explicit invalidation waits for the bus before it is reported as queued.
const PUBLISH_WAIT: Duration = Duration::from_secs(1);
/// Keys share these by hash. A reader that is woken for another key looks again and goes back to waiting.
const FILL_SIGNALS: usize = 1024;

pub enum Answer {
    Hit(Hit),
    Miss(Lease),
    Stale(Stale),
}

pub struct Service {
    pub cache: Cache,
    pub clock: Clock,
    pub metrics: Metrics,
    pub outbox: Outbox,
    pub freshness: Freshness,
    pub publisher: PublisherId,
    pub stop: Stop,
    /// Signalled after each record of the bus.
    pub advanced: Notify,
    filled: Vec<Notify>,
    fill_wait: Duration,
}

impl Service {
    pub fn new(config: &Config) -> Result<Service> {
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).map_err(|error| anyhow!("the system gives no random numbers: {error}"))?;
        let seed = Seed { publisher: new_publisher_id()?, secret, random: fastrand::u64(..) };
        let registry = Registry::new("sidecar");
        let tables = TableMetrics::new(&registry);
        let outbox = Outbox::new(tables.outbox_overflows.clone());
        let cache = Cache::new(config, Shares::of(config.sidecar.memory_bytes), seed, tables);
        Ok(Service {
            metrics: Metrics::new(registry, &cache.namespaces),
            cache,
            clock: Clock::new(),
            outbox,
            freshness: config.freshness.clone(),
            publisher: seed.publisher,
            stop: Stop::default(),
            advanced: Notify::new(),
            filled: (0..FILL_SIGNALS).map(|_| Notify::new()).collect(),
            fill_wait: config.sidecar.fill_wait,
        })
    }

    pub async fn read(&self, key: &[u8], conditions: Conditions) -> Answer {
        let namespace = self.cache.namespaces.of(key);
        let now = self.clock.now();
        let patience = now + if conditions == Conditions::default() { self.fill_wait } else { CONDITION_WAIT };
        match self.settle(namespace, self.cache.read(key, namespace, conditions, patience, now)) {
            Ok(answer) => answer,
            Err(_) => self.wait(key, namespace, conditions, patience).await,
        }
    }

    async fn wait(&self, key: &[u8], namespace: &Namespace, conditions: Conditions, patience: Moment) -> Answer {
        loop {
            // Both are listening from here on, so a signal between the look and the wait is not lost.
            let (filled, advanced) = (pin!(self.fill_signal(key).notified()), pin!(self.advanced.notified()));
            let now = self.clock.now();
            match self.settle(namespace, self.cache.read(key, namespace, conditions, patience, now)) {
                Ok(answer) => {
                    self.metrics.coalesced.inc_by(u64::from(matches!(answer, Answer::Hit(_))));
                    return answer;
                }
                Err(until) => tokio::select! {
                    () = filled => {}
                    () = advanced, if conditions.after.is_some() => {}
                    () = time::sleep(until.since(now)) => {}
                },
            }
        }
    }

    /// Counts an answer, or says how long to wait for one.
    fn settle(&self, namespace: &Namespace, read: Read) -> Result<Answer, Moment> {
        let metrics = &self.metrics.namespaces[namespace.index];
        let (counter, answer) = match read {
            Read::Wait(until) => return Err(until),
            Read::Hit(hit) => (&metrics.hits, Answer::Hit(hit)),
            Read::Miss(lease) => (&metrics.misses, Answer::Miss(lease)),
            Read::Stale(stale) => {
                self.metrics.shed.inc_by(u64::from(!stale.go));
                (&metrics.stale_reads, Answer::Stale(stale))
            }
        };
        counter.inc();
        Ok(answer)
    }

    pub fn fill(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>) -> Result<(), NotStored> {
        let filled = self.cache.fill(key, namespace, fill, self.clock.now());
        self.fill_signal(key).notify_waiters();
        if filled.is_write {
            self.metrics.explicit_invalidations.inc();
            self.outbox.push(Invalidation::Changed { key: key.to_vec(), version: None }, &self.cache.namespaces);
        }
        let metrics = &self.metrics.namespaces[namespace.index];
        match filled.outcome {
            Ok(()) => metrics.stored_fills.inc(),
            Err(NotStored::Stale(_)) => metrics.stale_fills.inc(),
            Err(NotStored::Refused(refusal)) => metrics.refused_fills(refusal).inc(),
        }
        filled.outcome
    }

    /// Applies it here, then publishes it. Without a position it is still queued.
    pub async fn invalidate(&self, invalidation: Invalidation) -> Option<Position> {
        self.metrics.explicit_invalidations.inc();
        self.cache.invalidate_now(&invalidation, self.clock.now());
        let ticket = self.outbox.push(invalidation, &self.cache.namespaces);
        time::timeout(PUBLISH_WAIT, self.outbox.published(ticket)).await.ok().flatten()
    }

    fn fill_signal(&self, key: &[u8]) -> &Notify {
        &self.filled[self.cache.hash(key) as usize % FILL_SIGNALS]
    }
}
