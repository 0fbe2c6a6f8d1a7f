//! The invalidator's peak memory while it drains an hour's backlog, and one transaction of a million
//! rows. The peer is the same process when idle. A sidecar is read throughout, and must fail closed.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::time::{Duration, Instant};

use fenceline_integration_tests::{Example, ExampleOptions, Node, Pod, Ports, Signal, Stack, SyntheticSource};
use fenceline_service::unix_ms;

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const LAST: &str = "ref:1/last";
const LIMIT: Duration = Duration::from_secs(600);
const MAX_LAG: Duration = Duration::from_secs(10);

fn main() {
    let stack = Stack::start("bench", Ports::any());
    let config = format!("[freshness]\nmax_lag = '{}s'", MAX_LAG.as_secs());
    hour(&stack, &config);
    transaction(&stack, &config);
}

/// Drains the backlog of an hour at 1,000 writes a second.
fn hour(stack: &Stack, config: &str) {
    let mut source = SyntheticSource::new(stack, BINARY, "hour", "max_heartbeat_gap = '2h'", config);
    source.start_heartbeats(Duration::ZERO);
    let (mut idle, [mut pod]) = source.deployment.start_all();
    pod.write_local(LAST, "old");
    let idle_bytes = idle.process.memory_bytes("VmHWM");
    source.stop_heartbeats();
    idle.process.stop(Signal::TERM);

    let changed = Instant::now();
    let names = (0..3_600_000).map(|n| format!("b{n}")).chain(["last".to_owned()]);
    source.topics.produce_all(&source.branch_topic, names.map(|name| SyntheticSource::insert(&name)));
    let start_ms = unix_ms() - 3_600_000;
    source.topics.produce_all(
        &source.heartbeat_topic,
        (0..3600).map(|second| ("{}", SyntheticSource::heartbeat(start_ms + second * 1000))),
    );
    pod.until_status(LAST, 503);
    source.start_heartbeats(Duration::ZERO);
    watch("an hour's backlog of 3,600,000 changes", &source.deployment.invalidator(), idle_bytes, &mut pod, changed);
}

fn transaction(stack: &Stack, config: &str) {
    let proof = format!("connect_url = '{}'\nmax_heartbeat_gap = '2h'", stack.connect.url);
    let mut example = Example::new(
        stack,
        BINARY,
        "million",
        ExampleOptions { config, proof: Some(&proof), ..ExampleOptions::default() },
    );
    let (invalidator, [mut pod]) = example.start();
    pod.write_local(LAST, "old");
    let idle_bytes = invalidator.process.memory_bytes("VmHWM");
    example.sql("insert into branch (repo_id, name, commit_id) select 1, case n when 1000000 then 'last' else 'b' || n end, 'new' from generate_series(1, 1000000) n");
    watch("one transaction of 1,000,000 rows", &invalidator, idle_bytes, &mut pod, Instant::now());
}

fn watch(what: &str, invalidator: &Node, idle_bytes: u64, pod: &mut Pod, changed: Instant) {
    let (start, mut refused) = (Instant::now(), 0);
    loop {
        let asked_after = changed.elapsed();
        match pod.get(LAST).status {
            200 => assert!(asked_after < MAX_LAG, "the old value was served {asked_after:?} after its change"),
            503 => refused += 1,
            _ => break,
        }
        assert!(start.elapsed() < LIMIT, "it never drained");
        std::thread::sleep(Duration::from_millis(100));
    }
    let peak_bytes = invalidator.process.memory_bytes("VmHWM");
    println!(
        "{what}: fresh again after {:.0?}, with {refused} reads answered STALE and none too old\n  \
         invalidator's peak: {} MiB, {:.1}x its idle size (limit 200 MiB)",
        start.elapsed(),
        peak_bytes >> 20,
        peak_bytes as f64 / idle_bytes as f64
    );
}
