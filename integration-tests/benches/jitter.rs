//! How closely 16 sidecars keep to their jitter slots under load, with the default window of 50 ms.
//!
//! Polling 16 pods in turn takes longer than some slots, so each pod has a thread that polls it. The peer is the same
//! fleet with no jitter, whose spread comes from Kafka and the scheduler alone.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use fenceline_integration_tests::{Example, ExampleOptions, Pod, Ports, Stack, WAIT_LIMIT, percentile};

const ROUNDS: usize = 100;

fn main() {
    let stack = Stack::start("bench", Ports::any());
    println!("16 sidecars, {ROUNDS} changes beside 100 writes/s\n");
    println!("{:<14} {:>26} {:>26}", "ms", "first to last pod, p50", "behind its slot, p50 / p95");
    let [peer, ours] = [0, 50].map(|window_ms| run(&stack, window_ms));
    println!("\nWith jitter the evictions are spread over {:.1}x the time.", ours / peer);
}

/// Returns the median time from the first eviction to the last.
fn run(stack: &Stack, window_ms: u32) -> f64 {
    let name = format!("jitter{window_ms}");
    let config = &format!("[sidecar]\nmemory = '64MiB'\n[freshness]\njitter = '{window_ms}ms'");
    let mut example = Example::new(
        stack,
        env!("CARGO_BIN_EXE_fenceline"),
        &name,
        ExampleOptions { config, ..ExampleOptions::default() },
    );
    let (_invalidator, mut pods) = example.start::<16>();
    let keys: Vec<_> = (0..ROUNDS).map(|round| format!("ref:1/hot{round}")).collect();
    pods.iter_mut().for_each(|pod| pod.cache_all(&keys, "old"));
    let slots = pods.each_mut().map(|pod| pod.status()["jitter_slot"].as_f64().unwrap() * f64::from(window_ms));

    let (mut writer, is_done) = (stack.postgres.connect(&name), AtomicBool::new(false));
    let (mut spreads, mut delays) = (Vec::new(), Vec::new());
    thread::scope(|scope| {
        // Several batches in every window, which is what makes the delays of a FIFO queue converge.
        scope.spawn(|| {
            for n in (0..12_000).take_while(|_| !is_done.load(Relaxed)) {
                let insert = format!("insert into tag (repo_id, name, commit_id) values (1, 't{n}', 'a')");
                writer.batch_execute(&insert).unwrap();
                thread::sleep(Duration::from_millis(10));
            }
        });
        for (round, key) in keys.iter().enumerate() {
            let start = Instant::now();
            let times = thread::scope(|scope| {
                let pollers = pods.each_mut().map(|pod| scope.spawn(move || ms_until_gone(pod, key, start)));
                example.sql(&format!("insert into branch (repo_id, name, commit_id) values (1, 'hot{round}', 'new')"));
                pollers.map(|poller| poller.join().unwrap())
            });
            let least = |times: &[f64]| times.iter().copied().fold(f64::INFINITY, f64::min);
            spreads.push(times.iter().copied().fold(0.0, f64::max) - least(&times));
            let arrivals: Vec<_> = times.iter().zip(slots).map(|(time, slot)| time - slot).collect();
            delays.extend(arrivals.iter().map(|arrival| arrival - least(&arrivals)));
        }
        is_done.store(true, Relaxed);
    });
    let (spread, [p50, p95]) = (percentile(&mut spreads, 0.5), [0.5, 0.95].map(|share| percentile(&mut delays, share)));
    println!("{:<14} {spread:>26.1} {:>26}", format!("jitter {window_ms} ms"), format!("{p50:.1} / {p95:.1}"));
    spread
}

fn ms_until_gone(pod: &mut Pod, key: &str, start: Instant) -> f64 {
    while pod.get(key).status != 404 {
        assert!(start.elapsed() < WAIT_LIMIT, "{key} is still served");
        thread::sleep(Duration::from_millis(2));
    }
    start.elapsed().as_secs_f64() * 1000.0
}
