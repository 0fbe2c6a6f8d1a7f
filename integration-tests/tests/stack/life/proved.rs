//! A covered key that nothing changes keeps its TTL.

use super::*;

#[test]
fn covered_key_hits_after_ten_times_max_lag_in_the_pod_the_tier_a_snapshot_and_a_relayed_region() {
    let (stack, tier, dir) = (Stack::shared(), RedisTier::plain(1), tempfile::tempdir().unwrap());
    // Enough rules that the coverage is sent in several pieces.
    let more: String = (0..700).map(|n| RULE.replace("k:", &format!("kind{n}:"))).collect();
    let mut setup =
        Setup::new(&stack, BINARY, "lasting", SetupOptions { config: &format!("{RULE}{more}{SHORT_LAG}"), ..OPTIONS });
    let with_tier = variant(&stack, &setup, "lasting_tier", |text| format!("{text}\n{}timeout = '5s'", tier.config));
    let region = variant(&stack, &setup, "lasting_region", |_| {
        format!(
            "[kafka]\nbrokers = '{0}'\nbus = 'lasting.region'\n[[namespace]]\nprefix = ''\nttl = '1h'\n\
             [[source]]\nname = 'lasting'\ntopic_prefix = 'lasting'\nrelay_brokers = '{0}'\nrelay_bus = 'lasting.bus'\n\
             {RULE}{SHORT_LAG}",
            stack.kafka.address
        )
    });
    let _invalidators = [&setup.deployment, &region].map(Deployment::invalidator);
    let warm_pod =
        |setup: &Setup| setup.deployment.pod_with(&[("FENCELINE_SNAPSHOT_DIR", dir.path().to_str().unwrap())]);
    let (mut warm, mut filler, mut reader, mut relayed) =
        (warm_pod(&setup), with_tier.pod(), with_tier.pod(), region.pod());
    for pod in [&mut reader, &mut warm, &mut filler, &mut relayed] {
        pod.catch_up();
        eventually("it has the coverage", || (pod.status()["coverage"]["lasting"] == 701).then_some(()).ok_or(()));
    }
    let keys = ["k:1", "k:2", "k:01"];
    for pod in [&mut warm, &mut filler, &mut relayed] {
        pod.cache_all(&keys[..2], "old");
        pod.fill("k:01", "old");
    }
    let end = Instant::now() + 10 * SHORT_BOUND;
    assert_eq!(served_at(end, &mut warm, &keys), ["k:1", "k:2"]);

    assert!(warm.node.process.stop(Signal::TERM).success());
    let mut warm = warm_pod(&setup);
    warm.until_status("k:1", 200);
    let mut pods = [warm, filler, reader, relayed];
    assert_eq!(pods.each_mut().map(|pod| served_at(end, pod, &keys)), [["k:1", "k:2"]; 4]);
    assert_eq!(pods[2].node.metric("fenceline_sidecar_tier_reads_total", "outcome=\"hit"), 2.0);

    setup.sql("update t set v = 'new' where id = 1");
    pods.iter_mut().for_each(Pod::catch_up);
    assert_eq!(pods.each_mut().map(|pod| served_at(end, pod, &keys)), [["k:2"]; 4]);
}

#[test]
fn bus_is_made_with_replicas_where_there_are_brokers_for_them() {
    let stack = Stack::exclusive();
    let mut brokers = [4, 5].map(|id| stack.add_broker(id));
    let topics = fenceline_integration_tests::Topics::new(&stack.kafka.address);
    eventually("they have joined", || topics.cluster().brokers("any").ok().filter(|&count| count == 3).ok_or(()));
    let config = format!("[kafka]\nbrokers = '{}'\nbus = 'replicated.bus'", stack.kafka.address);
    drop(Deployment::new(BINARY, &config, None).start_all::<1>());
    let bus = topics.cluster().describe_one("replicated.bus").unwrap().unwrap();
    assert_eq!((bus.replicas, topics.setting("replicated.bus", "min.insync.replicas").as_str()), (3, "2"));
    topics.delete("replicated.bus");
    brokers.iter_mut().for_each(|broker| broker.stop());
    eventually("they have left", || topics.cluster().brokers("any").ok().filter(|&count| count == 1).ok_or(()));
}

#[test]
fn bus_that_may_lose_records_proves_nothing_at_home_or_in_a_relayed_region() {
    let stack = Stack::shared();
    let setup = Setup::new(&stack, BINARY, "lossy", OPTIONS);
    let region = variant(&stack, &setup, "lossy_region", |_| {
        let brokers = &stack.kafka.address;
        format!(
            "[kafka]\nbrokers = '{brokers}'\nbus = 'lossy.region'\n\
             [[source]]\nname = 'lossy'\nrelay_brokers = '{brokers}'\nrelay_bus = 'lossy.bus'"
        )
    });
    let ((invalidator, []), (relay, [mut pod])) = (setup.deployment.start_all(), region.start_all());
    let mut until_rules = |count: Value| {
        eventually("the coverage follows", || (pod.status()["coverage"]["lossy"] == count).then_some(()).ok_or(()));
    };
    until_rules(1.into());
    setup.topics.configure("lossy.region", "unclean.leader.election.enable", "true");
    until_rules(Value::Null);
    assert!(relay.process.log().contains("unclean.leader.election.enable=false"));
    invalidator.until_rule_is("k:{id}", "verified");
    setup.topics.configure("lossy.bus", "unclean.leader.election.enable", "true");
    invalidator.until_rule_is("k:{id}", "unverified");
}
