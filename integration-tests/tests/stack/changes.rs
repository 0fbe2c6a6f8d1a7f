//! Every kind of row change invalidates its keys.

use fenceline_integration_tests::{Example, ExampleOptions, Pod, Stack};

use super::*;

/// A cached key is dropped by the statement, a fill that read before it is refused, and nothing else is touched.
fn assert_invalidates(example: &mut Example, pods: &mut [Pod; 2], sql: &str, keys: &[(&str, Option<&str>)]) {
    let mut leases = Vec::new();
    for pod in pods.iter_mut() {
        for (key, _) in keys {
            leases.push(pod.lease(key));
            pod.write_local(key, "old");
        }
    }
    example.sql(sql);
    let mut leases = leases.iter();
    for pod in pods.iter_mut() {
        for (key, version_read) in keys {
            pod.until_status(key, 404);
            let mut headers = vec![("Fenceline-Lease", leases.next().unwrap().as_str())];
            headers.extend(version_read.map(|version| ("Fenceline-Version", version)));
            let late = pod.put(key, "old", &headers);
            assert_eq!((late.status, late.json()["code"].as_str()), (409, Some("FENCED")), "{key} after {sql}");
            assert!(
                ["invalidated", "old_version"].contains(&late.json()["reason"].as_str().unwrap()),
                "{}",
                late.text()
            );
            pod.assert_miss(key);
        }
        pod.assert_hit("ref:1/bystander", "kept");
        pod.assert_hit("tag:1/bystander", "kept");
    }
}

fn write_in_every_way(name: &str, table: &str, prefix: &str, versioned: bool, settings: ExampleOptions<'_>) {
    let stack = Stack::shared();
    let mut example = Example::new(&stack, BINARY, name, settings);
    let (_invalidator, mut pods) = example.start::<2>();
    pods.iter_mut().for_each(|pod| pod.write_local_all(&["ref:1/bystander", "tag:1/bystander"], "kept"));
    let (main, trunk) = (format!("{prefix}1/main"), format!("{prefix}1/trunk"));
    let bump = if versioned { ", version = version + 1" } else { "" };
    let read = |version| versioned.then_some(version);
    let insert = |name| format!("insert into {table} (repo_id, name, commit_id) values (1, '{name}', 'a')");
    let mut step = |sql: &str, keys: &[(&str, Option<&str>)]| assert_invalidates(&mut example, &mut pods, sql, keys);

    step(&insert("main"), &[(&main, None)]);
    step(&format!("update {table} set commit_id = 'b'{bump}"), &[(&main, read("1"))]);
    step(&format!("update {table} set name = 'trunk'{bump}"), &[(&main, read("2")), (&trunk, None)]);
    step(&format!("delete from {table}"), &[(&trunk, read("3"))]);
    // The new row starts again at version 1, below that of the former row.
    step(&insert("trunk"), &[(&trunk, read("3"))]);
}

#[test]
fn every_kind_of_write_invalidates_both_pods_with_a_version_column() {
    write_in_every_way("versioned", "branch", "ref:", true, ExampleOptions::default());
}

#[test]
fn every_kind_of_write_invalidates_both_pods_without_a_version_column() {
    write_in_every_way("unversioned", "tag", "tag:", false, ExampleOptions::default());
}

#[test]
fn json_with_schemas_and_the_heartbeat_proof_do_the_same() {
    let connector = &[("key.converter.schemas.enable", "true"), ("value.converter.schemas.enable", "true")];
    write_in_every_way(
        "with_schemas",
        "branch",
        "ref:",
        true,
        ExampleOptions { connector, proof: Some("proof = \"heartbeat\""), ..ExampleOptions::default() },
    );
}

#[test]
fn truncate_and_undecodable_record_widen_and_reading_goes_on() {
    let stack = Stack::shared();
    let mut example = example(&stack, "widening", "");
    let (invalidator, [mut pod]) = example.start();
    pod.write_local_all(&[MAIN, "tag:1/v1"], "old");
    example.sql("truncate branch");
    pod.until_status(MAIN, 404);

    pod.write_local(MAIN, "old");
    example.topics.produce(&example.topic("branch"), 0, "{}", b"\xff not a change");
    pod.until_status(MAIN, 404);
    pod.catch_up();
    pod.assert_hit("tag:1/v1", "old");
    let widenings = (invalidator.widenings("truncate") >= 1.0, invalidator.widenings("undecodable"));
    assert_eq!(widenings, (true, 2.0), "one for each of the table's rules");
}
