//! The last release beside today's code, on one bus and one Redis. `make compat` builds it from git history.

use std::{path::Path, process::Command};

use fenceline_integration_tests::{
    Deployment, Fleet, Node, Pod, RedisTier, Setup, SetupOptions, Signal, Stack, eventually, go_program, release,
    repository, ttl_ms,
};

const TODAY: &str = env!("CARGO_BIN_EXE_fenceline");
const SCHEMA: &str = "create table t (id int primary key, v int); insert into t values (7, 0), (8, 0)";
const RULE: &str = "[[rule]]\ntable = 'public.t'\nkey = 'k:{id}'\n";

/// One configuration under both binaries.
struct Mixed {
    /// The set-up, whose deployment runs today's binary.
    setup: Setup,
    released: Deployment,
}

impl Mixed {
    fn new(stack: &Stack, name: &str, config: &str) -> Mixed {
        let config = &format!("{RULE}{config}");
        let setup = Setup::new(
            stack,
            TODAY,
            name,
            SetupOptions { schema: SCHEMA, config, topics: &["public.t"], ..SetupOptions::default() },
        );
        Mixed { released: setup.released(), setup }
    }

    fn side(&self, is_today: bool) -> &Deployment {
        if is_today { &self.setup.deployment } else { &self.released }
    }

    fn invalidator(&self, is_today: bool) -> Node {
        let node = self.side(is_today).invalidator();
        // Only the release has this cause of widening.
        assert_eq!(node.metrics().contains("cause=\"blind\""), !is_today, "the two binaries are mixed up");
        node
    }

    /// A released sidecar and one of today's, both caught up.
    fn pods(&self) -> [Pod; 2] {
        let mut pods = [false, true].map(|is_today| self.side(is_today).pod());
        pods.iter_mut().for_each(Pod::catch_up);
        pods
    }

    /// Updates a row, and checks that each pod drops its key and keeps another row's.
    #[track_caller]
    fn assert_exact(&mut self, pods: &mut [Pod]) {
        pods.iter_mut().for_each(|pod| pod.cache_all(&["k:7", "k:8"], "old"));
        self.setup.sql("update t set v = v + 1 where id = 7");
        pods.iter_mut().for_each(Pod::catch_up);
        for pod in pods {
            pod.assert_miss("k:7");
            pod.assert_hit("k:8", "old");
        }
    }
}

#[test]
fn both_sidecars_follow_either_invalidator_and_share_entries_and_invalidations() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let config = format!("{}timeout = '5s'\n", tier.config);
    for (name, is_today) in [("under_released", false), ("under_today", true)] {
        let mut mixed = Mixed::new(&stack, name, &config);
        let _invalidator = mixed.invalidator(is_today);
        let mut pods = mixed.pods();
        mixed.assert_exact(&mut pods);
        for key in ["note:1", "note:2"] {
            pods.reverse();
            let [writer, reader] = &mut pods;
            writer.cache(key, "shared");
            eventually("the tier has it", || tier.nodes[0].keys(&format!("{name}.bus:{{:{key}}}")).pop().ok_or(()));
            reader.assert_hit(key, "shared");
            assert_eq!(writer.client.delete(key).unwrap().status, 204);
            reader.until_status(key, 404);
        }
        for pod in &pods {
            assert_eq!(pod.node.metric("fenceline_sidecar_resets_total", "unreadable_record"), 0.0);
        }
    }
}

#[test]
fn value_lives_past_the_bound_in_todays_sidecar_only_under_todays_invalidator_and_from_todays_fill() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let mixed = Mixed::new(&stack, "proved", &format!("{}timeout = '5s'\n", tier.config));
    let is_long = |pod: &mut Pod, key| ttl_ms(&pod.until_status(key, 200)) > Some(30_000);
    let mut invalidator = mixed.invalidator(false);
    let [mut released, mut today] = mixed.pods();
    today.cache("k:1", "old");
    assert!(!is_long(&mut today, "k:1"));

    invalidator.process.stop(Signal::TERM);
    let mut invalidator = mixed.invalidator(true);
    [&mut released, &mut today].into_iter().for_each(Pod::catch_up);
    today.cache("k:2", "old");
    released.cache("k:3", "old");
    eventually("the tier has both", || (tier.nodes[0].keys("proved.bus:{:k:[23]}").len() == 2).then_some(()).ok_or(()));
    assert_eq!(
        [is_long(&mut today, "k:2"), is_long(&mut released, "k:2"), is_long(&mut today, "k:3")],
        [true, true, false]
    );

    invalidator.process.stop(Signal::TERM);
    let _invalidator = mixed.invalidator(false);
    today.catch_up();
    today.assert_miss("k:2");
}

#[test]
fn both_serve_a_dependent_stamp_of_todays_until_a_dependency_changes() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let mut mixed = Mixed::new(&stack, "dependent", &format!("{}timeout = '5s'\n", tier.config));
    let _invalidator = mixed.invalidator(true);
    let [released, mut writer] = mixed.pods();
    let mut readers = [released, mixed.side(true).pod(), mixed.side(true).pod()];
    readers.iter_mut().for_each(Pod::catch_up);
    writer.cache("k:7", "old");
    let lease = writer.lease("page:1");
    writer.put("page:1", "old", &[("Fenceline-Lease", &lease), ("Fenceline-Depends", "k:7")]);
    eventually("the tier has it", || tier.nodes[0].keys("dependent.bus:{:page:1}").pop().ok_or(()));
    readers[..2].iter_mut().for_each(|pod| pod.assert_hit("page:1", "old"));
    mixed.setup.sql("update t set v = 1 where id = 7");
    for pod in readers.iter_mut().chain([&mut writer]) {
        pod.catch_up();
        pod.assert_miss("page:1");
    }
}

#[test]
fn invalidators_roll_forward_and_back_and_each_opens_the_checkpoints_of_the_other() {
    let stack = Stack::shared();
    let mut mixed = Mixed::new(&stack, "rolled", "");
    let mut running = mixed.invalidator(false);
    let mut pods = mixed.pods();
    let assert_resumed = |node: &Node| {
        for cause in ["no_committed_offset", "lost_offsets", "topic_recreated", "first_heartbeat"] {
            assert_eq!(node.widenings(cause), 0.0, "{cause}");
        }
    };
    for is_today in [true, false] {
        mixed.assert_exact(&mut pods);
        let next = mixed.invalidator(is_today);
        eventually("both have partitions", || {
            let shares = [&running, &next].map(|node| node.metric("fenceline_invalidator_assigned_partitions", ""));
            if shares.contains(&0.0) { Err(shares) } else { Ok(()) }
        });
        for _ in 0..3 {
            for pod in &mut pods {
                let lease = pod.lease("k:7");
                pod.put("k:7", "old", &[("Fenceline-Lease", &lease)]);
            }
            mixed.setup.sql("update t set v = v + 1 where id = 7");
            pods.iter_mut().for_each(Pod::catch_up);
            pods.iter_mut().for_each(|pod| pod.assert_miss("k:7"));
        }
        running.process.stop(Signal::TERM);
        running = next;
        pods.iter_mut().for_each(Pod::catch_up);
        mixed.assert_exact(&mut pods);
        assert_resumed(&running);
    }
    pods.iter_mut().for_each(|pod| assert_eq!(pod.node.metric("fenceline_sidecar_reads_total", "stale"), 0.0));
}

#[test]
fn each_opens_the_snapshot_of_the_other_and_serves_all_of_it_but_what_changed() {
    let (stack, dir) = (Stack::shared(), tempfile::tempdir().unwrap());
    let mut mixed = Mixed::new(&stack, "saved", "[freshness]\nmax_lag = '2m'");
    let _invalidator = mixed.invalidator(true);
    let warm_pod = |side: &Deployment, dir: &Path| side.pod_with(&[("FENCELINE_SNAPSHOT_DIR", dir.to_str().unwrap())]);
    let kept: Vec<_> = (0..50).flat_map(|n| [format!("k:8{n}"), format!("idx:{n:040}"), format!("note:{n}")]).collect();
    let mut pod = warm_pod(mixed.side(false), dir.path());
    pod.catch_up();
    pod.cache_all(&kept, "old");
    for is_today in [true, false] {
        pod.fill("k:7", "old");
        assert!(pod.node.process.stop(Signal::TERM).success());
        mixed.setup.sql("update t set v = v + 1 where id = 7");
        pod = warm_pod(mixed.side(is_today), dir.path());
        pod.catch_up();
        pod.assert_miss("k:7");
        kept.iter().for_each(|key| pod.assert_hit(key, "old"));
    }
}

#[test]
fn todays_client_works_with_a_released_sidecar() {
    assert_passes(&mut Command::new(go_program("own")), &Fleet::new(&release(), "[sidecar]\nfill_wait = '1m'"));
}

/// The release's own test of its Go client, which is refused today's map while another client has it open.
#[test]
fn released_client_works_with_todays_sidecar() {
    let (fleet, sources) = (Fleet::new(TODAY, "[sidecar]\nfill_wait = '1m'"), tempfile::tempdir().unwrap());
    let mut other = fleet.a.redis();
    assert!(other.ask("FL.MAP 1").contains("read through FL.GET"));
    assert_eq!(other.ask("FL.MAP 2"), "OK");
    let (release, tests) = (release(), "integration-tests/tests/clients/go");
    let commit = release.rsplit('/').next().unwrap();
    let unpack = format!("git archive {commit} clients/go {tests} | tar -x -C {}", sources.path().display());
    assert!(Command::new("sh").args(["-c", &unpack]).current_dir(repository("")).status().unwrap().success());
    assert_passes(
        Command::new("go").args(["run", "./own", "-map=false"]).current_dir(sources.path().join(tests)),
        &fleet,
    );
}

fn assert_passes(command: &mut Command, fleet: &Fleet) {
    let output = command.arg(fleet.a.resp_socket()).arg(fleet.b.resp_socket()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), "passed", "{output:?}");
}
