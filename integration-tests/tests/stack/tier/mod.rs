//! The shared tier, on real Redis processes and real Kafka.

mod faults;
mod fills;
mod nodes;
mod strong;
mod unlinks;

use std::time::Duration;

use fenceline_integration_tests::{Node, Origin, RedisNode, RedisTier, Signal, SyntheticSource, eventually};

use super::*;

/// A busy machine may be slow to answer, which must not count as an outage.
const LONG_TIMEOUT: &str = "timeout = '5s'\n";

/// A synthetic source with an invalidator and a bus.
struct Cell {
    source: SyntheticSource,
    invalidator: Node,
    name: String,
}

impl Cell {
    /// `tier` is the `[shared_tier]` section, `ref_settings` is added to the namespace `ref:`, and `config` to the
    /// file.
    fn new(stack: &Stack, name: &str, tier: &str, ref_settings: &str, config: &str) -> Cell {
        // No rule of this source is verified, so its values last only as long as the bound.
        let config = format!("settle = '0s'\n{ref_settings}\n{tier}\n{config}\n[freshness]\nmax_lag = '10m'");
        let mut source = SyntheticSource::new(stack, BINARY, name, "", &config);
        let invalidator = source.deployment.invalidator();
        source.start_heartbeats(Duration::ZERO);
        Cell { source, invalidator, name: name.to_owned() }
    }

    fn pod(&self) -> Pod {
        let mut pod = self.source.deployment.pod();
        pod.catch_up();
        pod
    }

    /// The name in Redis of this key's entry.
    fn entry(&self, key: &str) -> String {
        format!("{}.bus:{{:{key}}}", self.name)
    }

    /// Commits a change of `ref:1/<name>`, and waits until these pods have applied it.
    fn change(&self, names: &[impl AsRef<str>], pods: &mut [Pod]) {
        names.iter().for_each(|name| self.source.write(0, name.as_ref()));
        pods.iter_mut().for_each(Pod::catch_up);
    }
}

/// Waits until exactly `count` nodes have the Redis key `name`.
#[track_caller]
fn until_held(nodes: &[RedisNode], name: &str, count: usize) {
    eventually(&format!("{count} nodes have {name}"), || {
        let holders = nodes.iter().filter(|node| !node.keys(name).is_empty()).count();
        (holders == count).then_some(()).ok_or(holders)
    });
}

fn tier_reads(pod: &Pod, outcome: &str) -> f64 {
    let label = format!("outcome=\"{outcome}");
    if pod.node.metrics().contains(&format!("tier_reads_total{{{label}")) {
        pod.node.metric("fenceline_sidecar_tier_reads_total", &label)
    } else {
        0.0
    }
}
