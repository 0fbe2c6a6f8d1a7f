//! Faults of Kafka and Connect that affect one source, and must leave the others working.

use std::time::Duration;

use fenceline_integration_tests::{
    Node, Proxy, SASL_PASSWORD, Setup, SetupOptions, Signal, SyntheticSource, eventually, run, throughout,
};
use fenceline_service::unix_ms;
use rdkafka::admin::{NewTopic, TopicReplication};

use super::*;

fn compacted(source: &SyntheticSource) {
    source.topics.delete(&source.branch_topic);
    let topic = NewTopic::new(&source.branch_topic, 1, TopicReplication::Fixed(1));
    source.topics.create_as(
        &topic.set("cleanup.policy", "compact").set("segment.ms", "100").set("min.cleanable.dirty.ratio", "0"),
    );
}

#[test]
fn record_that_compaction_removed_before_it_was_read_widens() {
    let stack = Stack::shared();
    let mut source = SyntheticSource::new(&stack, BINARY, "compacted", "max_heartbeat_gap = '1h'", "");
    compacted(&source);
    source.start_heartbeats(Duration::ZERO);
    let (mut invalidator, [mut pod]) = source.deployment.start_all();
    source.topics.produce(&source.branch_topic, 0, r#"{"id":2}"#, &SyntheticSource::insert("first").1);
    pod.catch_up();
    pod.write_local(MAIN, "old");
    invalidator.process.stop(Signal::TERM);
    // These records share one key, as the changes of one row do.
    source.write(0, "main");
    eventually("the record is compacted away", || {
        source.write(0, "renamed");
        std::thread::sleep(Duration::from_millis(300));
        Some(source.topics.record_offsets(&source.branch_topic)).filter(|offsets| !offsets.contains(&1)).ok_or(())
    });
    let invalidator = source.deployment.invalidator();
    pod.catch_up();
    pod.assert_miss(MAIN);
    assert!(invalidator.widenings("compacted") > 0.0);
    assert_eq!(invalidator.widenings(""), invalidator.widenings("compacted"));
}

#[test]
fn transaction_markers_do_not_widen_and_idle_partitions_are_not_committed() {
    let stack = Stack::shared();
    let mut source = SyntheticSource::new(&stack, BINARY, "markers", "max_heartbeat_gap = '1h'", "");
    source.topics.grow(&source.branch_topic, 40);
    source.start_heartbeats(Duration::ZERO);
    let (mut invalidator, [mut pod]) = source.deployment.start_all();
    let transact = |source: &SyntheticSource| {
        let record = |id: u32| (format!(r#"{{"id":{id}}}"#), SyntheticSource::insert("main").1);
        source
            .topics
            .produce_in_transactions(&source.branch_topic, (0..20).map(|id| vec![record(id), record(id + 100)]));
    };
    // Write a backlog, in which only the topic's cleanup policy tells a transaction marker from a lost record.
    invalidator.process.stop(Signal::TERM);
    transact(&source);
    std::thread::sleep(Duration::from_secs(2));
    let invalidator = source.deployment.invalidator();
    pod.catch_up();
    assert_eq!(invalidator.widenings(""), 0.0);

    source.topics.configure(&source.branch_topic, "cleanup.policy", "compact");
    eventually("the new policy is seen", || {
        Some(invalidator.widenings("profile_changed")).filter(|&count| count > 0.0).ok_or(())
    });
    assert_exact(&mut pod, MAIN, || transact(&source));
    assert_eq!(invalidator.widenings("compacted"), 0.0);

    std::thread::sleep(Duration::from_secs(2));
    let counts = || {
        ["commits_total", "heartbeats_total"]
            .map(|name| invalidator.metric(&format!("fenceline_invalidator_{name}"), ""))
    };
    let before = counts();
    (0..3).for_each(|_| pod.catch_up());
    let [commits, heartbeats] = [0, 1].map(|index| counts()[index] - before[index]);
    assert!(commits <= 2.0 * heartbeats + 2.0, "{commits} commits for {heartbeats} heartbeats");
}

#[test]
fn heartbeats_spread_over_partitions_and_replicas_widen_only_at_a_real_gap() {
    let stack = Stack::shared();
    let source = SyntheticSource::new(&stack, BINARY, "spread", "max_heartbeat_gap = '4s'", "");
    source.topics.grow(&source.heartbeat_topic, 4);
    let invalidators = [source.deployment.invalidator(), source.deployment.invalidator()];
    let mut pod = source.deployment.pod();
    // However slowly this thread runs, its heartbeats are dated at most a second apart.
    let last_ms = std::cell::Cell::new(unix_ms());
    let beat = |partition| {
        last_ms.set(unix_ms().min(last_ms.get() + 1000));
        source.topics.produce(&source.heartbeat_topic, partition, "{}", &SyntheticSource::heartbeat(last_ms.get()));
        std::thread::sleep(Duration::from_millis(200));
    };
    let total = |cause| invalidators.iter().map(|invalidator| invalidator.widenings(cause)).sum::<f64>();
    eventually("both replicas read heartbeats", || {
        (0..4).for_each(beat);
        let read = invalidators.each_ref().map(|node| node.metric("fenceline_invalidator_heartbeats_total", ""));
        if read.iter().all(|&count| count > 8.0) { Ok(()) } else { Err(read) }
    });
    let widenings = total("");
    // Each partition, and so each replica, goes without a heartbeat for longer than the gap.
    for partition in [0, 1, 2, 3] {
        throughout(Duration::from_millis(4500), || beat(partition));
        eventually("the watermark follows", || {
            beat(partition);
            Some(pod.status())
                .filter(|status| status["sources"][0]["lag_ms"].as_u64().is_some_and(|ms| ms < 4000))
                .ok_or(())
        });
    }
    assert_eq!(total(""), widenings);
    std::thread::sleep(Duration::from_millis(4500));
    last_ms.set(unix_ms());
    beat(0);
    eventually("the gap is widened", || Some(total("")).filter(|&count| count > widenings).ok_or(()));
}

/// Two sources in the first one's deployment. The first has the keys `ref:`, and the second `job:`.
fn two_sources(stack: &Stack, name: &str) -> [SyntheticSource; 2] {
    let second = format!(
        "[freshness]\nmax_lag = '8s'\n[[namespace]]\nprefix = 'job:'\nttl = '1h'\n\
         [[source]]\nname = 'b'\ntopic_prefix = '{name}_b'\nheartbeat_table = 'public.heartbeat'\nproof = 'heartbeat'\n\
         [[rule]]\nsource = 'b'\ntable = 'public.branch'\nkey = 'job:{{name}}'"
    );
    let mut sources = [
        SyntheticSource::new(stack, BINARY, name, "", &second),
        SyntheticSource::new(stack, BINARY, &format!("{name}_b"), "", ""),
    ];
    sources.iter_mut().for_each(|source| source.start_heartbeats(Duration::ZERO));
    sources
}

/// Starts two invalidators, which causes a rebalance, and checks that only the second source is stale.
fn assert_only_the_second_is_stale(first: &SyntheticSource, pod: &mut Pod, start: impl Fn() -> Node) -> [Node; 2] {
    let invalidators = [start(), start()];
    assert_eq!(pod.until_status("job:a", 503).json()["source"], "b");
    for _ in 0..3 {
        pod.write_local_all(&[MAIN, "ref:9/bystander"], "old");
        first.write(0, "main");
        pod.until_status(MAIN, 404);
        pod.assert_hit("ref:9/bystander", "old");
    }
    eventually("the first is fresh", || {
        Some(pod.status()).filter(|status| status["sources"][0]["state"] == "fresh").ok_or(())
    });
    invalidators
}

#[test]
fn denied_topic_takes_only_its_own_source_down() {
    let stack = Stack::shared();
    let [first, second] = two_sources(&stack, "denied");
    let grant = |grants: &[&str]| {
        let grants: String = grants.iter().map(|grant| format!(" 'invalidator {grant}'")).collect();
        run(
            &format!(
                "java -cp '.stack/jars/kafka/*' integration-tests/tests/stack/Acls.java {}{grants}",
                stack.kafka.address
            ),
            "",
        );
    };
    grant(&["topic denied. All", "group denied. All", "topic denied_b.public.heartbeat All"]);
    let properties = format!(
        "\n[kafka.properties]\nsecurity.protocol = 'sasl_ssl'\nssl.ca.location = {:?}\nsasl.mechanism = 'PLAIN'\n\
         sasl.username = 'invalidator'\nsasl.password = '{SASL_PASSWORD}'",
        stack.kafka.certificate
    );
    let config = std::fs::read_to_string(&first.deployment.config)
        .unwrap()
        .replace(&stack.kafka.address, &stack.kafka.secure_address);
    let secured = Deployment::new(BINARY, &(config + &properties), Some(stack.logs.join("denied_secured")));
    let mut pod = first.deployment.pod();
    let invalidators = assert_only_the_second_is_stale(&first, &mut pod, || secured.invalidator());
    assert!(
        invalidators[0].process.log().contains("denied_b.public.branch: TopicAuthorizationFailed"),
        "{}",
        invalidators[0].process.log()
    );
    grant(&["topic denied_b. All"]);
    pod.write_local("job:a", "old");
    second.write(0, "a");
    pod.until_status("job:a", 404);
}

#[test]
fn leaderless_partition_takes_only_its_own_source_down_and_check_wants_replicas() {
    let stack = Stack::exclusive();
    let [first, second] = two_sources(&stack, "leaderless");
    let mut broker = stack.add_broker(3);
    second.topics.delete(&second.branch_topic);
    second.topics.create_as(&NewTopic::new(&second.branch_topic, 2, TopicReplication::Variable(&[&[1], &[3]])));
    first.topics.create_as(&NewTopic::new("leaderless.bus", 1, TopicReplication::Variable(&[&[1, 3]])));
    let (mut invalidator, [mut pod]) = first.deployment.start_all();
    let found = problems(&first.deployment, None);
    for start in [
        "fail: bus: kafka-configs.sh --alter --topic leaderless.bus --add-config min.insync.replicas=2",
        "fail: topic: raise it to 3",
    ] {
        assert!(found.iter().any(|problem| problem.starts_with(start)), "{start} is not among {found:#?}");
    }

    broker.stop();
    invalidator.process.stop(Signal::TERM);
    let _invalidators = assert_only_the_second_is_stale(&first, &mut pod, || first.deployment.invalidator());
    broker.start();
    pod.write_local("job:a", "old");
    second.write(1, "a");
    pod.until_status("job:a", 404);
    broker.stop();
}

#[test]
fn slow_answers_of_connect_cost_lag_and_a_connectors_own_offsets_topic_is_followed() {
    let stack = Stack::shared();
    let link = Proxy::to(stack.connect.url.rsplit(':').next().unwrap().parse().unwrap());
    let source = format!("connect_url = 'http://127.0.0.1:{}'", link.port);
    let config = "[[rule]]\ntable = 'public.t'\nkey = 'k:{id}'";
    let options = SetupOptions {
        schema: "create table t (id int primary key)",
        source: &source,
        config,
        ..SetupOptions::default()
    };
    let setup = Setup::new(&stack, BINARY, "replayed_offsets", options);
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    // Longer than other requests may take.
    link.delay(1, Duration::from_millis(3500));
    (0..2).for_each(|_| pod.catch_up());
    assert_eq!(pod.status()["state"].as_str().map(|state| state == "stale"), Some(false));

    link.delay(1, Duration::ZERO);
    stack.connect.edit(
        "replayed_offsets",
        &[("offsets.storage.topic", Some("replayed_offsets.own")), ("producer.override.acks", Some("1"))],
    );
    setup.topics.end_offsets("replayed_offsets.own");
    eventually("acks=1 is seen", || invalidator.process.log().find("producer has acks=1").ok_or(()));
    pod.catch_up();
    let found = problems(&setup.deployment, None);
    assert!(found.len() == 1 && found[0].starts_with("fail: acks: set producer.override.acks=all"), "{found:#?}");
    link.cut(true);
    (0..2).for_each(|_| pod.catch_up());
}
