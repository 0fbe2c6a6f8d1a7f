//! The sidecar's use of the shared tier: looking entries up, sharing fills, and `strong` keys.
//! The core's `cache::stamps` decides what is believed. Whatever fails here is a miss.

mod lookup;
mod offer;
mod strong;
mod written;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use fenceline_config::Config;
use fenceline_core::{Cache, Clocks, Content, Dated, Fill, Namespace, Rejected};
use fenceline_schemas::stamp::Stamped;
use fenceline_service::Registry;
use fenceline_tier::{Intake, Tier, Unlinker};
pub use lookup::Lookup;
use prometheus::IntCounterVec;
use tokio::sync::Semaphore;
pub use written::Fetched;

use crate::{clock::Clock, memory::Room, validation::Validators};

/// Of `memory`, for fills on their way to the tier, and as much for unlinks.
const MEMORY_PARTS: usize = 64;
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

    /// Redis is no more trusted than a client.
    fn decode(&self, key: &[u8], namespace: &Namespace, bytes: &[u8]) -> Result<Stamped, Rejected> {
        let entry = Stamped::decode(bytes, namespace.max_value_bytes);
        entry.filter(|entry| self.passes(key, namespace, entry)).ok_or(Rejected::Invalid)
    }

    fn passes(&self, key: &[u8], namespace: &Namespace, entry: &Stamped) -> bool {
        let passes = |value| self.validators.check(key, namespace, value).is_ok();
        entry.value.as_deref().is_none_or(|value| value.len() <= namespace.max_value_bytes && passes(value))
    }

    fn count_read(&self, outcome: &str) {
        self.reads.with_label_values(&[outcome]).inc();
    }
}

/// The entry, and how long Redis should keep it.
fn encode(fill: &Fill<'_>, dated: Dated, clocks: Clocks) -> (Vec<u8>, Duration) {
    let stamp = dated.stamp(fill, clocks);
    let value = if let Content::Value(value) = fill.content { Some(value) } else { None };
    (stamp.encode(value, fill.depends), Duration::from_millis((stamp.expires_ms - clocks.unix_ms).cast_unsigned()))
}
