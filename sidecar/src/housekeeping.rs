//! The thread that keeps the process within `memory`, and frees what has expired.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use fenceline_bus::Stop;
use fenceline_core::{Cache, Memory};

use crate::{clock::Clock, loaders::Loaders, memory::Resident, metrics::Metrics, status::Reporter};

const TICK: Duration = Duration::from_millis(200);
const TICKS_PER_S: u64 = 5;
const SWEEP_TICKS: u64 = 2 * TICKS_PER_S;
/// For Kafka's connections and buffers, which do not exist yet at the start.
const KAFKA_RESERVE_BYTES: usize = 6 << 20;

pub struct Housekeeping {
    cache: Arc<Cache>,
    clock: Clock,
    metrics: Arc<Metrics>,
    status: Arc<Reporter>,
    loaders: Arc<Loaders>,
    resident: Resident,
    memory: Memory,
}

impl Housekeeping {
    pub fn new(status: Arc<Reporter>, loaders: Arc<Loaders>) -> Result<Housekeeping> {
        let (cache, clock, metrics) = (status.cache.clone(), status.clock.clone(), status.metrics.clone());
        let resident = Resident::open()?;
        let at_start = resident.bytes().unwrap_or_default();
        let memory =
            Memory { bound: status.settings.memory_bytes, resident: at_start, reserve: at_start + KAFKA_RESERVE_BYTES };
        cache.fit(memory);
        Ok(Housekeeping { cache, clock, metrics, status, loaders, resident, memory })
    }

    pub fn run(mut self, stop: &Stop) {
        let (cache, clock, metrics) = (&self.cache, &self.clock, &self.metrics);
        for tick in (1..).take_while(|_| stop.pause(TICK)) {
            self.memory.resident = self.resident.bytes().unwrap_or(self.memory.resident);
            cache.fit(self.memory);
            if tick % TICKS_PER_S == 0 {
                cache.decay_hot_keys();
                self.status.sample();
                let misses = metrics.total(|counts| &counts.misses) + metrics.total(|counts| &counts.stale_reads);
                cache.judge_brownout(metrics.total(|counts| &counts.hits), misses);
                self.loaders.git.iter().for_each(|git| git.close_idle(clock.now()));
            }
            if tick % SWEEP_TICKS == 0 {
                cache.sweep(clock.now());
            }
        }
    }
}
