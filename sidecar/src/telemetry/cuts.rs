//! Records the values whose life was cut shorter than their TTL: a count and a few example keys for each reason.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fenceline_core::{Cut, CutReason, Moment, Namespace};
use fenceline_schemas::database::untag;
use parking_lot::Mutex;
use serde::Serialize;

use crate::telemetry::metrics::Metrics;

const MAX_EXAMPLES: usize = 3;
/// Once there are enough examples, one is replaced no more often than this.
const EXAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// A reason that has cut nothing short for this long is no longer shown.
const SHOWN_FOR: Duration = Duration::from_secs(3600);

/// The values of one namespace that are cut short for one reason.
#[derive(Clone, Serialize)]
pub struct CutShort {
    pub namespace: String,
    /// What every key of the namespace begins with.
    #[serde(skip)]
    pub fixed_start: String,
    pub reason: &'static str,
    /// The cause clears by itself, some time after a key's last change.
    pub passing: bool,
    /// How many values were cut short since the sidecar started.
    pub fills: u64,
    pub cause: &'static str,
    pub cure: &'static str,
    /// The newest first.
    pub examples: Vec<Example>,
}

#[derive(Clone, Serialize)]
pub struct Example {
    pub key: String,
    /// Set if the cause is this dependency, which is not covered.
    pub dependency: Option<String>,
    pub rule: Option<String>,
}

pub struct Cuts {
    metrics: Arc<Metrics>,
    /// By reason and namespace, each with the time of its newest example.
    seen: Mutex<BTreeMap<(CutReason, usize), (CutShort, Moment)>>,
}

impl Cuts {
    pub fn new(metrics: Arc<Metrics>) -> Cuts {
        Cuts { metrics, seen: Mutex::default() }
    }

    pub fn note(&self, key: &[u8], namespace: &Namespace, cut: &Cut, now: Moment) {
        let (reason, seen) = (cut.reason, &mut *self.seen.lock());
        self.metrics.count_cut(namespace, reason);
        // A result's key is a hash, which tells nobody anything. `fenceline queries` speaks of results.
        if namespace.holds_results {
            return;
        }
        let (known, noted_at) = seen.entry((reason, namespace.index)).or_insert_with(|| {
            let cut_short = CutShort {
                namespace: namespace.label.clone(),
                fixed_start: namespace.fixed_start.clone(),
                reason: reason.name(),
                passing: reason.is_transient(),
                fills: 0,
                cause: reason.cause(),
                cure: reason.cure(),
                examples: Vec::new(),
            };
            (cut_short, now)
        });
        known.fills += 1;
        if known.examples.len() < MAX_EXAMPLES || now >= *noted_at + EXAMPLE_INTERVAL {
            let text = |key: &[u8]| String::from_utf8_lossy(untag(key).0).into_owned();
            let (dependency, rule) = (cut.dependency.as_deref().map(text), cut.rule.as_deref().map(str::to_owned));
            let example = Example { key: text(key), dependency, rule };
            known.examples.retain(|other| other.key != example.key);
            known.examples.truncate(MAX_EXAMPLES - 1);
            known.examples.insert(0, example);
            *noted_at = now;
        }
    }

    /// The reasons seen within `SHOWN_FOR`. Those that need an operator's action come first.
    pub fn recent(&self, now: Moment) -> Vec<CutShort> {
        let seen = self.seen.lock();
        seen.values().rev().filter(|(_, at)| *at + SHOWN_FOR > now).map(|(known, _)| known.clone()).collect()
    }
}
