//! Namespaces as the cache uses them: each one's settings, and which one a key belongs to.

use std::time::Duration;

use fenceline_config as config;
use fenceline_config::{Compression, Config, GitKeys, Mode, Policy, Selector};
use fenceline_schemas::{database::untag, glob, tags};

use crate::time::Moment;

/// The time spans that the fence rule uses.
#[derive(Debug, Clone, Copy)]
pub struct Windows {
    pub fill: Duration,
    pub settle: Duration,
    /// How much older than its lease a value may be. Zero where there is no bound to keep.
    pub allowance: Duration,
}

impl Windows {
    /// A row that is filled now with no lease was read after this.
    pub(crate) fn horizon(self, now: Moment) -> Moment {
        now.back(self.fill + self.settle)
    }

    /// How long an invalidation can matter to a fill that has a lease.
    pub(crate) fn retention(self) -> Duration {
        self.fill + self.settle.max(self.allowance)
    }
}

/// The settings of the keys with one prefix or pattern.
pub struct Namespace {
    pub index: usize,
    /// The prefix or pattern, for metrics.
    pub label: String,
    pub mode: Mode,
    pub ttl: Option<Duration>,
    pub windows: Windows,
    pub max_value_bytes: usize,
    pub policy: Policy,
    pub quota_bytes: Option<usize>,
    pub compression: Compression,
    pub early_refresh: f64,
    pub verify_one_in: u32,
    pub stale_while_revalidate: bool,
    /// The sources that gate it. Never empty.
    pub sources: Vec<usize>,
    /// The literal text that all its keys begin with.
    pub fixed_start: String,
    pattern: Option<String>,
    absent_ttl: Option<Duration>,
    pub bounded_when_stale: bool,
    /// Its values are the results of queries.
    pub holds_results: bool,
    pub critical: bool,
    pub origin: Option<config::Origin>,
    pub checks: config::ValueChecks,
    /// Present in an immutable namespace if there is a Git root.
    git_recheck: Option<Duration>,
    /// Whether entries may be in the shared tier.
    has_tier: bool,
    only_git_keys: Option<GitKeys>,
    pub(crate) max_lag: Duration,
}

impl Namespace {
    /// Whether the sidecar answers a miss itself.
    pub fn reads_through(&self, key: &[u8]) -> bool {
        self.origin.is_some() || self.is_in_git(key)
    }

    /// Whether the key may be in the shared tier. A repository's Git object may not: a stamp says nothing of what the
    /// repository has.
    pub fn is_in_tier(&self, key: &[u8]) -> bool {
        self.has_tier && !self.is_in_git(key) && key.len() <= fenceline_schemas::MAX_KEY_BYTES
    }

    /// Whether a copy in another pod can outlive `max_lag` if an explicit invalidation is lost. In a bounded namespace
    /// only a value that the application wrote can: every other is either proved by a rule or ends by then.
    pub fn relies_on_explicit_invalidations(&self, may_be_written: bool) -> bool {
        match self.mode {
            Mode::Immutable | Mode::Unbounded => true,
            Mode::Fenced => may_be_written && self.ttl.is_some_and(|ttl| ttl > self.max_lag),
            Mode::Strong | Mode::Shared => false,
        }
    }

    /// Whether each Redis database has its own value for the key. They share values that the sidecar loads or that a
    /// hash names.
    pub fn is_by_database(&self, key: &[u8]) -> bool {
        self.mode != Mode::Shared && !self.reads_through(key) && !self.is_named_by_hash(key)
    }

    /// Whether the namespace is strong and this region's tier holds its values.
    pub fn is_strong_here(&self) -> bool {
        self.has_tier && self.mode == Mode::Strong
    }

    /// Whether the key is that of a Git object, and so ends in its value's hash.
    pub fn is_named_by_hash(&self, key: &[u8]) -> bool {
        self.mode == Mode::Immutable && key.starts_with(b"obj:")
    }

    /// Whether the key names a repository under the Git root.
    pub fn is_in_git(&self, key: &[u8]) -> bool {
        self.git_recheck.is_some() && (key.starts_with(b"obj:") || key.starts_with(b"idx:")) && key.contains(&b'/')
    }

    /// The longest that an entry may be served after it was read.
    pub(crate) fn ceiling(&self, key: &[u8], is_absent: bool) -> Option<Duration> {
        let recheck = self.git_recheck.filter(|_| self.is_in_git(key));
        [self.ttl, self.absent_ttl.filter(|_| is_absent), recheck].into_iter().flatten().min()
    }

    /// How much older than its lease a value may be, if it is served while the gate is closed. A result may come from a
    /// replica that is as late as its connection's check allows.
    pub(crate) fn max_age_at_lease(&self) -> Duration {
        if self.holds_results { self.windows.allowance } else { self.windows.settle }
    }

    /// Whether its values are compared with their refills, to find missing rules.
    pub(crate) fn is_verified(&self) -> bool {
        self.mode == Mode::Fenced && self.verify_one_in > 0
    }
}

/// All namespaces, in the order in which a key is matched against them.
pub struct Namespaces(Vec<Namespace>);

impl Namespaces {
    pub fn new(config: &Config) -> Namespaces {
        let ordered = config.ordered_namespaces();
        let namespaces = ordered.iter().enumerate().map(|(index, namespace)| {
            let (label, pattern) = match &namespace.selector {
                Selector::Prefix(prefix) => (format!("{prefix}*"), None),
                Selector::Pattern(pattern) => (pattern.clone(), Some(pattern.clone())),
            };
            let sources = gating_sources(config, namespace, &ordered[..index]);
            // Another region's writes reach its own tier, not ours.
            let is_relayed =
                sources.iter().any(|&source| config.sources.get(source).is_some_and(|source| source.relay.is_some()));
            let start = namespace.selector.fixed_start();
            let allowance = if namespace.mode.is_bounded() { config.freshness.max_read_age() } else { Duration::ZERO };
            let holds_results = start == tags::RESULT_PREFIX && pattern.is_none();
            Namespace {
                holds_results,
                only_git_keys: namespace.only_git_keys,
                max_lag: config.freshness.max_lag,
                // A result is as quickly had from the database.
                has_tier: config.shared_tier.is_some()
                    && !holds_results
                    && !(namespace.mode == Mode::Strong && is_relayed),
                index,
                label,
                mode: namespace.mode,
                ttl: namespace.ttl,
                windows: Windows { fill: config.freshness.fill_window, settle: namespace.settle, allowance },
                max_value_bytes: namespace.max_value_bytes.min(config.sidecar.largest_value_bytes()),
                policy: namespace.policy,
                quota_bytes: namespace.quota_bytes,
                compression: namespace.compression,
                early_refresh: namespace.early_refresh,
                verify_one_in: namespace.verify_one_in,
                stale_while_revalidate: namespace.stale_while_revalidate,
                sources,
                fixed_start: start.to_owned(),
                pattern,
                absent_ttl: namespace.absent_ttl,
                bounded_when_stale: namespace.bounded_when_stale,
                critical: namespace.critical,
                origin: namespace.origin.clone(),
                checks: namespace.checks.clone(),
                git_recheck: config.git.as_ref().filter(|_| namespace.mode == Mode::Immutable).map(|git| git.recheck),
            }
        });
        Namespaces(namespaces.collect())
    }

    /// The namespace that the key belongs to.
    pub fn of(&self, key: &[u8]) -> &Namespace {
        let found = self.0.iter().find(|namespace| {
            // Most namespaces differ in the first bytes, and then this loop beats a call of `memcmp`.
            key.len() >= namespace.fixed_start.len()
                && namespace.fixed_start.bytes().zip(key).all(|(expected, &byte)| expected == byte)
                && namespace.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern.as_bytes(), untag(key).0))
                && namespace.only_git_keys.is_none_or(|form| form.matches(untag(key).0))
        });
        found.expect("the empty prefix is built in")
    }

    /// The namespaces that may have a key with this start.
    pub fn under(&self, start: &[u8]) -> impl Iterator<Item = &Namespace> {
        let takes_all = |namespace: &Namespace| {
            namespace.pattern.is_none()
                && namespace.only_git_keys.is_none()
                && start.starts_with(namespace.fixed_start.as_bytes())
        };
        let last = self.0.iter().position(takes_all).expect("the empty prefix is built in");
        self.0[..=last].iter().filter(move |namespace| overlap(&namespace.fixed_start, start))
    }

    pub fn all(&self) -> &[Namespace] {
        &self.0
    }
}

/// Whether a key can begin with both.
fn overlap(one: impl AsRef<[u8]>, other: impl AsRef<[u8]>) -> bool {
    one.as_ref().iter().zip(other.as_ref()).all(|(a, b)| a == b)
}

/// The sources with a rule that could reach a key of the namespace, or all if none has.
fn gating_sources(config: &Config, namespace: &config::Namespace, ahead: &[&config::Namespace]) -> Vec<usize> {
    let start = match namespace.selector.fixed_start() {
        tags::RESULT_PREFIX => tags::PREFIX,
        start => start,
    };
    let feeds = |rule_start: &str| {
        let taken = |other: &&config::Namespace| {
            let has_prefix = matches!(&other.selector, Selector::Prefix(prefix) if rule_start.starts_with(prefix));
            has_prefix && other.only_git_keys.is_none()
        };
        start.starts_with(rule_start) || (rule_start.starts_with(start) && !ahead.iter().any(taken))
    };
    let all = 0..config.sources.len().max(1);
    let feeding =
        |&source: &usize| config.rules.iter().any(|rule| rule.source == source && feeds(rule.template.fixed_start()));
    let sources: Vec<_> = all.clone().filter(feeding).collect();
    if sources.is_empty() { all.collect() } else { sources }
}
