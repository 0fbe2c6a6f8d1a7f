//! A value lives past `max_lag` only if it is proved. Each test gives its values a TTL of minutes or hours.

mod installations;
mod old_reads;
mod proved;
mod unproved;

use std::{
    fs,
    time::{Duration, Instant},
};

use fenceline_integration_tests::{RedisTier, Setup, SetupOptions, Signal, eventually, run};

use super::*;

const DEFAULT_BOUND: Duration = Duration::from_secs(30);
/// `max_lag` under `SHORT_LAG`.
const SHORT_BOUND: Duration = Duration::from_secs(8);
const RULE: &str = "[[rule]]\ntable = 'public.t'\nkey = 'k:{id}'\n";
const OPTIONS: SetupOptions<'_> = SetupOptions {
    schema: "create table t (id int primary key, v text); insert into t values (1, 'old'), (2, 'old')",
    connector: &[],
    source: "",
    config: RULE,
    topics: &["public.t"],
    mariadb: None,
    connect: None,
};

fn sleep_until(moment: Instant) {
    std::thread::sleep(moment.saturating_duration_since(Instant::now()));
}

/// Waits until `end`, and names the keys that the pod then still serves. A closed gate does not count as a miss.
fn served_at<'k>(end: Instant, pod: &mut Pod, keys: &[&'k str]) -> Vec<&'k str> {
    sleep_until(end);
    let mut redis = pod.redis();
    let is_served = |key: &&str| {
        eventually("the gate is open", || match redis.ask(&format!("FL.READ {key}")).as_str() {
            "[[]]" => Err("STALE"),
            reply => Ok(reply != "[nil]"),
        })
    };
    keys.iter().copied().filter(is_served).collect()
}

const NONE: [&str; 0] = [];

fn printed_status(pod: &Pod) -> String {
    run(&format!("{BINARY} status --socket {} || true", pod.socket.display()), "")
}

/// Another deployment, on the set-up's configuration as changed by `edit`.
fn variant(stack: &Stack, setup: &Setup, name: &str, edit: impl FnOnce(String) -> String) -> Deployment {
    let config = edit(fs::read_to_string(&setup.deployment.config).unwrap());
    Deployment::new(BINARY, &config, Some(stack.logs.join(name)))
}
