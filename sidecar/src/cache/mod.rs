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
//! A hit takes only the shelf's lock. Locks nest as ledger, shelf, then prefixes or tracking.

mod brownout;
mod budget;
mod codec;
mod detector;
mod fence;
mod fill;
mod gate;
mod history;
mod hit;
mod hot;
mod invalidate;
mod lease;
mod loads;
mod misses;
mod moment;
mod namespaces;
mod prefixes;
mod read;
mod recheck;
mod refusal;
pub mod replay;
mod saved;
mod stamps;
mod store;
#[cfg(test)]
mod tests;
mod tombstones;
mod tracking;
mod upkeep;

use std::time::Duration;

pub use brownout::Level;
pub use budget::Shed;
pub use codec::Value;
use fenceline_schemas::{BUS_SOURCE, Position, PublisherId, config::Config};
pub use fill::{Content, Fill, Filled, NotStored};
pub use gate::{Clocks, Lag};
pub use hit::{Found, Hit};
pub use lease::Lease;
pub use moment::Moment;
pub use namespaces::{Namespace, Namespaces};
use parking_lot::Mutex;
use prometheus::IntCounter;
pub use read::{Answer, Conditions, Miss, Stale, Wait};
pub use refusal::Refusal;
pub use saved::Saved;
pub use stamps::{Dated, Rejected};
use store::{Flags, KeyHasher};
pub use tracking::{ClientId, Tracking};
pub use upkeep::Memory;

use crate::metrics::TableMetrics;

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

/// The entries, and what is consulted along with them.
struct Shelf {
    store: store::Store,
    hot: hot::HotKeys,
    detector: detector::Detector,
    random: fastrand::Rng,
    /// No entry can be swept before this.
    next_expiry: Moment,
    under_pressure: bool,
}

struct Ledger {
    last: Moment,
    tombstones: tombstones::Tombstones,
    misses: misses::Misses,
    budget: budget::Budget,
    history: Option<history::History>,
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
    pub tracking: Tracking,
    shelf: Mutex<Shelf>,
    /// One sweep at a time, or the second could forget a prefix that the first has yet to apply.
    sweeping: Mutex<()>,
    evictions: IntCounter,
    prefixes: prefixes::Prefixes,
    ledger: Mutex<Ledger>,
    /// How far the bus has been applied. Absent while it is not being read.
    position: Mutex<Option<Position>>,
    /// Entries stored up to this moment are from a snapshot, and wait for the replay.
    withheld: moment::AtomicMoment,
    issuer: lease::Issuer,
    hasher: KeyHasher,
    publisher: PublisherId,
    /// This sidecar's place in every jitter window, from 0 to 1.
    slot: f64,
    /// How long an invalidation can matter to a fill in any namespace.
    memory: Duration,
    fill_wait: Duration,
    warn_lag: Duration,
    max_clock_skew: Duration,
}

impl Cache {
    pub fn new(config: &Config, shares: Shares, seed: Seed, metrics: TableMetrics) -> Cache {
        let mut sources: Vec<_> = config.sources.iter().map(|source| source.name.clone()).collect();
        if sources.is_empty() {
            sources.push(BUS_SOURCE.to_owned());
        }
        let mut random = fastrand::Rng::with_seed(seed.random);
        let fill_window = config.freshness.fill_window;
        let namespaces = Namespaces::new(config);
        let hasher = KeyHasher(foldhash::quality::FixedState::with_seed(random.u64(..)));
        let terms = namespaces.all().iter().map(|namespace| namespace.terms);
        let shelf = Shelf {
            store: store::Store::new(terms, hasher.clone(), shares.store),
            hot: hot::HotKeys::new(config.sidecar.hot_reads_per_s),
            random: fastrand::Rng::with_seed(seed.random),
            detector: Default::default(),
            next_expiry: Moment::FOREVER,
            under_pressure: false,
        };
        Cache {
            namespaces,
            tracking: Tracking::new(shares.tracking, metrics.tracking_overflows),
            shelf: Mutex::new(shelf),
            sweeping: Mutex::new(()),
            evictions: metrics.evictions,
            warn_lag: config.freshness.warn_lag,
            max_clock_skew: config.freshness.max_clock_skew,
            gate: gate::Gate::new(sources, &config.freshness),
            prefixes: prefixes::Prefixes::new(shares.prefixes, metrics.prefix_overflows.clone()),
            position: Mutex::new(None),
            withheld: Default::default(),
            issuer: lease::Issuer::new(seed.publisher.0, seed.secret),
            hasher,
            publisher: seed.publisher,
            slot: random.f64(),
            memory: fill_window + config.namespaces.iter().map(|namespace| namespace.settle).max().unwrap_or_default(),
            fill_wait: config.sidecar.fill_wait,
            ledger: Mutex::new(Ledger {
                last: Moment::NEVER,
                tombstones: tombstones::Tombstones::new(shares.tombstones, metrics.tombstone_overflows),
                misses: misses::Misses::new(shares.misses, fill_window, metrics.miss_overflows),
                budget: budget::Budget::new(config),
                history: config
                    .shared_tier
                    .as_ref()
                    .map(|_| history::History::new(shares.history, metrics.prefix_overflows)),
                evictions_due: Moment::NEVER,
                random,
            }),
        }
    }

    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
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

    fn life(&self, key: &[u8], entry: &store::Entry, now: Moment) -> Life {
        let cover = self.prefixes.cover(key, entry.stored, now);
        let fenced = entry.flags.contains(Flags::FENCED) || cover.last > entry.stored;
        let lingers = || {
            self.namespaces.all()[usize::from(entry.namespace)].stale_while_revalidate
                && entry.flags.contains(Flags::RENEWABLE)
                && now < entry.expires + entry.expires.since(entry.stored)
        };
        match (fenced, now < entry.expires) {
            (false, true) => Life::Current,
            (true, true) if cover.evicted < entry.stored => Life::Fenced,
            (false, false) if entry.flags.contains(Flags::RECHECKED) => Life::Unchecked,
            (false, false) if lingers() => Life::Revalidating,
            _ => Life::Gone,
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
    /// Past its TTL but never invalidated, in a namespace that serves it while it is loaded again.
    Revalidating,
    /// A Git object that is kept, but not served until its repository has been seen to have it again.
    Unchecked,
    Gone,
}
