//! Records a second for each second of processor time, with all of a process's threads counted.
//!
//! The invalidator drains a topic filled with copies of a captured update, each with a key of its own.
//! The peer is a bare consumer with the same settings, which discards the same records. Then a sidecar
//! drains a bus of invalidations, with a tenth of their keys cached.

use std::{env, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use fenceline_bus::{Client, Clients, Logging, Publisher};
use fenceline_config::{Config, ParseContext};
use fenceline_integration_tests::{
    Node, Ports, Process, SchemaRegistry, Signal, Stack, SyntheticSource, Topics, eventually, repository,
};
use fenceline_schemas::{Invalidation, Position, PublisherId, Record, Version};
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const EVENTS: usize = 1_000_000;
const ROUNDS: usize = 3;
const INVALIDATIONS: usize = 5_000_000;

fn main() {
    if let [_, role, brokers, topic] = env::args().collect::<Vec<_>>().as_slice()
        && role == "discard"
    {
        return discard(brokers, topic);
    }
    let stack = Stack::start("bench", Ports::any());
    let registry = SchemaRegistry::start(None);
    for (id, schema) in serde_json::from_str::<Value>(&capture("avro-schemas.json")).unwrap().as_object().unwrap() {
        registry.insert(id.parse().unwrap(), &schema.as_str().map_or_else(|| schema.to_string(), str::to_owned));
    }
    println!(
        "{EVENTS} events, per core, best of {ROUNDS}\n\n{:<20} {:>6} {:>14} {:>14} {:>7}",
        "", "bytes", "invalidator/s", "bare/s", "ratio"
    );
    for format in ["json", "json-schema", "avro"] {
        invalidator(&stack, &registry, format);
    }
    sidecar(&stack);
}

fn capture(name: &str) -> String {
    std::fs::read_to_string(repository("integration-tests/captures").join(name)).unwrap()
}

/// The key and the value of the scenario's first update, of the branch `main`.
fn captured_update(format: &str) -> [Vec<u8>; 2] {
    let capture = capture(&format!("postgres-{format}.jsonl"));
    let mut records = capture.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let record =
        records.by_ref().filter(|record| record["topic"].as_str().unwrap().ends_with(".branch")).nth(1).unwrap();
    ["key", "value"].map(|side| {
        record[side]
            .as_str()
            .map_or_else(|| STANDARD.decode(record[format!("{side}_base64")].as_str().unwrap()).unwrap(), Vec::from)
    })
}

fn invalidator(stack: &Stack, registry: &SchemaRegistry, format: &str) {
    let name = format.replace('-', "_");
    let source = SyntheticSource::new(stack, BINARY, &name, &format!("schema_registry = '{}'", registry.url), "");
    // Each round reads the topic under its own consumer group, which must commit its starting offset first.
    let start = |round: usize| {
        let mut command = source.deployment.command("invalidator");
        command.env("FENCELINE_INVALIDATOR_GROUP", format!("{name}-{round}"));
        source.deployment.start("invalidator", command)
    };
    for mut node in (0..ROUNDS).map(start) {
        eventually("it is assigned", || node.process.log().find("assigned").ok_or(()));
        node.process.stop(Signal::TERM);
    }

    let [key, value] = captured_update(format);
    let places: Vec<_> = (0..value.len()).filter(|&at| value[at..].starts_with(b"main")).collect();
    let records = (0..EVENTS).map(|n| {
        let (mut value, name) =
            (value.clone(), [0, 5, 10, 15].map(|shift| b"abcdefghijklmnopqrstuvwxyz012345"[n >> shift & 31]));
        places.iter().for_each(|&at| value[at..at + 4].copy_from_slice(&name));
        (&key, value)
    });
    source.topics.produce_all(&source.branch_topic, records);

    let (mut ours, mut bare) = (0.0_f64, 0.0_f64);
    for round in 0..ROUNDS {
        let mut peer = Process::command(env::current_exe().unwrap());
        peer.args(["discard", &stack.kafka.address, &source.branch_topic]);
        let peer = Process::start(peer, &stack.logs.join(format!("{name}-peer-{round}.log")));
        eventually("the peer is done", || peer.log().find("done").ok_or(()));
        bare = bare.max(EVENTS as f64 / peer.cpu_time().as_secs_f64());
        drop(peer);

        let node = start(round);
        ours = ours
            .max(EVENTS as f64 / cpu_until(&node, "fenceline_invalidator_invalidations_total", EVENTS).as_secs_f64());
        assert_eq!(node.widenings(""), 0.0, "every event must give its exact key");
    }
    println!("{format:<20} {:>6} {ours:>14.0} {bare:>14.0} {:>7.2}", value.len(), ours / bare);
    source.topics.delete(&source.branch_topic);
}

fn cpu_until(node: &Node, metric: &str, count: usize) -> Duration {
    eventually("all is read", || {
        std::thread::sleep(Duration::from_millis(200));
        Some(node.metric(metric, "")).filter(|&done| done >= count as f64).ok_or(())
    });
    node.process.cpu_time()
}

fn discard(brokers: &str, topic: &str) {
    let settings = [
        ("group.id", "peer"),
        ("enable.auto.commit", "false"),
        ("queued.max.messages.kbytes", "8192"),
        ("queued.min.messages", "20000"),
        ("fetch.max.bytes", "4194304"),
        ("fetch.queue.backoff.ms", "1"),
    ];
    let consumer: Client<BaseConsumer<Logging>> = Topics::new(brokers).clients.create(Logging, &[], &settings).unwrap();
    let mut assignment = TopicPartitionList::new();
    assignment.add_partition_offset(topic, 0, Offset::Beginning).unwrap();
    consumer.assign(&assignment).unwrap();
    consumer.iter().take(EVENTS).for_each(|record| drop(record.unwrap()));
    println!("done");
    // Stay alive while the parent reads this process's processor time.
    std::thread::sleep(Duration::from_secs(60));
}

fn sidecar(stack: &Stack) {
    let mut source = SyntheticSource::new(stack, BINARY, "ingest", "", "");
    source.start_heartbeats(Duration::ZERO);
    let (_invalidator, [mut pod]) = source.deployment.start_all();
    let key = |n: usize| format!("ref:{}/branch-{}", n % 1000, n % 1_000_000 / 1000);
    pod.write_local_all(
        &(0..100_000).map(|n| key(n * 10)).collect::<Vec<_>>(),
        "0123456789012345678901234567890123456789",
    );
    let bus = pod.status()["position"].as_str().unwrap().parse::<Position>().unwrap().bus;

    pod.node.process.signal(Signal::STOP);
    let config = Config::load(&source.deployment.config, ParseContext::EMPTY).unwrap();
    let publisher = Publisher::new(&Clients::new(&config.kafka).unwrap(), PublisherId(1)).unwrap();
    for start in (0..INVALIDATIONS).step_by(5000) {
        let invalidations = (start..start + 5000)
            .map(|n| Invalidation::Changed { key: key(n).into(), version: Some(Version(n as i64)) });
        publisher
            .publish(
                &mut Record { bus, jitter_ms: 50, invalidations: invalidations.collect(), ..Record::default() },
                false,
            )
            .unwrap();
    }
    let before = pod.node.process.cpu_time();
    pod.node.process.signal(Signal::CONT);
    let used = cpu_until(&pod.node, "fenceline_sidecar_invalidations_total", INVALIDATIONS) - before;
    println!("\nA sidecar ingests {:.0} invalidations/s per core", INVALIDATIONS as f64 / used.as_secs_f64());
}
