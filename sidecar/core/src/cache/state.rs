//! The cache's state, and how it is built from the configuration.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use fenceline_config::Config;
use fenceline_schemas::{BUS_SOURCE, Position, PublisherId};
use parking_lot::Mutex;

use crate::{
    admission::{Admission, Misses},
    counts::Counts,
    coverage::{RuleIndex, Sources},
    databases::Databases,
    fences::{Fences, Issuer},
    freshness::{Detector, Gate},
    hash::KeyHasher,
    namespaces::Namespaces,
    store::{Observers, Prefixes, Store},
    table_sizes::TableSizes,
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

/// The state that leases, fills and invalidations change under one lock, and so in one order.
pub(super) struct Ledger {
    pub(super) fences: Fences,
    pub(super) admission: Admission,
    pub(super) coverage: Arc<RuleIndex>,
}

/// One pod's cache. The crate's documentation has its invariants.
pub struct Cache {
    pub namespaces: Namespaces,
    pub gate: Gate,
    pub tracking: Arc<Tracking>,
    pub counts: Counts,
    pub databases: Databases,
    pub(super) sources: Mutex<Sources>,
    pub(super) ledger: Mutex<Ledger>,
    pub(super) store: Mutex<Store>,
    pub(super) detector: Detector,
    pub(super) prefixes: Arc<Prefixes>,
    /// One sweep at a time, or the second could forget a prefix that the first has yet to apply.
    pub(super) sweeping: Mutex<()>,
    /// How far the bus has been applied. `None` while it is not being read.
    pub(super) position: Mutex<Option<Position>>,
    /// Entries stored up to this moment are from a snapshot, and wait for the replay.
    pub(super) withheld: AtomicMoment,
    /// Some entries from a snapshot may be waiting for the coverage.
    pub(super) has_unjudged: AtomicBool,
    /// Lets callers skip the store's lock while no map is open.
    pub(super) has_map: AtomicBool,
    pub(super) issuer: Issuer,
    pub(super) hasher: KeyHasher,
    pub(super) publisher: PublisherId,
    /// This sidecar's place in every jitter window, from 0 to 1.
    pub(super) jitter_slot: f64,
    pub(super) fence_retention: Duration,
    pub(super) fill_wait: Duration,
    pub(super) warn_lag: Duration,
    pub(super) max_clock_skew: Duration,
}

impl Cache {
    pub fn new(config: &Config, table_sizes: TableSizes, seed: Seed) -> Cache {
        let mut sources: Vec<_> = config.sources.iter().map(|source| source.name.clone()).collect();
        if sources.is_empty() {
            sources.push(BUS_SOURCE.to_owned());
        }
        let (mut random, counts) = (fastrand::Rng::with_seed(seed.random), Counts::default());
        let (namespaces, hasher) = (Namespaces::new(config), KeyHasher::new(random.u64(..)));
        let (jitter_slot, fill_window) = (random.f64(), config.freshness.fill_window);
        let fence_retention =
            namespaces.all().iter().map(|namespace| namespace.windows.retention()).max().unwrap_or_default();
        let coverage = Sources::new(config, &sources);

        let prefixes = Arc::new(Prefixes::new(table_sizes.prefixes, counts.prefix_overflows.clone()));
        let fences = Fences::new(table_sizes, config.shared_tier.is_some(), &hasher, &counts, fence_retention);
        let misses = Misses::new(table_sizes.misses, fill_window, counts.miss_overflows.clone());
        let tracking = Arc::new(Tracking::new(table_sizes.tracking, counts.tracking_overflows.clone()));
        let observers = Observers::new(config.sidecar.hot_reads_per_s, tracking.clone(), counts.evictions.clone());
        let draws = fastrand::Rng::with_seed(seed.random);
        Cache {
            store: Mutex::new(Store::new(
                &namespaces,
                hasher.clone(),
                table_sizes.store,
                prefixes.clone(),
                observers,
                draws,
            )),
            ledger: Mutex::new(Ledger {
                fences,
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
            databases: Databases::default(),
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
            jitter_slot,
            fence_retention,
        }
    }

    /// The keyed hash that all the cache's tables use.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
    }

    /// How far the bus has been applied. `None` while it is not being read.
    pub fn position(&self) -> Option<Position> {
        *self.position.lock()
    }

    /// How long an invalidation can matter to a fill with a lease, in any namespace.
    pub fn fence_retention(&self) -> Duration {
        self.fence_retention
    }
}
