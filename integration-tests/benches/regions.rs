//! The time from a change on one Kafka cluster until its key is gone from a pod on another. The peer is a pod in the
//! home region.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::time::{Duration, Instant};

use fenceline_integration_tests::{Ports, Region, Stack, percentile};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const WRITES: usize = 300;

fn main() {
    let stack = Stack::start("bench", Ports::any());
    let second = stack.add_cluster("second");
    let from = |brokers: &str, bus: &str| format!("relay_brokers = '{brokers}'\nrelay_bus = '{bus}'");
    let home = Region::new(&second, &stack, BINARY, "eu", ("us", &from(&stack.kafka.address, "us.bus")), "");
    let direct = Region::new(&stack.kafka, &stack, BINARY, "us", ("eu", &from(&second.address, "eu.bus")), "");
    let mirrored =
        Region::new(&stack.kafka, &stack, BINARY, "ap", ("eu", &from(&stack.kafka.address, "eu.eu.bus")), "");
    let regions = [&home, &direct, &mirrored];
    let _invalidators = regions.map(|region| region.deployment().invalidator());
    home.source.topics.end_offsets("eu.bus");
    let _mirror = stack.mirror("eu", &second, "eu.bus");
    let keys: Vec<_> = (0..WRITES).map(|n| home.key(&n.to_string())).collect();
    let mut pods = regions.map(|region| region.deployment().pod());
    pods.iter_mut().for_each(|pod| pod.catch_up());
    pods.iter_mut().for_each(|pod| pod.write_local_all(&keys, "old"));

    let mut times = [(); 3].map(|()| Vec::new());
    for (n, key) in keys.iter().enumerate() {
        let start = Instant::now();
        home.write(&n.to_string());
        while times.iter().any(|times| times.len() == n) {
            for (pod, times) in pods.iter_mut().zip(&mut times).filter(|(_, times)| times.len() == n) {
                times.extend((pod.get(key).status == 404).then(|| start.elapsed().as_secs_f64() * 1e3));
            }
            assert!(start.elapsed() < Duration::from_secs(60));
            std::thread::sleep(Duration::from_millis(1));
        }
    }
    println!("{:<24} {:>8} {:>8} {:>8} {:>12}", "ms", "p50", "p99", "max", "jitter slot");
    for ((name, times), pod) in ["at home", "relayed", "mirrored and relayed"].iter().zip(&mut times).zip(&mut pods) {
        let [p50, p99, max] = [0.5, 0.99, 1.0].map(|share| percentile(times, share));
        println!(
            "{name:<24} {p50:>8.0} {p99:>8.0} {max:>8.0} {:>12.0}",
            pod.status()["jitter_slot"].as_f64().unwrap() * 50.0
        );
    }
}
