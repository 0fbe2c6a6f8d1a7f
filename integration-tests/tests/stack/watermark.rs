//! The watermark never passes a change that is not on the bus.

use std::{collections::HashSet, time::Duration};

use fenceline_bus::{Client, Logging};
use fenceline_integration_tests::{Example, ExampleOptions, Node, Signal, Stack, eventually, throughout};
use fenceline_schemas::{Invalidation, Version};
use fenceline_service::unix_ms;
use rdkafka::{
    admin::{NewTopic, TopicReplication},
    consumer::{BaseConsumer, Consumer},
};

use super::*;

fn watermark_ms(invalidator: &Node) -> i64 {
    (invalidator.metric("fenceline_invalidator_watermark_timestamp_seconds", "") * 1000.0) as i64
}

/// Checks that the watermark stays before the commit although heartbeat rows keep arriving.
fn assert_held(invalidator: &Node, committed_ms: i64, mut meanwhile: impl FnMut()) {
    let beats = || invalidator.metric("fenceline_invalidator_heartbeats_total", "");
    let before = beats();
    eventually("eight more heartbeat rows have come", || {
        meanwhile();
        assert!(watermark_ms(invalidator) <= committed_ms, "the watermark passed a change that is not on the bus");
        if beats() >= before + 8.0 { Ok(()) } else { Err(beats()) }
    });
}

#[test]
fn watermark_waits_while_a_change_is_stuck_in_connect() {
    let stack = Stack::exclusive();
    let mut example = Example::new(
        &stack,
        BINARY,
        "stuck",
        ExampleOptions { config: SHORT_LAG, tables: &[], ..ExampleOptions::default() },
    );
    let (invalidator, [mut pod]) = example.start();
    // Without its second replica the topic can be read but not written, and Connect retries for ever.
    let (mut follower, topic) = (stack.add_broker(2), example.topic("branch"));
    example
        .topics
        .create_as(&NewTopic::new(&topic, 1, TopicReplication::Variable(&[&[1, 2]])).set("min.insync.replicas", "2"));
    example.sql(INSERT_MAIN);
    pod.catch_up();
    follower.stop();
    pod.catch_up();
    pod.write_local(MAIN, "old");

    example.sql(UPDATE_MAIN);
    assert_held(&invalidator, unix_ms(), || {});
    assert_eq!(example.topics.end_offsets(&topic), [1], "the update was to be stuck");
    assert_eq!(pod.until_status(MAIN, 503).json()["reason"], "offset_behind");

    example.topics.configure(&topic, "min.insync.replicas", "1");
    pod.catch_up();
    pod.assert_miss(MAIN);
}

#[test]
fn watermark_waits_while_one_partition_is_unread() {
    let stack = Stack::shared();
    let mut example = example(&stack, "unread", SHORT_LAG);
    let (invalidator, [mut pod]) = example.start();
    let keys: Vec<_> = (1..=30).map(|n| format!("ref:1/b{n}")).collect();
    pod.write_local_all(&keys, "old");

    // A member of the group that takes its share of one topic and never commits.
    let settings = [
        ("group.id", "unread.bus.invalidator"),
        ("enable.auto.commit", "false"),
        ("partition.assignment.strategy", "roundrobin"),
    ];
    let idler: Client<BaseConsumer<Logging>> = example.topics.clients.create(Logging, &[], &settings).unwrap();
    idler.subscribe(&[&example.topic("branch")]).unwrap();
    let poll = || drop(idler.poll(Duration::ZERO));
    eventually("the idler holds a partition", || {
        poll();
        if idler.assignment().unwrap().count() > 0 { Ok(()) } else { Err(()) }
    });
    example
        .sql("insert into branch (repo_id, name, commit_id) select 1, 'b' || n, 'new' from generate_series(1, 30) n");
    assert_held(&invalidator, unix_ms(), poll);
    assert_eq!(pod.until_status(MAIN, 503).json()["reason"], "backlog");

    drop(idler);
    pod.catch_up();
    keys.iter().for_each(|key| pod.assert_miss(key));
}

#[test]
fn killing_one_of_two_invalidators_mid_stream_loses_nothing() {
    const ROWS: i64 = 12;
    let stack = Stack::shared();
    // The long linger makes sure that the victim dies holding changes that it has read and not published.
    let mut example = example(&stack, "replicas", "[invalidator]\nlinger = \"1s\"");
    let mut victim = example.deployment.invalidator();
    let (survivor, [mut pod]) = example.start();
    let share = |node: &Node| node.metric("fenceline_invalidator_assigned_partitions", "");
    eventually("both read", || if share(&victim) >= 3.0 && share(&survivor) >= 3.0 { Ok(()) } else { Err(()) });
    example.sql(&format!(
        "insert into branch (repo_id, name, commit_id) select 1, 'b' || n, 'a' from generate_series(1, {ROWS}) n"
    ));
    pod.catch_up();

    let mut bus = example.deployment.watch_bus();
    let mut version = 1;
    let mut write = |time| {
        throughout(time, || {
            example.sql("update branch set version = version + 1");
            version += 1;
        });
    };
    write(Duration::from_millis(2500));
    assert!(victim.metric("fenceline_invalidator_invalidations_total", "") > ROWS as f64);
    victim.process.stop(Signal::KILL);
    write(Duration::from_secs(2));
    pod.catch_up();

    let published: HashSet<_> = bus().into_iter().collect();
    assert!(
        !published.iter().any(|invalidation| matches!(invalidation, Invalidation::Prefix { .. })),
        "a hand-over needs no widening"
    );
    for (row, version) in (1..=ROWS).flat_map(|row| (2..=version).map(move |version| (row, version))) {
        let expected = Invalidation::Changed { key: format!("ref:1/b{row}").into(), version: Some(Version(version)) };
        assert!(published.contains(&expected), "row {row} at version {version} is not on the bus");
    }
}
