//! Which readers may go to the database after a miss, and how long their fills may live.
//!
//! `misses` pairs fills with the misses that they answer, `budget` and `brownout` protect the database, and `lifetime`
//! says how long a value may live.

mod brownout;
mod budget;
mod fill;
mod lifetime;
mod misses;

use std::time::Duration;

pub use brownout::BrownoutLevel;
use budget::Budget;
pub use budget::Shed;
use fenceline_config::{Config, Mode};
pub use fill::{Content, Fill, Inherited};
pub use lifetime::{Evidence, Findings, Lifetime, Shortened, TtlRequest};
pub use misses::Misses;

use crate::{namespaces::Namespace, time::Moment};

/// A TTL is shortened by up to this share, so that keys filled together do not expire together.
const TTL_JITTER: f64 = 0.1;

/// The pod's unanswered misses and its budget.
pub struct Admission {
    misses: Misses,
    budget: Budget,
    random: fastrand::Rng,
}

/// A fill that has been paired with its miss.
#[derive(Clone, Copy)]
pub struct PairedFill {
    pub evidence: Evidence,
    /// A lease that belongs to no known miss may be outstanding.
    pub has_unpaired_leases: bool,
}

impl Admission {
    pub fn new(config: &Config, misses: Misses, random: fastrand::Rng) -> Admission {
        Admission { misses, budget: Budget::new(config), random }
    }

    /// Whether one more reader may go to the database.
    pub fn take_budget(&mut self, hash: u64, namespace: &Namespace, now: Moment) -> Result<(), Shed> {
        self.budget.take(hash, namespace.critical, now)
    }

    /// Records a miss at `at`, and draws on the budget. With `may_lead`, later readers wait for this one's fill.
    pub fn miss(&mut self, hash: u64, namespace: &Namespace, may_lead: bool, at: Moment) -> Result<(), Shed> {
        let may_load = self.take_budget(hash, namespace, at);
        self.misses.add(hash, at, may_lead && may_load.is_ok() && namespace.mode != Mode::Strong);
        may_load
    }

    /// Records a lease that went out with no miss. A bare fill that comes meanwhile is a write, and fences that lease.
    pub fn refresh(&mut self, hash: u64, at: Moment) {
        self.misses.add_refresh(hash, at);
    }

    /// The miss whose fill others may wait for.
    pub fn leader(&self, hash: u64) -> Moment {
        self.misses.leader(hash)
    }

    /// Pairs a fill with the miss that it answers.
    pub fn receive(&mut self, hash: u64, lease: Option<Moment>, has_version: bool, now: Moment) -> PairedFill {
        let answered = self.misses.answer(hash, lease, now);
        let evidence = match (lease, answered.misses) {
            (Some(lease), _) => Evidence::Lease(lease),
            (None, misses) if has_version => Evidence::Version(misses),
            (None, Some(misses)) => Evidence::Bare(misses),
            (None, None) => Evidence::BareWrite { may_follow_old_miss: self.misses.may_be_abandoned(hash, now) },
        };
        PairedFill { evidence, has_unpaired_leases: answered.refreshing || self.may_have_forgotten_misses(now) }
    }

    pub fn forget_old_misses(&mut self, now: Moment) {
        self.misses.forget_old(now);
    }

    pub fn may_have_forgotten_misses(&self, now: Moment) -> bool {
        self.misses.may_have_forgotten(now)
    }

    /// The share of its TTL that the next fill gets.
    pub fn draw_jitter(&mut self) -> f64 {
        1.0 - TTL_JITTER * self.random.f64()
    }

    pub fn note_load(&mut self, took: Duration) {
        self.budget.brownout.note_load(took);
    }

    /// Call once a second, with the total hits and misses so far.
    pub fn judge_brownout(&mut self, hits: u64, misses: u64) {
        self.budget.brownout.tick(hits, misses);
    }

    pub fn brownout(&self) -> BrownoutLevel {
        self.budget.brownout.level()
    }
}
