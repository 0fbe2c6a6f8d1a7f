//! An idle database, a commit that waits for a standby, and a replaced replication slot.

use std::time::Duration;

use fenceline_integration_tests::{Example, ExampleOptions, Pod, Stack, eventually, throughout};
use serde_json::Value::Null;

use super::*;

#[test]
fn idle_database_and_never_written_tables_stay_fresh() {
    let stack = Stack::shared();
    let mut example = Example::new(
        &stack,
        BINARY,
        "idle",
        ExampleOptions { config: SHORT_LAG, tables: &[], ..ExampleOptions::default() },
    );
    let (invalidator, [mut pod]) = example.start();
    pod.write_local_all(&[MAIN, "repo:1"], "old");
    throughout(Duration::from_secs(18), || pod.catch_up());
    [MAIN, "repo:1"].into_iter().for_each(|key| pod.assert_hit(key, "old"));
    assert_eq!(example.topics.cluster().describe_one(&example.topic("branch")).unwrap(), None);

    // The first write creates the topic, which must be found without a restart.
    example.sql(INSERT_MAIN);
    pod.catch_up();
    pod.assert_miss(MAIN);
    pod.assert_hit("repo:1", "old");
    assert_eq!(invalidator.widenings("no_committed_offset"), 2.0, "one for each of the table's rules");
}

#[test]
fn row_announced_while_its_commit_waits_for_a_standby_is_not_left_stale() {
    let stack = Stack::shared();
    let mut example =
        example(&stack, "waiting_commit", "[[namespace]]\nprefix = \"tag:\"\nttl = \"1h\"\nsettle = \"12s\"");
    let (_invalidator, [mut pod]) = example.start();
    example.sql("insert into tag (repo_id, name, commit_id) values (1, 'v1', 'old')");
    pod.catch_up();
    pod.write_local("tag:1/v1", "old");

    let mut writer = stack.postgres.connect("waiting_commit");
    let cancel = writer.cancel_token();
    let commit = std::thread::spawn(move || {
        writer.batch_execute("set synchronous_commit = on; update tag set commit_id = 'new'")
    });
    let lease = pod.lease("tag:1/v1");
    let mut read = || example.database.query_one("select commit_id from tag", &[]).unwrap().get::<_, String>(0);
    assert_eq!(read(), "old", "the invalidation must come before the commit is visible");
    assert_eq!(pod.put("tag:1/v1", "old", &[("Fenceline-Lease", &lease)]).status, 204);

    // Giving up on the standby makes the commit visible, and writes nothing more to the log.
    cancel.cancel_query(postgres::NoTls).unwrap();
    commit.join().unwrap().unwrap();
    assert_eq!(read(), "new");
    std::thread::sleep(Duration::from_secs(12));
    pod.assert_miss("tag:1/v1");
}

/// Skips an update by replacing the slot. `meanwhile` runs before the connector resumes.
fn replace_slot(name: &str, config: &str, max_gap: &str, cause: &str, meanwhile: impl FnOnce(&mut Pod)) {
    let stack = Stack::shared();
    let proof = format!("connect_url = \"{}\"\nmax_heartbeat_gap = \"{max_gap}\"", stack.connect.url);
    let mut example =
        Example::new(&stack, BINARY, name, ExampleOptions { config, proof: Some(&proof), ..ExampleOptions::default() });
    let (invalidator, [mut pod]) = example.start();
    example.sql(INSERT_MAIN);
    pod.catch_up();
    pod.write_local(MAIN, "old");
    let announced = example.topics.end_offsets(&example.topic("branch"));

    stack.connect.control(name, "stop");
    eventually("the slot is free", || example.wal_sender().map_or(Ok(()), Err));
    example.sql(UPDATE_MAIN);
    example.sql(&format!("select pg_drop_replication_slot('{name}')"));
    example.sql(&format!("select pg_create_logical_replication_slot('{name}', 'pgoutput')"));
    meanwhile(&mut pod);
    // Debezium refuses a slot that is ahead of its stored offset, until an operator resets that.
    eventually("the offsets are reset", || {
        stack.connect.request("DELETE", &format!("/connectors/{name}/offsets"), &Null)
    });
    stack.connect.control(name, "resume");

    pod.catch_up();
    pod.assert_miss(MAIN);
    assert_eq!(example.topics.end_offsets(&example.topic("branch")), announced, "the update was to be skipped");
    assert_eq!(invalidator.widenings(cause), 4.0, "one for the prefix of each rule");
}

#[test]
fn slot_replaced_during_an_outage_leaves_no_old_value() {
    replace_slot("slot_replaced", "[freshness]\nmax_lag = \"12s\"", "10s", "heartbeat_gap", |pod| {
        drop(pod.until_status(MAIN, 503))
    });
}

#[test]
fn slot_replaced_within_the_heartbeat_gap_leaves_no_old_value() {
    replace_slot("slot_replaced_quickly", "", "1h", "connector_restarted", |_| {});
}
