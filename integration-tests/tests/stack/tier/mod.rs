//! The shared tier, on real Redis processes and real Kafka.

mod faults;
mod fills;
mod nodes;
mod strong;
mod unlinks;

use std::time::Duration;

use fenceline_integration_tests::{Node, Origin, RedisNode, RedisTier, Signal, Synthetic, eventually};

use super::*;

/// Two cores may be slow to answer, and that must not pass for an outage.
const PATIENT: &str = "timeout = '5s'\n";

/// A source whose changes the test writes, with an invalidator.
struct Site {
    source: Synthetic,
    invalidator: Node,
    name: String,
}

impl Site {
    /// `ref:` and `config` follow the tier's section.
    fn new(stack: &Stack, name: &str, tier: &str, reference: &str, config: &str) -> Site {
        // No rule of this source is verified, so its values last only as long as the bound.
        let config = format!("settle = '0s'\n{reference}\n{tier}\n{config}\n[freshness]\nmax_lag = '10m'");
        let mut source = Synthetic::new(stack, BINARY, name, "", &config);
        let invalidator = source.deployment.invalidator();
        source.beat(Duration::ZERO);
        Site { source, invalidator, name: name.to_owned() }
    }

    fn pod(&self) -> Pod {
        let mut pod = self.source.deployment.pod();
        pod.catch_up();
        pod
    }

    fn entry(&self, key: &str) -> String {
        format!("{}.bus:{{:{key}}}", self.name)
    }

    /// Commits a change of `ref:1/<name>`, and waits until these pods have applied it.
    fn change(&self, names: &[impl AsRef<str>], pods: &mut [Pod]) {
        names.iter().for_each(|name| self.source.write(0, name.as_ref()));
        pods.iter_mut().for_each(Pod::catch_up);
    }
}

/// Waits until exactly so many nodes have the entry or key.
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
