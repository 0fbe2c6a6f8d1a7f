//! The bus topic: its creation, lost and unreadable records, and replay.

use fenceline_integration_tests::{Deployment, Node, Pod, Signal, Stack, Topics, eventually};
use fenceline_schemas::{BusId, Record};

use super::*;

/// An invalidator with no source, and a pod that has a key cached.
fn bare_bus(stack: &Stack, name: &str) -> (Deployment, Topics, Node, Pod) {
    let config = format!(
        "[kafka]\nbrokers = \"{}\"\nbus = \"{name}\"\n[[namespace]]\nprefix = \"ref:\"\nttl = \"1h\"",
        stack.kafka.address
    );
    let deployment = Deployment::new(BINARY, &config, Some(stack.logs.join(name)));
    let (invalidator, mut pod) = (deployment.invalidator(), deployment.pod());
    pod.write_local(MAIN, "old");
    (deployment, Topics::new(&stack.kafka.address), invalidator, pod)
}

/// Checks that the pod dropped its entries, refuses the earlier lease, and caches again.
fn assert_starts_over(pod: &mut Pod, lease: &str, cause: &str) {
    pod.until_status(MAIN, 404);
    assert_eq!(pod.put("ref:1/leased", "old", &[("Fenceline-Lease", lease), ("Fenceline-Version", "9")]).status, 409);
    assert!(pod.node.metric("fenceline_sidecar_resets_total", cause) >= 1.0);
    pod.catch_up();
    pod.write_local(MAIN, "new");
}

/// The stack's broker refuses most settings for a topic of this name.
#[test]
fn bus_is_made_on_a_managed_kafka_that_keeps_its_settings_to_itself() {
    let stack = Stack::shared();
    let (_deployment, topics, _invalidator, _pod) = bare_bus(&stack, "serverless");
    let settings =
        ["message.timestamp.type", "retention.ms", "segment.ms"].map(|name| topics.setting("serverless", name));
    assert_eq!(settings, ["LogAppendTime", "3600000", "604800000"]);
}

#[test]
fn unreadable_record_drops_everything_and_voids_leases() {
    let stack = Stack::shared();
    let (_deployment, topics, _invalidator, mut pod) = bare_bus(&stack, "unreadable");
    let lease = pod.lease("ref:1/leased");
    topics.produce("unreadable", 0, "", b"\x04 from a later release");
    assert_starts_over(&mut pod, &lease, "unreadable_record");
}

#[test]
fn records_lost_to_retention_drop_everything() {
    let stack = Stack::shared();
    let (_deployment, topics, _invalidator, mut pod) = bare_bus(&stack, "expired");
    let lease = pod.lease("ref:1/leased");
    pod.node.process.signal(Signal::STOP);
    // More than the one fetch that the paused sidecar may have under way.
    let paused_at = topics.end_offsets("expired")[0];
    eventually("the bus moves on", || if topics.end_offsets("expired")[0] > paused_at + 2 { Ok(()) } else { Err(()) });
    topics.expire("expired");
    pod.node.process.signal(Signal::CONT);
    assert_starts_over(&mut pod, &lease, "gap");
}

#[test]
fn bus_recreated_past_the_old_offset_drops_everything_and_voids_positions() {
    let stack = Stack::shared();
    let (deployment, topics, invalidator, mut pod) = bare_bus(&stack, "recreated");
    let lease = pod.lease("ref:1/leased");
    let deleted = pod.client.delete("ref:1/other").unwrap();
    pod.node.process.signal(Signal::STOP);
    drop(invalidator);
    let old_end = topics.end_offsets("recreated")[0];
    topics.delete("recreated");
    topics.create("recreated", 1);
    let bus = BusId::from(topics.cluster().describe_one("recreated").unwrap().unwrap().id);
    (0..old_end + 5).for_each(|_| topics.produce("recreated", 0, "", &Record { bus, ..Record::default() }.encode()));
    let _invalidator = deployment.invalidator();
    pod.node.process.signal(Signal::CONT);

    assert_starts_over(&mut pod, &lease, "gap");
    let after_old_position =
        pod.client.get(MAIN, &[("Fenceline-After", deleted.header("Fenceline-Position").unwrap())]);
    assert_eq!(after_old_position.unwrap().status, 404);
}

#[test]
fn deleted_bus_is_created_again() {
    let stack = Stack::shared();
    let (_deployment, topics, _invalidator, mut pod) = bare_bus(&stack, "deleted");
    let lease = pod.lease("ref:1/leased");
    topics.delete("deleted");
    assert_starts_over(&mut pod, &lease, "gap");
    assert_eq!(topics.end_offsets("deleted").len(), 1);
}

#[test]
fn new_sidecar_knows_the_invalidations_of_the_last_fill_window() {
    let stack = Stack::shared();
    let (deployment, _topics, _invalidator, mut pod) = bare_bus(&stack, "replayed");
    assert_eq!(pod.client.delete(MAIN).unwrap().status, 204);
    let mut late = deployment.pod();
    late.catch_up();
    assert_eq!(late.put(MAIN, "old", &[("Fenceline-Version", "1")]).status, 409);
    assert_eq!(late.put("ref:1/other", "kept", &[("Fenceline-Version", "1")]).status, 204);
}
