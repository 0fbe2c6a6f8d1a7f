//! The parts put together. Each file here follows one kind of request through them, and keeps no state of its own.
//!
//! A hit takes only the store's lock. Locks nest as sources, ledger, store, then any one of prefixes, tracking and the detector.

mod coverage;
mod dependents;
mod enter;
mod fill;
mod invalidate;
mod loads;
mod map;
mod read;
mod saved;
mod stamps;
mod sweep;
#[cfg(test)]
mod tests;
mod written;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::Duration,
};

pub use enter::Cut;
use fenceline_config::Config;
use fenceline_schemas::{BUS_SOURCE, Position, PublisherId};
pub use fill::{Filled, NotStored};
use parking_lot::Mutex;
pub use read::{Answer, Conditions, Miss, Stale, Wait};
pub use stamps::{Dated, Rejected};
pub use written::{Plan, Unwritten, Write, Wrote};

use crate::{
    admission::{Admission, Misses},
    counts::Counts,
    coverage::{Index, Sources},
    fences::{Fences, History, Issuer, Prefixes, Tombstones},
    freshness::{Detector, Gate},
    hash::KeyHasher,
    namespaces::Namespaces,
    store::{Store, Watchers},
    time::AtomicMoment,
    tracking::Tracking,
};

/// All the randomness that the core uses.
#[derive(Debug, Clone, Copy)]
pub struct Seed {
    pub publisher: PublisherId,
    pub secret: [u8; 16],
    pub random: u64,
}

/// The most that each table may take, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Shares {
    pub tombstones: usize,
    pub prefixes: usize,
    pub misses: usize,
    pub tracking: usize,
    /// Only with a shared tier.
    pub history: usize,
    /// Until `Cache::fit` says how much there really is.
    pub store: usize,
}

impl Shares {
    pub fn of(memory_bytes: usize) -> Shares {
        let part = |parts| memory_bytes / parts;
        Shares {
            tombstones: part(24),
            prefixes: part(64),
            misses: part(32),
            tracking: part(64),
            history: part(32),
            store: part(4),
        }
    }
}

/// What leases, fills and invalidations change under one lock, and so in one order.
struct Ledger {
    fences: Fences,
    admission: Admission,
    coverage: Arc<Index>,
}

pub struct Cache {
    pub namespaces: Namespaces,
    pub gate: Gate,
    pub tracking: Arc<Tracking>,
    pub counts: Counts,
    sources: Mutex<Sources>,
    ledger: Mutex<Ledger>,
    store: Mutex<Store>,
    detector: Detector,
    prefixes: Arc<Prefixes>,
    /// One sweep at a time, or the second could forget a prefix that the first has yet to apply.
    sweeping: Mutex<()>,
    /// How far the bus has been applied. Absent while it is not being read.
    position: Mutex<Option<Position>>,
    /// Entries stored up to this moment are from a snapshot, and wait for the replay.
    withheld: AtomicMoment,
    /// Some entries from a snapshot may be waiting for the coverage.
    has_unjudged: AtomicBool,
    /// Spares the store's lock while no client reads the map.
    has_map: AtomicBool,
    /// A bit for each of Redis's databases that has been used, apart from the first.
    databases: AtomicU64,
    issuer: Issuer,
    hasher: KeyHasher,
    publisher: PublisherId,
    slot: f64,
    memory: Duration,
    fill_wait: Duration,
    warn_lag: Duration,
    max_clock_skew: Duration,
}

impl Cache {
    pub fn new(config: &Config, shares: Shares, seed: Seed) -> Cache {
        let mut sources: Vec<_> = config.sources.iter().map(|source| source.name.clone()).collect();
        if sources.is_empty() {
            sources.push(BUS_SOURCE.to_owned());
        }
        let (mut random, counts) = (fastrand::Rng::with_seed(seed.random), Counts::default());
        let (namespaces, hasher) = (Namespaces::new(config), KeyHasher::new(random.u64(..)));
        let (slot, fill_window) = (random.f64(), config.freshness.fill_window);
        let memory = namespaces.all().iter().map(|namespace| namespace.windows.memory()).max().unwrap_or_default();
        let coverage = Sources::new(config, &sources);

        let prefixes = Arc::new(Prefixes::new(shares.prefixes, counts.prefix_overflows.clone()));
        let tombstones = Tombstones::new(shares.tombstones, counts.tombstone_overflows.clone());
        let history =
            config.shared_tier.as_ref().map(|_| History::new(shares.history, counts.prefix_overflows.clone()));
        let misses = Misses::new(shares.misses, fill_window, counts.miss_overflows.clone());
        let tracking = Arc::new(Tracking::new(shares.tracking, counts.tracking_overflows.clone()));
        let watchers = Watchers::new(config.sidecar.hot_reads_per_s, tracking.clone(), counts.evictions.clone());
        let draws = fastrand::Rng::with_seed(seed.random);
        Cache {
            store: Mutex::new(Store::new(&namespaces, hasher.clone(), shares.store, prefixes.clone(), watchers, draws)),
            ledger: Mutex::new(Ledger {
                fences: Fences::new(tombstones, prefixes.clone(), history, memory),
                admission: Admission::new(config, misses, random),
                coverage: Arc::new(coverage.index()),
            }),
            sources: Mutex::new(coverage),
            has_unjudged: AtomicBool::new(false),
            gate: Gate::new(sources, &config.freshness),
            detector: Detector::default(),
            sweeping: Mutex::new(()),
            position: Mutex::new(None),
            withheld: AtomicMoment::default(),
            has_map: AtomicBool::new(false),
            databases: AtomicU64::new(0),
            issuer: Issuer::new(seed.publisher.0, seed.secret),
            publisher: seed.publisher,
            fill_wait: config.sidecar.fill_wait,
            warn_lag: config.freshness.warn_lag,
            max_clock_skew: config.freshness.max_clock_skew,
            namespaces,
            tracking,
            counts,
            prefixes,
            hasher,
            slot,
            memory,
        }
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
    }

    pub fn position(&self) -> Option<Position> {
        *self.position.lock()
    }

    /// How long an invalidation can matter to a fill with a lease, in any namespace.
    pub fn memory(&self) -> Duration {
        self.memory
    }

    /// This sidecar's place in every jitter window, from 0 to 1.
    pub fn slot(&self) -> f64 {
        self.slot
    }
}
