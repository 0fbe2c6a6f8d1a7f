//! Warm restarts from a snapshot.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use fenceline_integration_tests::{Reply, Signal, Zipf, eventually, fill_resp};

use super::*;

const FILE: &str = "cache.snapshot";

fn warm_pod(deployment: &Deployment, dir: &Path, interval: &str) -> Pod {
    deployment.pod_with(&[("FENCELINE_SNAPSHOT_DIR", dir.to_str().unwrap()), ("FENCELINE_SNAPSHOT_INTERVAL", interval)])
}

fn stop(mut pod: Pod) {
    assert!(pod.node.process.stop(Signal::TERM).success());
}

/// Polls the keys until all miss. None may hit on the way.
#[track_caller]
fn assert_never_hit(pod: &mut Pod, keys: &[&str]) {
    eventually("the gate opens", || {
        let statuses: Vec<_> = keys.iter().map(|key| pod.get(key).status).collect();
        assert!(!statuses.contains(&200), "{keys:?} gave {statuses:?}");
        statuses.iter().all(|&status| status == 404).then_some(()).ok_or(statuses)
    });
}

/// A deployment with no source.
fn bare(stack: &Stack, name: &str) -> Deployment {
    let config = format!(
        "[kafka]\nbrokers = '{}'\nbus = '{name}.bus'\n[[namespace]]\nprefix = 'ref:'\nttl = '1h'\n\
         [[namespace]]\nprefix = 'cold:'\nmode = 'unbounded'",
        stack.kafka.address
    );
    Deployment::new(BINARY, &config, Some(stack.logs.join(name)))
}

#[test]
fn change_or_purge_while_the_sidecar_was_down_is_not_served_and_the_rest_is() {
    let (stack, dir) = (Stack::shared(), tempfile::tempdir().unwrap());
    let mut example = example(&stack, "warm", "[freshness]\njitter = '2s'");
    example.sql(INSERT_MAIN);
    let (_invalidator, [mut other]) = example.start();
    let mut pod = warm_pod(&example.deployment, dir.path(), "5m");
    pod.catch_up();
    pod.cache_all(
        &[
            MAIN,
            "ref:9/bystander",
            "idx:purged/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391",
            "idx:kept/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391",
        ],
        "old",
    );
    stop(pod);
    assert_eq!(fs::metadata(dir.path().join(FILE)).unwrap().permissions().mode() & 0o777, 0o600);
    // Watermarks that are still fresh lie between the snapshot and the change.
    other.catch_up();
    example.sql(UPDATE_MAIN);
    assert_eq!(other.client.delete("idx:purged/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391").unwrap().status, 204);
    other.catch_up();

    let mut pod = warm_pod(&example.deployment, dir.path(), "5m");
    assert_never_hit(&mut pod, &[MAIN, "idx:purged/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391"]);
    for key in ["ref:9/bystander", "idx:kept/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391"] {
        pod.assert_hit(key, "old");
    }
}

#[test]
fn kill_during_a_snapshot_leaves_the_one_before_and_no_change_is_missed() {
    let (stack, dir) = (Stack::shared(), tempfile::tempdir().unwrap());
    let mut example = example(&stack, "torn", "");
    example.sql(INSERT_MAIN);
    let (_invalidator, [mut other]) = example.start();
    let mut pod = warm_pod(&example.deployment, dir.path(), "50ms");
    pod.catch_up();
    pod.cache_all(&[MAIN, "ref:9/bystander"], "old");
    fill_resp(&pod.resp_socket(), 20_000, |n| format!("idx:{n:040}"), 500);
    let written = |pod: &Pod| pod.node.metric("fenceline_sidecar_snapshots_total", "written");
    let before = written(&pod);
    eventually("a snapshot has it all", || (written(&pod) >= before + 2.0).then_some(()).ok_or("not yet"));
    eventually("it is caught writing", || {
        pod.node.process.pause();
        let is_writing = fs::metadata(dir.path().join("cache.snapshot.tmp")).is_ok_and(|file| file.len() > 0);
        pod.node.process.signal(if is_writing { Signal::KILL } else { Signal::CONT });
        is_writing.then_some(()).ok_or("between snapshots")
    });
    drop(pod);
    assert!(dir.path().join("cache.snapshot.tmp").exists());
    example.sql(UPDATE_MAIN);
    other.catch_up();

    let mut pod = warm_pod(&example.deployment, dir.path(), "5m");
    assert_never_hit(&mut pod, &[MAIN]);
    pod.assert_hit("ref:9/bystander", "old");
    stop(pod);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[test]
fn hit_ratio_right_after_a_clean_restart_is_near_what_it_was() {
    let (stack, dir) = (Stack::shared(), tempfile::tempdir().unwrap());
    let deployment = bare(&stack, "ratio");
    let _invalidator = deployment.invalidator();
    let mut zipf = Zipf::new(50_000, 1.0);
    // Keys of `cold:` have their built-in TTL.
    let mut hit_ratio = |pod: &mut Pod, reads: usize| {
        let mut redis = pod.redis();
        let hits = (0..reads).filter(|_| {
            let key = format!("cold:{}", zipf.sample());
            let lease = redis.call(&["FL.GET", &key]).field("lease");
            lease == "nil" || redis.call(&["FL.SET", &key, "value", "LEASE", &lease]) == Reply::Nil
        });
        hits.count() as f64 / reads as f64
    };
    let mut pod = warm_pod(&deployment, dir.path(), "5m");
    pod.catch_up();
    let cold = hit_ratio(&mut pod, 2000);
    hit_ratio(&mut pod, 40_000);
    let before = hit_ratio(&mut pod, 2000);
    stop(pod);
    let mut pod = warm_pod(&deployment, dir.path(), "5m");
    pod.until_status("ref:none", 404);
    let after = hit_ratio(&mut pod, 2000);
    println!("hit ratio: cold {cold:.3}, before {before:.3}, after {after:.3}");
    assert!(after >= 0.8 * before && cold < 0.8 * before, "{cold} {before} {after}");
}

#[test]
fn torn_corrupt_or_foreign_file_or_a_bus_that_has_moved_on_costs_only_warmth() {
    let (stack, dir) = (Stack::shared(), tempfile::tempdir().unwrap());
    let (home, foreign) = (bare(&stack, "own"), bare(&stack, "foreign"));
    let _invalidators = [home.invalidator(), foreign.invalidator()];
    let mut pod = warm_pod(&home, dir.path(), "5m");
    pod.catch_up();
    pod.write_local(MAIN, "old");
    pod.cache(PACK_INDEX, "old");
    stop(pod);
    let good = fs::read(dir.path().join(FILE)).unwrap();
    let start_from = |deployment: &Deployment, file: &[u8]| {
        fs::write(dir.path().join(FILE), file).unwrap();
        warm_pod(deployment, dir.path(), "5m")
    };
    let assert_cold = |mut pod: Pod| {
        assert_never_hit(&mut pod, &[MAIN, PACK_INDEX]);
        pod.fill(MAIN, "new");
    };
    let changed =
        |at: usize| good.iter().enumerate().map(|(place, byte)| byte ^ u8::from(place == at)).collect::<Vec<_>>();
    for file in [&good[..good.len() - 2], &changed(good.len() - 1), &changed(20), b"", b"REDIS0011"] {
        assert_cold(start_from(&home, file));
    }
    assert_cold(start_from(&foreign, &good));
    assert_eq!(start_from(&home, &good).until_status(MAIN, 200).text(), "old");
    home.pod().catch_up();
    fenceline_integration_tests::Topics::new(&stack.kafka.address).expire("own.bus");
    assert_cold(start_from(&home, &good));
}

#[test]
fn disk_that_takes_no_more_costs_the_new_snapshot_and_keeps_the_old() {
    let (stack, dir) = (Stack::shared(), tempfile::tempdir().unwrap());
    let deployment = bare(&stack, "full");
    let _invalidator = deployment.invalidator();
    let mut pod = warm_pod(&deployment, dir.path(), "50ms");
    pod.catch_up();
    pod.write_local(MAIN, "old");
    let count = |pod: &Pod, outcome| pod.node.metric("fenceline_sidecar_snapshots_total", outcome);
    let before = count(&pod, "written");
    eventually("it is saved", || (count(&pod, "written") >= before + 2.0).then_some(()).ok_or("not yet"));
    pod.node.process.limit_file_size(1 << 20);
    fill_resp(&pod.resp_socket(), 20, |n| format!("idx:{n:040}"), 1 << 20);
    eventually("a snapshot fails", || (count(&pod, "failed") > 0.0).then_some(()).ok_or("none has"));
    pod.assert_hit(MAIN, "old");
    stop(pod);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    assert_eq!(warm_pod(&deployment, dir.path(), "5m").until_status(MAIN, 200).text(), "old");
}
