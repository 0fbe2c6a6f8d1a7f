//! The thread that keeps the process within `memory`, and frees what has expired.

use std::time::Duration;

use anyhow::Result;

use crate::{cache::Memory, memory::Resident, service::Service};

const TICK: Duration = Duration::from_millis(200);
const TICKS_PER_S: u64 = 5;
const SWEEP_TICKS: u64 = 2 * TICKS_PER_S;
const UNANNOUNCED_SAMPLES: usize = 8;
/// For Kafka's connections and buffers, which do not exist yet at the start.
const KAFKA_RESERVE_BYTES: usize = 6 << 20;

pub struct Upkeep {
    resident: Resident,
    memory: Memory,
}

impl Upkeep {
    pub fn new(service: &Service) -> Result<Upkeep> {
        let resident = Resident::open()?;
        let at_start = resident.bytes().unwrap_or_default();
        let memory = Memory {
            bound: service.settings.memory_bytes,
            resident: at_start,
            reserve: at_start + KAFKA_RESERVE_BYTES,
        };
        service.cache.fit(memory);
        Ok(Upkeep { resident, memory })
    }

    pub fn run(mut self, service: &Service) {
        for tick in (1..).take_while(|_| service.stop.pause(TICK)) {
            self.memory.resident = self.resident.bytes().unwrap_or(self.memory.resident);
            service.cache.fit(self.memory);
            if tick % TICKS_PER_S == 0 {
                let Service { cache, metrics, .. } = service;
                cache.decay_hot_keys();
                service.history.sample(service);
                count_unannounced(service);
                let misses = metrics.total(|counts| &counts.misses) + metrics.total(|counts| &counts.stale_reads);
                cache.judge_brownout(metrics.total(|counts| &counts.hits), misses);
                service.loader.tidy(service.clock.now());
            }
            if tick % SWEEP_TICKS == 0 {
                service.cache.sweep(service.clock.now());
            }
        }
    }
}

fn count_unannounced(service: &Service) {
    for key in service.cache.unannounced_changes(service.clock.now()) {
        service.metrics.namespaces[service.cache.namespaces.of(&key).index].unannounced_changes.inc();
        let (key, mut samples) = (String::from_utf8_lossy(&key).into_owned(), service.unannounced.lock());
        samples.retain(|sample| *sample != key);
        samples.insert(0, key);
        samples.truncate(UNANNOUNCED_SAMPLES);
    }
}
