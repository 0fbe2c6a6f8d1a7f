use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use fenceline_integration_tests::{PATIENCE, Pod, Stack};

use super::*;

const WINDOW_MS: f64 = 50.0;
const ROUNDS: usize = 21;

/// How long after the first pod each pod was seen to miss.
fn eviction_times_ms(pods: &mut [Pod], key: &str) -> Vec<f64> {
    let start = Instant::now();
    let mut times = vec![f64::NAN; pods.len()];
    while times.iter().any(|time| time.is_nan()) {
        assert!(start.elapsed() < PATIENCE, "{key} was not evicted everywhere");
        for (pod, time) in pods.iter_mut().zip(&mut times).filter(|(_, time)| time.is_nan()) {
            if pod.get(key).status == 404 {
                *time = start.elapsed().as_secs_f64() * 1000.0;
            }
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    let first = times.iter().copied().fold(f64::INFINITY, f64::min);
    times.iter().map(|time| time - first).collect()
}

#[test]
fn sixteen_sidecars_spread_their_evictions_over_the_window_under_load() {
    let stack = Stack::exclusive();
    let mut scene = scene(&stack, "jitter", "[sidecar]\nmemory = \"64MiB\"");
    let (_invalidator, mut pods) = scene.start::<16>();
    let keys: Vec<_> = (0..ROUNDS).map(|round| format!("ref:1/hot{round}")).collect();
    pods.iter_mut().for_each(|pod| pod.cache_all(&keys, "old"));

    let (mut writer, done) = (stack.postgres.connect("jitter"), AtomicBool::new(false));
    let rounds: Vec<Vec<f64>> = std::thread::scope(|scope| {
        // Several batches in every window, which is what makes the delays of a FIFO queue converge.
        scope.spawn(|| {
            for n in (0..12_000).take_while(|_| !done.load(Relaxed)) {
                writer
                    .batch_execute(&format!("insert into tag (repo_id, name, commit_id) values (1, 't{n}', 'a')"))
                    .unwrap();
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        let rounds = keys.iter().enumerate().map(|(round, key)| {
            scene.sql(&format!("insert into branch (repo_id, name, commit_id) values (1, 'hot{round}', 'new')"));
            eviction_times_ms(&mut pods, key)
        });
        let rounds = rounds.collect();
        done.store(true, Relaxed);
        rounds
    });

    let median = |pod: usize| {
        let mut times: Vec<_> = rounds.iter().map(|round| round[pod]).collect();
        times.sort_by(f64::total_cmp);
        times[ROUNDS / 2]
    };
    let slots: Vec<_> = pods.iter_mut().map(|pod| pod.status()["jitter_slot"].as_f64().unwrap() * WINDOW_MS).collect();
    let first_slot = slots.iter().copied().fold(f64::INFINITY, f64::min);
    let mut times: Vec<_> = (0..pods.len()).map(median).collect();
    for (time, slot) in times.iter().zip(&slots) {
        assert!(
            (time - (slot - first_slot)).abs() < 15.0,
            "evictions at {times:.0?} do not follow the slots {slots:.0?}"
        );
    }
    times.sort_by(f64::total_cmp);
    println!("median eviction times in ms: {times:.0?}");
    // Sixteen uniform slots fall within 20 ms of each other once in 100,000 runs.
    assert!(times[15] - times[0] > 20.0, "the evictions are bunched: {times:.0?}");
}
