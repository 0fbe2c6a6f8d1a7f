//! The sidecar's use of the shared tier: looking entries up, sharing fills, and `strong` keys.
//! `cache::stamps` decides what is believed. Whatever fails here is a miss.

mod lookup;
mod strong;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use fenceline_schemas::{config::Config, stamp::Stamped};
use fenceline_telemetry::Registry;
use fenceline_tier::{Tier, Unlinker};
pub use lookup::Lookup;
use prometheus::IntCounterVec;
use tokio::sync::Semaphore;

use crate::{
    cache::{Clocks, Content, Dated, Fill, Namespace, Rejected},
    service::Service,
};

/// Of `memory`, for fills on their way to the tier, and as much for unlinks.
const MEMORY_PARTS: usize = 64;
/// What a fill on its way costs beyond its bytes.
const TASK_BYTES: usize = 2048;

pub struct Shared {
    pub tier: Arc<Tier>,
    /// For this pod's own invalidations.
    pub unlinker: Arc<Unlinker>,
    lookups: lookup::Lookups,
    /// In bytes.
    outgoing: Arc<Semaphore>,
    max_outgoing_bytes: usize,
    reads: IntCounterVec,
    writes: IntCounterVec,
}

impl Shared {
    pub fn new(config: &Config, registry: &Registry) -> Result<Option<Shared>> {
        let Some(tier) = Tier::start(config, registry)? else { return Ok(None) };
        let share = (config.sidecar.memory_bytes / MEMORY_PARTS).min(1 << 30);
        let shared = Shared {
            unlinker: Unlinker::new(tier.clone(), config, share),
            lookups: Default::default(),
            outgoing: Arc::new(Semaphore::new(share)),
            max_outgoing_bytes: share,
            reads: registry.counters("tier_reads_total", "Look-ups in the shared tier by outcome.", &["outcome"]),
            writes: registry.counters("tier_writes_total", "Fills for the shared tier by outcome.", &["outcome"]),
            tier,
        };
        ["hit", "miss", "failed"].into_iter().for_each(|outcome| drop(shared.reads.with_label_values(&[outcome])));
        ["stored", "failed", "dropped"]
            .into_iter()
            .for_each(|outcome| drop(shared.writes.with_label_values(&[outcome])));
        Ok(Some(shared))
    }

    /// Lets other pods have the fill, or else ends their wait for it. No one waits for this.
    pub fn offer(&self, key: &[u8], fill: Option<(&Fill<'_>, Dated)>, clocks: Clocks) {
        let entry = fill.map(|(fill, dated)| encode(fill, dated, clocks));
        let bytes = (entry.as_ref().map_or(0, |(entry, _)| entry.len()) + TASK_BYTES).min(self.max_outgoing_bytes);
        let Ok(room) = self.outgoing.clone().try_acquire_many_owned(bytes as u32) else {
            return self.writes.with_label_values(&["dropped"]).inc();
        };
        let (tier, writes, key, counts) = (self.tier.clone(), self.writes.clone(), key.to_vec(), entry.is_some());
        tokio::spawn(async move {
            let outcome = if tier.end_claim(&key, entry).await { "stored" } else { "failed" };
            writes.with_label_values(&[outcome]).inc_by(counts.into());
            drop(room);
        });
    }

    fn count_read(&self, outcome: &str) {
        self.reads.with_label_values(&[outcome]).inc();
    }
}

/// The entry, and how long Redis should keep it.
fn encode(fill: &Fill<'_>, dated: Dated, clocks: Clocks) -> (Vec<u8>, Duration) {
    let stamp = dated.stamp(fill, clocks);
    let value = if let Content::Value(value) = fill.content { Some(value) } else { None };
    (stamp.encode(value), Duration::from_millis((stamp.expires_ms - clocks.unix_ms).cast_unsigned()))
}

/// Redis is no more trusted than a client.
fn decode(service: &Service, key: &[u8], namespace: &Namespace, bytes: &[u8]) -> Result<Stamped, Rejected> {
    let passes =
        |entry: &Stamped| entry.value.as_ref().is_none_or(|value| service.checks.check(key, namespace, value).is_ok());
    Stamped::decode(bytes, namespace.max_value_bytes).filter(passes).ok_or(Rejected::Invalid)
}
