//! The state that all of the sidecar's requests to the tier share, and the encoding and checking of entries.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use fenceline_config::Config;
use fenceline_core::{Cache, Clocks, Content, Fill, Namespace, StampRejection, StampSource};
use fenceline_schemas::stamp::TierEntry;
use fenceline_service::{Registry, metrics};
use fenceline_tier::{ReplyLimit, Reservation, Tier, Unlinker};
use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::sync::{Semaphore, watch};

use crate::{clock::Clock, memory::TransitBudget, validation::Validators};

/// Fills on their way to the tier may take `memory` divided by this, and queued unlinks as much again.
const MEMORY_DIVISOR: usize = 64;
/// What a reply may have beyond the largest value.
const REPLY_OVERHEAD_BYTES: usize = 512 << 10;
/// How many copies of a command the `redis` crate holds while it sends it.
pub const COMMAND_COPIES: usize = 3;

metrics! {
    struct Metrics {
        tier_reads: IntCounterVec("Look-ups in the shared tier by outcome.", ["outcome"]),
        tier_writes: IntCounterVec("Fills for the shared tier by outcome.", ["outcome"]),
    }
}

/// A look-up in progress. It ends when its sender is dropped.
#[derive(Clone)]
pub struct Lookup(pub(super) watch::Receiver<()>);

impl Lookup {
    pub async fn ended(mut self) {
        let _ = self.0.changed().await;
    }
}

/// The look-ups in progress, by key.
type Lookups = Mutex<HashMap<Box<[u8]>, Lookup>>;

/// Moves values between this pod's cache and the shared tier.
pub struct TierClient {
    pub redis: Arc<Tier>,
    /// For this pod's own invalidations.
    pub unlinker: Arc<Unlinker>,
    pub(super) cache: Arc<Cache>,
    pub(super) clock: Clock,
    validators: Arc<Validators>,
    pub(super) transit: Arc<TransitBudget>,
    plain_lookups: Lookups,
    /// Those that take the fill lock, or wait for the pod that holds it.
    locking_lookups: Lookups,
    /// The budget for fills on their way to the tier, one permit a byte.
    pub(super) outgoing: Arc<Semaphore>,
    pub(super) max_outgoing_bytes: usize,
    metrics: Metrics,
}

impl TierClient {
    pub fn new(
        config: &Config,
        cache: &Arc<Cache>,
        clock: &Clock,
        validators: &Arc<Validators>,
        transit: &Arc<TransitBudget>,
        registry: &Registry,
    ) -> Result<Option<TierClient>> {
        let Some(tier) = Tier::start(config, registry)? else { return Ok(None) };
        let (awaited, taken) = (transit.clone(), transit.clone());
        tier.limit_replies(ReplyLimit {
            max_bytes: config.sidecar.largest_value_bytes() + REPLY_OVERHEAD_BYTES,
            wait_for_room: Box::new(move || {
                let transit = awaited.clone();
                Box::pin(async move { transit.repaid().await })
            }),
            reserve: Box::new(move |bytes| {
                let transit = taken.clone();
                Box::pin(async move { Box::new(transit.take(bytes).await) as Reservation })
            }),
        });
        let share = (config.sidecar.memory_bytes / MEMORY_DIVISOR).min(1 << 30);
        let client = TierClient {
            unlinker: Unlinker::new(tier.clone(), config, share),
            cache: cache.clone(),
            clock: clock.clone(),
            validators: validators.clone(),
            transit: transit.clone(),
            plain_lookups: Lookups::default(),
            locking_lookups: Lookups::default(),
            outgoing: Arc::new(Semaphore::new(share)),
            max_outgoing_bytes: share,
            metrics: Metrics::register(registry),
            redis: tier,
        };
        ["hit", "miss", "failed"]
            .into_iter()
            .for_each(|outcome| drop(client.metrics.tier_reads.with_label_values(&[outcome])));
        ["stored", "failed", "dropped"]
            .into_iter()
            .for_each(|outcome| drop(client.metrics.tier_writes.with_label_values(&[outcome])));
        Ok(Some(client))
    }

    /// Decodes and validates an entry. Redis is trusted no more than a client.
    pub(super) fn decode(&self, key: &[u8], namespace: &Namespace, bytes: &[u8]) -> Result<TierEntry, StampRejection> {
        let entry = TierEntry::decode(bytes, namespace.max_value_bytes);
        entry.filter(|entry| self.is_valid(key, namespace, entry)).ok_or(StampRejection::Invalid)
    }

    pub(super) fn is_valid(&self, key: &[u8], namespace: &Namespace, entry: &TierEntry) -> bool {
        let is_valid = |value| self.validators.check(key, namespace, value).is_ok();
        entry.value.as_deref().is_none_or(|value| value.len() <= namespace.max_value_bytes && is_valid(value))
    }

    pub(super) fn lookups(&self, takes_lock: bool) -> &Lookups {
        if takes_lock { &self.locking_lookups } else { &self.plain_lookups }
    }

    pub(super) fn count_read(&self, outcome: &str) {
        self.metrics.tier_reads.with_label_values(&[outcome]).inc();
    }

    pub(super) fn count_write(&self, outcome: &str) {
        self.metrics.tier_writes.with_label_values(&[outcome]).inc();
    }
}

/// The entry, and how long Redis should keep it.
pub(super) fn encode(fill: &Fill<'_>, stamp_source: StampSource, clocks: Clocks) -> (Vec<u8>, Duration) {
    let stamp = stamp_source.stamp(fill, clocks);
    let value = if let Content::Value(value) = fill.content { Some(value) } else { None };
    (stamp.encode(value, fill.depends), Duration::from_millis((stamp.expires_ms - clocks.unix_ms).cast_unsigned()))
}
