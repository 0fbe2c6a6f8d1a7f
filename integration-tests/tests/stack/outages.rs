//! When a part of the pipeline stops, reads get STALE within the bound, and then recover.

use std::time::{Duration, Instant};

use fenceline_integration_tests::{Example, Pod, Signal, Stack, eventually, signal, throughout};

use super::*;

const UNTOUCHED: &str = "ref:1/untouched";

fn warm(example: &mut Example, pod: &mut Pod) {
    example.sql(INSERT_MAIN);
    pod.catch_up();
    pod.cache_all(&[MAIN, UNTOUCHED, PACK_INDEX], "old");
}

/// Changes the row while the pipeline is broken, and checks that reads are STALE within `max_lag`.
fn assert_fails_closed(example: &mut Example, pod: &mut Pod, max_lag: Duration, reason: &str) {
    example.sql(UPDATE_MAIN);
    let committed = Instant::now();
    eventually("reads are refused", || {
        let asked_after = committed.elapsed();
        let response = pod.get(MAIN);
        assert_eq!(pod.get(PACK_INDEX).text(), "old");
        assert!(response.status == 503 || asked_after < max_lag, "{} after {asked_after:?}", response.status);
        assert_ne!(response.status, 404, "the change came through, so the pipeline is not broken");
        if response.status == 503 { Ok(()) } else { Err(response.status) }
    });
    let stale = pod.get(UNTOUCHED);
    assert_eq!((stale.json()["code"].as_str(), stale.json()["reason"].as_str()), (Some("STALE"), Some(reason)));
    assert!(stale.json()["lag_ms"].as_u64().unwrap() >= max_lag.as_millis() as u64);
    assert_eq!((stale.header("Retry-After"), stale.header("Fenceline-Origin")), (Some("1"), Some("go")));
    assert_eq!(pod.node.metric("fenceline_sidecar_stale", ""), 1.0);
}

/// Runs `mend` while reading. Every read must be STALE, until one misses.
fn assert_recovers(pod: &mut Pod, mend: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(mend);
        eventually("the pod recovers", || {
            assert_eq!(pod.get(PACK_INDEX).text(), "old");
            let response = pod.get(MAIN);
            assert_ne!(response.status, 200, "the old value was served");
            if response.status == 404 { Ok(()) } else { Err(response.text()) }
        });
    });
    pod.catch_up();
    pod.cache(MAIN, "new");
}

#[test]
fn killed_connect_gives_stale_within_the_default_30_seconds() {
    let stack = &mut *Stack::exclusive();
    let mut example = example(stack, "connect_killed", "");
    let (_invalidator, [mut pod]) = example.start();
    warm(&mut example, &mut pod);
    stack.connect.kill();
    assert_fails_closed(&mut example, &mut pod, Duration::from_secs(30), "connect_unreachable");
    assert_recovers(&mut pod, || stack.connect.start());
}

#[test]
fn frozen_wal_sender_gives_stale_while_debezium_beats_on() {
    let stack = Stack::shared();
    let mut example = example(&stack, "wal_frozen", SHORT_LAG);
    let (_invalidator, [mut pod]) = example.start();
    warm(&mut example, &mut pod);
    let sender = example.wal_sender().unwrap();
    signal(sender, Signal::STOP);
    assert_fails_closed(&mut example, &mut pod, Duration::from_secs(8), "no_heartbeat");

    let debezium_beats = || example.topics.end_offsets("__debezium-heartbeat.wal_frozen")[0];
    let before = debezium_beats();
    eventually("Debezium's own heartbeats go on", || if debezium_beats() >= before + 2 { Ok(()) } else { Err(before) });
    assert_eq!(pod.get(MAIN).status, 503);
    assert_recovers(&mut pod, || signal(sender, Signal::CONT));
}

#[test]
fn stopped_kafka_gives_stale_and_queues_explicit_invalidations() {
    let stack = &mut *Stack::exclusive();
    let mut example = example(stack, "kafka_stopped", SHORT_LAG);
    let (_invalidator, [mut pod, mut other]) = example.start();
    warm(&mut example, &mut pod);
    other.cache("idx:leaked/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391", "secret");
    stack.kafka.stop();
    assert_fails_closed(&mut example, &mut pod, Duration::from_secs(8), "bus_unreachable");

    assert_eq!(pod.client.delete("idx:leaked/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391").unwrap().status, 202);
    other.assert_hit("idx:leaked/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391", "secret");
    assert_recovers(&mut pod, || stack.kafka.start());
    other.until_status("idx:leaked/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391", 404);
}

#[test]
fn killed_invalidators_give_stale_and_recovery_keeps_what_did_not_change() {
    let stack = Stack::shared();
    let mut example = example(&stack, "invalidators_killed", SHORT_LAG);
    let second = example.deployment.invalidator();
    let (first, [mut pod]) = example.start();
    warm(&mut example, &mut pod);
    drop((first, second));
    assert_fails_closed(&mut example, &mut pod, Duration::from_secs(8), "invalidator_silent");
    let mut restarted = None;
    assert_recovers(&mut pod, || restarted = Some(example.deployment.invalidator()));
    pod.assert_hit(UNTOUCHED, "old");
}

#[test]
fn paused_sidecar_serves_no_old_value_on_its_first_read() {
    let stack = Stack::shared();
    let mut example = example(&stack, "sidecar_paused", SHORT_LAG);
    let (_invalidator, [mut pod, mut awake]) = example.start();
    warm(&mut example, &mut pod);
    pod.node.process.signal(Signal::STOP);
    example.sql(UPDATE_MAIN);
    std::thread::sleep(Duration::from_secs(8));
    awake.catch_up();

    // The request is already waiting in the socket when the sidecar wakes.
    let pid = pod.node.process.id();
    let first = std::thread::scope(|scope| {
        let read = scope.spawn(|| pod.get(MAIN));
        throughout(Duration::from_millis(200), || assert!(!read.is_finished()));
        signal(pid, Signal::CONT);
        read.join().unwrap()
    });
    assert!([503, 404].contains(&first.status), "{} {}", first.status, first.text());
    assert_recovers(&mut pod, || {});
    pod.assert_hit(UNTOUCHED, "old");
}
