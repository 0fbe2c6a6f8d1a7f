//! CDC topics that are expired, recreated, grown, compressed or far behind.

use std::time::Duration;

use fenceline_integration_tests::{Node, Signal, SyntheticSource, eventually};
use fenceline_service::unix_ms;

use super::*;

fn running(stack: &Stack, name: &str) -> (SyntheticSource, Node, Pod) {
    let mut source = SyntheticSource::new(stack, BINARY, name, "", "");
    source.start_heartbeats(Duration::ZERO);
    let (invalidator, [mut pod]) = source.deployment.start_all();
    (0..3).for_each(|_| source.write(0, "early"));
    pod.catch_up();
    pod.write_local(MAIN, "old");
    (source, invalidator, pod)
}

#[test]
fn offsets_lost_to_retention_widen() {
    let stack = Stack::shared();
    let (source, mut invalidator, mut pod) = running(&stack, "retention");
    assert!(invalidator.process.stop(Signal::TERM).success());
    source.write(0, "main");
    source.topics.expire(&source.branch_topic);
    let invalidator = source.deployment.invalidator();
    pod.catch_up();
    pod.assert_miss(MAIN);
    assert_eq!(invalidator.widenings("lost_offsets"), 1.0);
    assert_exact(&mut pod, MAIN, || source.write(0, "main"));
}

#[test]
fn topic_recreated_past_the_old_offset_widens() {
    let stack = Stack::shared();
    let (source, mut invalidator, mut pod) = running(&stack, "topic_recreated");
    invalidator.process.signal(Signal::STOP);
    source.topics.delete(&source.branch_topic);
    source.topics.create(&source.branch_topic, 1);
    for name in ["main", "a", "b", "c", "d"] {
        source.write(0, name);
    }
    invalidator.process.signal(Signal::CONT);
    pod.catch_up();
    pod.assert_miss(MAIN);
    assert_exact(&mut pod, MAIN, || source.write(0, "main"));
}

#[test]
fn topic_deleted_with_unread_changes_widens() {
    let stack = Stack::shared();
    let (source, invalidator, mut pod) = running(&stack, "topic_deleted");
    source.topics.delete(&source.branch_topic);
    pod.until_status(MAIN, 404);
    pod.catch_up();
    assert_eq!(invalidator.widenings("topic_deleted"), 1.0);
}

#[test]
fn partition_that_appears_later_holds_the_watermark_until_it_is_read() {
    let stack = Stack::shared();
    let (source, _invalidator, mut pod) = running(&stack, "grown");
    source.topics.grow(&source.branch_topic, 2);
    source.write(1, "main");
    pod.catch_up();
    pod.assert_miss(MAIN);
    assert_exact(&mut pod, MAIN, || source.write(1, "main"));
}

#[test]
fn broker_may_use_any_compression() {
    let stack = Stack::shared();
    let (source, _invalidator, mut pod) = running(&stack, "compressed");
    for codec in ["gzip", "snappy", "lz4", "zstd"] {
        source.topics.configure(&source.branch_topic, "compression.type", codec);
        assert_exact(&mut pod, &format!("ref:1/{codec}"), || source.write(0, codec));
    }
}

#[test]
fn hour_old_backlog_keeps_the_gate_closed_until_it_has_drained() {
    const HOUR: Duration = Duration::from_secs(3600);
    let stack = Stack::shared();
    // A gap between heartbeats would widen, and hide a lost change.
    let mut source =
        SyntheticSource::new(&stack, BINARY, "backlog", "max_heartbeat_gap = '2h'", "[freshness]\nmax_lag = '4s'");
    source.start_heartbeats(Duration::ZERO);
    let (mut invalidator, [mut pod]) = source.deployment.start_all();
    pod.write_local_all(&[MAIN, "ref:9/bystander"], "old");
    source.stop_heartbeats();
    invalidator.process.stop(Signal::TERM);
    let names = (0..50_000).map(|n| format!("b{n}")).chain(["main".to_owned()]);
    source.topics.produce_all(&source.branch_topic, names.map(|name| SyntheticSource::insert(&name)));
    let start_ms = unix_ms() - HOUR.as_millis() as i64;
    source.topics.produce_all(
        &source.heartbeat_topic,
        (0..3600).map(|second| ("{}", SyntheticSource::heartbeat(start_ms + second * 1000))),
    );
    pod.until_status(MAIN, 503);

    source.start_heartbeats(Duration::ZERO);
    let _invalidator = source.deployment.invalidator();
    let first = eventually("the gate opens", || Some(pod.get(MAIN).status).filter(|&status| status != 503).ok_or(()));
    assert_eq!(first, 404);
    pod.until_status("ref:9/bystander", 200);
}

#[test]
fn invalidator_stops_in_time_with_its_broker_gone() {
    let stack = &mut *Stack::exclusive();
    let (mut source, mut invalidator, mut pod) = running(stack, "abandoned");
    source.stop_heartbeats();
    stack.kafka.stop();
    let stopped = [&mut invalidator.process, &mut pod.node.process].map(|process| process.stop(Signal::TERM).success());
    stack.kafka.start();
    assert_eq!(stopped, [true, true]);
}
