//! The sidecar's core. Requests, bus records and the time go in; it does no I/O and reads no clock.
//!
//! # Invariants
//!
//! 1. Leases, fills and invalidations happen under the `Ledger`'s lock, and each takes a `Moment` of
//!    its own from it. So one number gives both their order and their time, and a fill is either
//!    judged against an invalidation or already stored when that invalidation looks for it.
//! 2. An invalidation fences at once. It evicts by bringing the entry's expiry forward to this
//!    sidecar's jitter slot, which every read compares with the clock: no queue or timer is involved.
//! 3. A watermark counts only once every eviction ahead of it is due.
//! 4. Every table is bounded, and forgets only toward "invalidated".
//!
//! A hit takes no lock but its bucket's. Locks nest as ledger, bucket, prefixes.

mod budget;
mod fence;
mod fill;
mod gate;
mod invalidate;
mod lease;
mod misses;
mod moment;
mod namespaces;
mod prefixes;
mod read;
mod refusal;
mod store;
#[cfg(test)]
mod tests;
mod tombstones;

use std::{hash::BuildHasher, time::Duration};

use fenceline_schemas::{BUS_SOURCE, Position, PublisherId, config::Config};
pub use fill::{Fill, NotStored};
pub use gate::{Clocks, Lag};
pub use lease::Lease;
pub use moment::Moment;
pub use namespaces::{Namespace, Namespaces};
use parking_lot::Mutex;
pub use read::{Conditions, Hit, Read, Stale};
pub use refusal::Refusal;

use crate::metrics::TableMetrics;

/// The binary, its threads, Kafka's buffers and the connections.
const PROCESS_RESERVE_BYTES: usize = 32 << 20;

/// All the randomness that the core uses.
#[derive(Debug, Clone, Copy)]
pub struct Seed {
    pub publisher: PublisherId,
    pub secret: [u8; 16],
    pub random: u64,
}

/// How `sidecar.memory` is shared out, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Shares {
    pub tombstones: usize,
    pub prefixes: usize,
    pub misses: usize,
    pub store: usize,
}

impl Shares {
    pub fn of(memory_bytes: usize) -> Shares {
        let (tombstones, prefixes, misses) = (memory_bytes / 24, memory_bytes / 64, memory_bytes / 32);
        let store = memory_bytes - PROCESS_RESERVE_BYTES - tombstones - prefixes - misses;
        Shares { tombstones, prefixes, misses, store }
    }
}

pub struct Sizes {
    pub entries: usize,
    pub bytes: usize,
    pub max_bytes: usize,
    pub prefixes: usize,
}

struct Ledger {
    last: Moment,
    tombstones: tombstones::Tombstones,
    misses: misses::Misses,
    budget: budget::Budget,
    /// When the last eviction so far is due.
    evictions_due: Moment,
    random: fastrand::Rng,
}

impl Ledger {
    fn next_moment(&mut self, now: Moment) -> Moment {
        self.last = now.max(Moment(self.last.0 + 1));
        self.last
    }
}

pub struct Cache {
    pub namespaces: Namespaces,
    pub gate: gate::Gate,
    store: store::Store,
    prefixes: prefixes::Prefixes,
    ledger: Mutex<Ledger>,
    /// How far the bus has been applied. Absent while it is not being read.
    position: Mutex<Option<Position>>,
    issuer: lease::Issuer,
    hasher: foldhash::quality::FixedState,
    publisher: PublisherId,
    /// This sidecar's place in every jitter window, from 0 to 1.
    slot: f64,
    /// How long an invalidation can matter to a fill in any namespace.
    memory: Duration,
    fill_wait: Duration,
}

impl Cache {
    pub fn new(config: &Config, shares: Shares, seed: Seed, metrics: TableMetrics) -> Cache {
        let mut sources: Vec<_> = config.sources.iter().map(|source| source.name.clone()).collect();
        if sources.is_empty() {
            sources.push(BUS_SOURCE.to_owned());
        }
        let mut random = fastrand::Rng::with_seed(seed.random);
        let fill_window = config.freshness.fill_window;
        Cache {
            namespaces: Namespaces::new(config),
            gate: gate::Gate::new(sources, &config.freshness),
            store: store::Store::new(shares.store, metrics.evictions),
            prefixes: prefixes::Prefixes::new(shares.prefixes, metrics.prefix_overflows),
            position: Mutex::new(None),
            issuer: lease::Issuer::new(seed.publisher.0, seed.secret),
            hasher: foldhash::quality::FixedState::with_seed(random.u64(..)),
            publisher: seed.publisher,
            slot: random.f64(),
            memory: fill_window + config.namespaces.iter().map(|namespace| namespace.settle).max().unwrap_or_default(),
            fill_wait: config.sidecar.fill_wait,
            ledger: Mutex::new(Ledger {
                last: Moment::NEVER,
                tombstones: tombstones::Tombstones::new(shares.tombstones, metrics.tombstone_overflows),
                misses: misses::Misses::new(shares.misses, fill_window, metrics.miss_overflows),
                budget: budget::Budget::new(config.sidecar.origin_budget_per_s),
                evictions_due: Moment::NEVER,
                random,
            }),
        }
    }

    pub fn hash(&self, key: &[u8]) -> u64 {
        // Zero marks an empty place among the tombstones.
        self.hasher.hash_one(key).max(1)
    }

    pub fn position(&self) -> Option<Position> {
        *self.position.lock()
    }

    pub fn memory(&self) -> Duration {
        self.memory
    }

    pub fn slot(&self) -> f64 {
        self.slot
    }

    pub fn sizes(&self) -> Sizes {
        Sizes {
            entries: self.store.len(),
            bytes: self.store.bytes(),
            max_bytes: self.store.max_bytes(),
            prefixes: self.prefixes.len(),
        }
    }

    /// Frees what has expired or been evicted. Reads are right without it.
    pub fn sweep(&self, now: Moment) {
        self.store.retain(|key, entry| self.life(key, entry, now) != Life::Gone);
        self.prefixes.forget_before(now.back(self.memory));
    }

    fn life(&self, key: &[u8], entry: &store::Entry, now: Moment) -> Life {
        let cover = self.prefixes.cover(key, entry.stored, now);
        if now >= entry.expires || cover.evicted > entry.stored {
            Life::Gone
        } else if entry.fenced || cover.last > entry.stored {
            Life::Fenced
        } else {
            Life::Current
        }
    }

    fn fence(&self, ledger: &Ledger, key: &[u8], hash: u64, now: Moment) -> fence::Fence {
        ledger.tombstones.fence(hash).with_break(self.prefixes.cover(key, now.back(self.memory), now).last)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Life {
    Current,
    /// Invalidated, and waiting for the jitter slot.
    Fenced,
    Gone,
}
