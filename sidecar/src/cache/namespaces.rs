use std::{cmp::Reverse, time::Duration};

use fenceline_schemas::config::{self, Compression, Config, Mode, Selector};
use wildmatch::WildMatch;

use super::{fence::Windows, store::Terms};

pub struct Namespace {
    pub index: usize,
    /// Its prefix or pattern, for metrics.
    pub label: String,
    pub mode: Mode,
    pub ttl: Option<Duration>,
    pub windows: Windows,
    pub max_value_bytes: usize,
    pub terms: Terms,
    pub compression: Compression,
    pub early_refresh: f64,
    pub stale_while_revalidate: bool,
    /// The sources that gate it. Never empty.
    pub sources: Vec<usize>,
    pub fixed_start: String,
    pattern: Option<WildMatch>,
}

/// Patterns in the order of the file, then prefixes from the longest to the empty one.
pub struct Namespaces(Vec<Namespace>);

impl Namespaces {
    pub fn new(config: &Config) -> Namespaces {
        let mut ordered: Vec<_> = config.namespaces.iter().collect();
        ordered.sort_by_key(|namespace| match &namespace.selector {
            Selector::Pattern(_) => None,
            Selector::Prefix(prefix) => Some(Reverse(prefix.len())),
        });
        let namespaces = ordered.iter().enumerate().map(|(index, namespace)| {
            let (label, pattern) = match &namespace.selector {
                Selector::Prefix(prefix) => (format!("{prefix}*"), None),
                Selector::Pattern(pattern) => (pattern.clone(), Some(WildMatch::new(pattern))),
            };
            Namespace {
                index,
                label,
                mode: namespace.mode,
                ttl: namespace.ttl,
                windows: Windows { fill: config.freshness.fill_window, settle: namespace.settle },
                max_value_bytes: namespace.max_value_bytes,
                terms: (namespace.policy, namespace.quota_bytes),
                compression: namespace.compression,
                early_refresh: namespace.early_refresh,
                stale_while_revalidate: namespace.stale_while_revalidate,
                sources: gating_sources(config, namespace, &ordered[..index]),
                fixed_start: namespace.selector.fixed_start().to_owned(),
                pattern,
            }
        });
        Namespaces(namespaces.collect())
    }

    pub fn of(&self, key: &[u8]) -> &Namespace {
        let found = self.0.iter().find(|namespace| {
            // Most differ at once, and then this beats a call of `memcmp`.
            key.len() >= namespace.fixed_start.len()
                && namespace.fixed_start.bytes().zip(key).all(|(own, &byte)| own == byte)
                && namespace.pattern.as_ref().is_none_or(|pattern| pattern.matches(&String::from_utf8_lossy(key)))
        });
        found.expect("the empty prefix is built in")
    }

    pub fn all(&self) -> &[Namespace] {
        &self.0
    }
}

/// The sources with a rule that could reach a key of the namespace, or all if none has.
fn gating_sources(config: &Config, namespace: &config::Namespace, ahead: &[&config::Namespace]) -> Vec<usize> {
    let start = namespace.selector.fixed_start();
    let feeds = |rule_start: &str| {
        let taken = |other: &&config::Namespace| matches!(&other.selector, Selector::Prefix(prefix) if rule_start.starts_with(prefix));
        start.starts_with(rule_start) || (rule_start.starts_with(start) && !ahead.iter().any(taken))
    };
    let all = 0..config.sources.len().max(1);
    let feeding =
        |&source: &usize| config.rules.iter().any(|rule| rule.source == source && feeds(rule.template.widest_prefix()));
    let sources: Vec<_> = all.clone().filter(feeding).collect();
    if sources.is_empty() { all.collect() } else { sources }
}
