//! The threads that keep the process within `memory`, and free what has expired.

use std::{sync::Arc, thread, time::Duration};

use anyhow::Result;
use fenceline_core::{Cache, Moment, ProcessMemory};
use fenceline_service::Stop;

use crate::{
    clock::Clock,
    loaders::Loaders,
    memory::{Resident, TransitBudget, give_back_freed_pages},
    status::Reporter,
};

const TICK: Duration = Duration::from_millis(200);
const SWEEP_EVERY_S: u64 = 2;
/// For Kafka's connections and buffers, which do not exist yet at the start.
const KAFKA_RESERVE_BYTES: usize = 6 << 20;
/// The heap is trimmed whenever the memory outside the entries has grown by `memory` divided by this.
const GROWTH_DIVISOR: usize = 64;
/// How long the extra reserve is kept after a burst of large values.
const BUSY_FOR: Duration = Duration::from_secs(10);

/// Tells the core how much memory the rest of the process leaves it.
pub struct MemoryGovernor {
    cache: Arc<Cache>,
    clock: Clock,
    transit: Arc<TransitBudget>,
    resident: Resident,
    at_start: ProcessMemory,
}

impl MemoryGovernor {
    pub fn new(cache: Arc<Cache>, clock: Clock, transit: Arc<TransitBudget>, bound: usize) -> Result<MemoryGovernor> {
        let resident = Resident::open()?;
        let bytes = resident.bytes(0).unwrap_or_default();
        let at_start = ProcessMemory { bound, resident: bytes, reserve: bytes + KAFKA_RESERVE_BYTES };
        cache.fit_memory(at_start);
        Ok(MemoryGovernor { cache, clock, transit, resident, at_start })
    }

    /// Updates `memory.resident`, and returns the bytes that are not entries.
    fn measure(&self, memory: &mut ProcessMemory) -> usize {
        memory.resident = self.resident.bytes(self.cache.store_stats().map_bytes).unwrap_or(memory.resident);
        memory.resident.saturating_sub(self.cache.store_stats().bytes)
    }

    /// Libraries copy a large value as they parse, unpack or send it, and no budget counts those copies. So while the
    /// `TransitBudget` is busy, its whole size is reserved a second time.
    pub fn run(&self, stop: &Stop) {
        self.transit.watch(thread::current());
        let (mut memory, mut low_water) = (self.at_start, self.at_start.resident);
        let (mut busy_until, mut trim_at) = (Moment::NEVER, Moment::NEVER);
        while !stop.is_requested() {
            thread::park_timeout(TICK);
            if self.transit.was_busy() {
                busy_until = self.clock.now() + BUSY_FOR;
            }
            let mut overhead = self.measure(&mut memory);
            if self.clock.now() >= trim_at {
                trim_at = self.clock.now() + TICK;
                if overhead > low_water + memory.bound / GROWTH_DIVISOR {
                    give_back_freed_pages();
                    overhead = self.measure(&mut memory);
                }
                // The growth may be freed later. So the mark rises only slowly, and trimming continues for a while.
                low_water = overhead.min(low_water + memory.bound / GROWTH_DIVISOR / 32);
            }
            memory.reserve = self.at_start.reserve;
            if self.clock.now() < busy_until {
                memory.reserve = memory.reserve.max(overhead) + self.transit.max_bytes();
            }
            self.cache.fit_memory(memory);
        }
    }
}

/// The periodic upkeep, once a second.
pub fn run_chores(status: &Reporter, loaders: &Loaders, stop: &Stop) {
    let Reporter { cache, clock, metrics, .. } = status;
    for second in (1..).take_while(|_| stop.sleep(Duration::from_secs(1))) {
        status.sample();
        let misses = metrics.total(|counts| &counts.misses) + metrics.total(|counts| &counts.stale_reads);
        cache.tick(metrics.total(|counts| &counts.hits), misses);
        loaders.git.iter().for_each(|git| git.close_idle(clock.now()));
        if second % SWEEP_EVERY_S == 0 {
            cache.sweep(clock.now());
        }
    }
}
