//! Who may go to the database after a miss, and on what terms a fill comes in.
//!
//! `misses` pairs fills with the misses that they answer, `budget` and `brownout` protect the database, and `fill` says
//! what a fill is taken for and how long it may then live.

mod brownout;
mod budget;
mod fill;
mod misses;

use std::time::Duration;

pub use brownout::Level;
use budget::Budget;
pub use budget::Shed;
use fenceline_schemas::config::{Config, Mode};
pub use fill::{Allowance, Content, Fill, Kind, Terms};
pub use misses::Misses;

use crate::{fences::Fence, namespaces::Namespace, refusal::Refusal, time::Moment};

/// A TTL is shortened by up to this share, so that keys filled together do not expire together.
const TTL_JITTER: f64 = 0.1;

pub struct Admission {
    misses: Misses,
    budget: Budget,
    random: fastrand::Rng,
}

/// A fill that has been paired with its miss.
#[derive(Clone, Copy)]
pub struct Received {
    pub kind: Kind,
    /// A lease may be out that belongs to no known miss.
    pub has_rivals: bool,
}

impl Admission {
    pub fn new(config: &Config, misses: Misses, random: fastrand::Rng) -> Admission {
        Admission { misses, budget: Budget::new(config), random }
    }

    /// Whether one more reader may go to the database.
    pub fn let_through(&mut self, hash: u64, namespace: &Namespace, now: Moment) -> Result<(), Shed> {
        self.budget.take(hash, namespace.critical, now)
    }

    /// A reader has missed at `at`. With `may_lead`, others wait for its fill if it is let through.
    pub fn miss(&mut self, hash: u64, namespace: &Namespace, may_lead: bool, at: Moment) -> Result<(), Shed> {
        let go = self.let_through(hash, namespace, at);
        self.misses.add(hash, at, may_lead && go.is_ok() && namespace.mode != Mode::Strong);
        go
    }

    /// A lease has gone out with no miss. A bare fill that comes meanwhile is a write, and fences it.
    pub fn refresh(&mut self, hash: u64, at: Moment) {
        self.misses.add_refresh(hash, at);
    }

    /// The miss whose fill others may wait for.
    pub fn leader(&self, hash: u64) -> Moment {
        self.misses.leader(hash)
    }

    pub fn receive(&mut self, hash: u64, lease: Option<Moment>, has_version: bool, now: Moment) -> Received {
        let answered = self.misses.answer(hash, lease, now);
        let kind = match answered.oldest_miss {
            _ if lease.is_some() || has_version => Kind::Proved { lease },
            Some(oldest_miss) => Kind::Bare { oldest_miss },
            None => Kind::Write,
        };
        Received { kind, has_rivals: answered.refreshing || self.misses.may_have_forgotten(now) }
    }

    pub fn admit(
        &mut self,
        key: &[u8],
        namespace: &Namespace,
        kind: Kind,
        fill: &Fill<'_>,
        (fence, allowance): (Fence, Allowance),
        now: Moment,
    ) -> Result<Terms, Refusal> {
        if namespace.mode == Mode::Strong {
            return Err(Refusal::Strong);
        }
        let windows = namespace.windows;
        let (read_at, limit) = kind.judge(fence, fill.version, windows, self.misses.may_have_forgotten(now), now)?;
        let limit = limit.min(allowance.limit);
        let ceiling =
            namespace.ceiling(key, fill.content == Content::Absent).into_iter().chain(allowance.ceiling).min();
        let ttl = [fill.ttl, ceiling].into_iter().flatten().min();
        let ttl = ttl.map_or(Duration::MAX, |ttl| ttl.mul_f64(1.0 - TTL_JITTER * self.random.f64()));
        let end = |ttl: Duration| match kind {
            // A miss that is never answered must not keep the key out of the cache.
            Kind::Bare { .. } => (read_at + ttl).max(now + windows.settle).min(now + ttl).min(limit),
            Kind::Proved { .. } | Kind::Write => (read_at + ttl).min(limit),
        };
        if end(ttl) <= now && matches!(kind, Kind::Proved { .. }) {
            return Err(Refusal::ExpiredLease);
        }
        let latest = end(ceiling.unwrap_or(Duration::MAX));
        Ok(Terms { read_at, expires: end(ttl), latest, is_in_doubt: limit != Moment::FOREVER })
    }

    pub fn note_load(&mut self, took: Duration) {
        self.budget.brownout.note_load(took);
    }

    /// Once a second, with the reads so far that hit and that did not.
    pub fn judge_brownout(&mut self, hits: u64, misses: u64) {
        self.budget.brownout.tick(hits, misses);
    }

    pub fn brownout(&self) -> Level {
        self.budget.brownout.level()
    }
}
