//! The unit costs of docs/capacity.md: what an invalidation costs the bus, its broker and a sidecar, and how often a
//! sidecar's full tables cost a good value its life.

use std::time::Duration;

use fenceline_bus::{Clients, Publisher, new_publisher_id};
use fenceline_config::{Config, ParseContext};
use fenceline_core::replay::{Traffic, false_doubts, false_misses};
use fenceline_integration_tests::{Deployment, Pod, Ports, Stack, Topics, eventually, free_port};
use fenceline_invalidator::cores::TagBatch;
use fenceline_schemas::{Invalidation, Position, Record, Version};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const PODS: usize = 4;

fn main() {
    println!("{:<44} {:>9} {:>9} {:>9}", "percent", "64 MiB", "256 MiB", "1 GiB");
    let row = |name: String, share: &dyn Fn(usize) -> f64| {
        let [small, usual, large] = [64, 256, 1024].map(|mib| 100.0 * share(mib << 20));
        println!("{name:<44} {small:>9.2} {usual:>9.2} {large:>9.2}");
    };
    for (kind, traffic) in [("keys", Traffic::Keys), ("prefixes", Traffic::Prefixes)] {
        for count in [25_000, 50_000, 100_000, 200_000, 300_000, 600_000, 1_000_000, 3_000_000] {
            row(format!("stamps refused after {count} {kind}"), &|bytes| false_misses(bytes, traffic, count));
        }
        for per_s in [1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000] {
            row(format!("fills shortened at {per_s} {kind}/s"), &|bytes| false_doubts(bytes, traffic, per_s));
        }
    }

    let stack = Stack::start("bench", Ports::any());
    let text = format!(
        "[kafka]\nbrokers = '{}'\n[shared_tier]\nnodes = ['redis://127.0.0.1:{}']",
        stack.kafka.address,
        free_port()
    );
    let deployment = Deployment::new(BINARY, &text, None);
    let (_invalidator, mut pods) = deployment.start_all::<PODS>();
    let clients = Clients::new(&Config::parse(&text, ParseContext::EMPTY).unwrap().kafka).unwrap();
    let publisher = Publisher::new(&clients, new_publisher_id().unwrap()).unwrap();
    let position = |pod: &mut Pod| pod.status()["position"].as_str().unwrap().parse::<Position>().unwrap();
    let bus = position(&mut pods[0]).bus;
    println!(
        "at 100 records a second\n{:>10} {:>12} {:>22} {:>22}",
        "writes/s", "bytes each", "sidecar, % of a core", "broker, % of a core"
    );
    let cost = |pod: &Pod| {
        (stack.kafka.log_bytes("fenceline.bus"), pod.node.process.cpu_time(), stack.kafka.process().cpu_time())
    };
    // The first round warms the broker up.
    let rounds = [1, 1, 10, 100, 1000, 5000].map(|batch| ("key", batch, keys as fn(u32) -> Record));
    for (kind, batch, record_of) in rounds.into_iter().chain([("tag", 10, tags as _), ("tag", 100, tags as _)]) {
        let (before, mut count) = (cost(&pods[0]), 0);
        #[expect(clippy::disallowed_methods, reason = "a benchmark")]
        let seconds = {
            let start = std::time::Instant::now();
            for record in 1..=1000 {
                let mut batch = Record { bus, jitter_ms: 50, ..record_of(batch) };
                count += batch.invalidation_count();
                publisher.publish(&mut batch, false).unwrap();
                std::thread::sleep((Duration::from_millis(10) * record).saturating_sub(start.elapsed()));
            }
            start.elapsed().as_secs_f64()
        };
        let end = Topics::new(&stack.kafka.address).end_offsets("fenceline.bus")[0] as u64;
        eventually("the pods have it all", || {
            pods.iter_mut().all(|pod| position(pod).offset >= end).then_some(()).ok_or("")
        });
        let after = cost(&pods[0]);
        // As a percentage of the ten seconds that the round should take.
        let percent = |time: Duration| 10.0 * time.as_secs_f64();
        let bytes = (after.0 - before.0) as f64 / count as f64;
        println!(
            "{:>10} {bytes:>12.1} {:>22.1} {:>22.1}   ({kind}s, took {seconds:.1} s)",
            100 * batch,
            percent(after.1 - before.1),
            percent(after.2 - before.2)
        );
    }
}

fn keys(changes: u32) -> Record {
    let invalidation = |_| Invalidation::Changed {
        key: format!("ref:{}/feature/{:08x}", fastrand::u32(..10_000_000), fastrand::u32(..)).into(),
        version: Some(Version(fastrand::i64(..100_000))),
    };
    Record { invalidations: (0..changes).map(invalidation).collect(), ..Record::default() }
}

/// Changes of 80 tables, each with four tag columns.
fn tags(changes: u32) -> Record {
    let (mut batch, mut record) = (TagBatch::default(), Record::default());
    for prefix in (0..changes).map(|_| format!("fl:t:fenceline_shop:public.model_{}:", fastrand::u8(..80))) {
        let values =
            ["id", "shop_id", "category_id", "owner_id"].map(|name| format!("{name}={}", fastrand::u32(..10_000_000)));
        for end in values.iter().map(String::as_str).chain(["*"]) {
            batch.add(Invalidation::Changed { key: format!("{prefix}{end}").into(), version: None });
        }
    }
    batch.drain_into(&mut record);
    record
}
