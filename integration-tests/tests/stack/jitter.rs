//! Jitter, judged by each pod's own TTL, so that a slow machine cannot fail the test. `make bench BENCH=jitter` times
//! it.

use std::time::Instant;

use fenceline_integration_tests::{Stack, eventually, ttl_ms};

use super::*;

const WINDOW_MS: f64 = 3000.0;

#[test]
fn sixteen_sidecars_each_evict_at_their_own_slot() {
    let stack = Stack::shared();
    let mut example =
        example(&stack, "jitter", &format!("[sidecar]\nmemory = '64MiB'\n[freshness]\njitter = '{WINDOW_MS}ms'"));
    let (_invalidator, mut pods) = example.start::<16>();
    pods.iter_mut().for_each(|pod| pod.write_local(MAIN, "old"));
    let slot_of = |pod: &mut Pod| pod.status()["jitter_slot"].as_f64().unwrap() * WINDOW_MS;
    let mut slots = pods.each_mut().map(slot_of);

    let before_commit = Instant::now();
    example.sql(INSERT_MAIN);
    for (pod, slot_ms) in pods.iter_mut().zip(slots) {
        let left_ms = eventually("the pod has the invalidation", || match pod.get(MAIN) {
            response if response.status == 404 => Ok(0.0),
            response => ttl_ms(&response).map(|ms| ms as f64).filter(|&ms| ms <= WINDOW_MS).ok_or(response.status),
        });
        // The invalidation came between the commit and this answer, and the eviction is one slot later.
        let waited_ms = before_commit.elapsed().as_secs_f64() * 1000.0;
        assert!((left_ms..=left_ms + waited_ms + 1.0).contains(&slot_ms), "{left_ms} ms left of {slot_ms} ms");
    }
    pods.iter_mut().for_each(|pod| _ = pod.until_status(MAIN, 404));
    slots.sort_by(f64::total_cmp);
    // Sixteen uniform slots fall within a quarter of the window once in 80 million runs.
    assert!(slots[15] - slots[0] > WINDOW_MS / 4.0, "the slots are bunched: {slots:.0?}");
}
