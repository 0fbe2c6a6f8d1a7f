//! The sidecar's use of the shared tier: looking entries up, sharing fills, and `strong` keys.
//! The core's `cache::stamps` decides what is believed. Whatever fails here is a miss.

mod lookup;
mod strong;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use fenceline_core::{Cache, Clocks, Content, Dated, Fill, Namespace, Rejected};
use fenceline_schemas::{config::Config, stamp::Stamped};
use fenceline_telemetry::Registry;
use fenceline_tier::{Intake, Tier, Unlinker};
pub use lookup::Lookup;
use prometheus::IntCounterVec;
use tokio::sync::Semaphore;

use crate::{clock::Clock, memory::Room, validation::Validators};

/// Of `memory`, for fills on their way to the tier, and as much for unlinks.
const MEMORY_PARTS: usize = 64;
/// What a fill on its way costs beyond its bytes.
const TASK_BYTES: usize = 2048;

/// What a reply may have beyond the largest value.
const REPLY_OVERHEAD_BYTES: usize = 512 << 10;
/// Redis's client holds a command so many times while it sends it.
pub const COMMAND_COPIES: usize = 3;

pub struct Entries {
    pub tier: Arc<Tier>,
    /// For this pod's own invalidations.
    pub unlinker: Arc<Unlinker>,
    cache: Arc<Cache>,
    clock: Clock,
    validators: Arc<Validators>,
    room: Arc<Room>,
    lookups: lookup::Lookups,
    /// In bytes.
    outgoing: Arc<Semaphore>,
    max_outgoing_bytes: usize,
    reads: IntCounterVec,
    writes: IntCounterVec,
}

impl Entries {
    pub fn new(
        config: &Config,
        cache: &Arc<Cache>,
        clock: &Clock,
        validators: &Arc<Validators>,
        room: &Arc<Room>,
        registry: &Registry,
    ) -> Result<Option<Entries>> {
        let Some(tier) = Tier::start(config, registry)? else { return Ok(None) };
        let awaited = room.clone();
        tier.limit_replies(Intake {
            max_bytes: config.sidecar.largest_value_bytes() + REPLY_OVERHEAD_BYTES,
            room: Box::new(move || {
                let room = awaited.clone();
                Box::pin(async move { room.repaid().await })
            }),
        });
        let share = (config.sidecar.memory_bytes / MEMORY_PARTS).min(1 << 30);
        let entries = Entries {
            unlinker: Unlinker::new(tier.clone(), config, share),
            cache: cache.clone(),
            clock: clock.clone(),
            validators: validators.clone(),
            room: room.clone(),
            lookups: Default::default(),
            outgoing: Arc::new(Semaphore::new(share)),
            max_outgoing_bytes: share,
            reads: registry.counters("tier_reads_total", "Look-ups in the shared tier by outcome.", &["outcome"]),
            writes: registry.counters("tier_writes_total", "Fills for the shared tier by outcome.", &["outcome"]),
            tier,
        };
        ["hit", "miss", "failed"].into_iter().for_each(|outcome| drop(entries.reads.with_label_values(&[outcome])));
        ["stored", "failed", "dropped"]
            .into_iter()
            .for_each(|outcome| drop(entries.writes.with_label_values(&[outcome])));
        Ok(Some(entries))
    }

    /// Lets other pods have the fill, or else ends their wait for it. No one waits for this.
    pub fn offer(&self, key: &[u8], fill: Option<(&Fill<'_>, Dated)>) {
        let length = fill.map_or(0, |(fill, _)| if let Content::Value(value) = fill.content { value.len() } else { 0 });
        let bytes = length + TASK_BYTES;
        let Ok(share) = self.outgoing.clone().try_acquire_many_owned(bytes.min(self.max_outgoing_bytes) as u32) else {
            return self.writes.with_label_values(&["dropped"]).inc();
        };
        let room = (
            share,
            (COMMAND_COPIES * length > self.max_outgoing_bytes).then(|| self.room.overdraw(COMMAND_COPIES * length)),
        );
        let entry = fill.map(|(fill, dated)| encode(fill, dated, self.clock.both()));
        let (tier, writes, key, counts) = (self.tier.clone(), self.writes.clone(), key.to_vec(), entry.is_some());
        tokio::spawn(async move {
            let outcome = if tier.end_claim(&key, entry).await { "stored" } else { "failed" };
            writes.with_label_values(&[outcome]).inc_by(counts.into());
            drop(room);
        });
    }

    /// Redis is no more trusted than a client.
    fn decode(&self, key: &[u8], namespace: &Namespace, bytes: &[u8]) -> Result<Stamped, Rejected> {
        let passes = |entry: &Stamped| {
            entry.value.as_ref().is_none_or(|value| self.validators.check(key, namespace, value).is_ok())
        };
        Stamped::decode(bytes, namespace.max_value_bytes).filter(passes).ok_or(Rejected::Invalid)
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
