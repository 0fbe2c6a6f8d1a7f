//! Resident memory: for each entry, at rest, and under ten times `memory` of writes.

use std::{thread::sleep, time::Duration};

use fenceline_integration_tests::{Fleet, Peer, Process, Redis, fill_memcached, fill_resp};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const ENTRIES: usize = 1_000_000;
const KEY_BYTES: usize = 32;
const MIB: f64 = (1 << 20) as f64;

fn fleet(memory_mib: usize) -> Fleet {
    // With the default fetch wait the embedded broker wakes a sidecar as often as an idle Kafka does.
    Fleet::with_fetch_wait(
        BINARY,
        &format!(
            "[sidecar]\nmemory = '{memory_mib}MiB'\n[[namespace]]\nprefix = ''\nttl = '1h'\n[freshness]\nmax_lag = '1h'"
        ),
        500,
    )
}

fn main() {
    println!("{:<46} {:>10} {:>8} {:>10} {:>8}", "", "Fenceline", "Redis", "memcached", "target");
    [(40, 80), (1024, 130)].into_iter().for_each(|(value_bytes, target)| overhead(value_bytes, target));
    idle();
    [64, 256].into_iter().for_each(bound);
    survivor();
}

/// Resident memory after all entries expire but the one that was stored last.
fn survivor() {
    let mut fleet = fleet(256);
    let (mut redis, idle) = (fleet.a.redis(), fleet.a.node.process.memory_bytes("VmRSS") as f64 / MIB);
    redis.pipeline(
        (0..1_650_000).map(|n| ["SET".to_owned(), format!("k{n}"), "v".into(), "EX".into(), "15".into()]),
        drop,
    );
    redis.ask("SET survivor v");
    fenceline_integration_tests::eventually("the others expire", || {
        (fleet.a.status()["entries"] == 1).then_some(()).ok_or(())
    });
    sleep(Duration::from_secs(1));
    let left = fleet.a.node.process.memory_bytes("VmRSS") as f64 / MIB;
    println!(
        "\nafter 1.65 million entries expire and one stays: {left:.0} MiB, of which {idle:.0} were there at the start"
    );
}

/// Each server's growth in resident memory per entry, beyond its key and value.
fn overhead(value_bytes: usize, target: usize) {
    let key = |n: usize| format!("key:{n:028}");
    let per_entry = |process: &Process, fill: &dyn Fn()| {
        let before = process.memory_bytes("VmRSS");
        fill();
        sleep(Duration::from_secs(1));
        (process.memory_bytes("VmRSS") - before) as f64 / ENTRIES as f64 - (KEY_BYTES + value_bytes) as f64
    };
    let (mut fleet, redis, memcached) = (fleet(2048), Peer::redis(), Peer::memcached());
    let ours = per_entry(&fleet.a.node.process, &|| fill_resp(&fleet.a.resp_socket(), ENTRIES, key, value_bytes));
    assert_eq!(fleet.a.status()["entries"], ENTRIES);
    let redis = per_entry(&redis.process, &|| fill_resp(&redis.socket, ENTRIES, key, value_bytes));
    let memcached = per_entry(&memcached.process, &|| fill_memcached(&memcached.socket, ENTRIES, key, value_bytes));
    println!(
        "{:<46} {ours:>10.0} {redis:>8.0} {memcached:>10.0} {target:>8}",
        format!("bytes beyond key and value, {value_bytes} B values")
    );
}

fn idle() {
    const REST: Duration = Duration::from_secs(15);
    let (fleet, redis, memcached) = (fleet(256), Peer::redis(), Peer::memcached());
    let processes = [&fleet.a.node.process, &redis.process, &memcached.process];
    let before = processes.map(Process::cpu_time);
    sleep(REST);
    let [ours, redis, memcached] = processes.map(|process| process.memory_bytes("VmRSS") as f64 / MIB);
    println!("{:<46} {ours:>10.1} {redis:>8.1} {memcached:>10.1} {:>8}", "idle, MiB", 30);
    let [ours, redis, memcached] =
        [0, 1, 2].map(|index| 100.0 * (processes[index].cpu_time() - before[index]).div_duration_f64(REST));
    println!("{:<46} {ours:>10.2} {redis:>8.2} {memcached:>10.2} {:>8}\n", "idle, % of a core", 0.5);
}

/// Peak memory under ten times `memory` of writes. Sizes change in phases and some small entries are read throughout,
/// which fragments an allocator.
fn bound(memory_mib: usize) {
    let (mut fleet, mut random) = (fleet(memory_mib), fastrand::Rng::with_seed(1));
    let (mut redis, value, mut number) = (fleet.a.redis(), vec![b'x'; 64 << 10], 0);
    for largest in [200, 65_536, 2000, 16, 65_536, 20_000, 500, 65_536, 5000, 65_536] {
        let (mut written, mut requests) = (0, Vec::new());
        while written < memory_mib << 20 {
            let mut count = 0;
            while requests.len() < 100_000 {
                let length = random.usize(..=largest);
                Redis::encode(&[b"SET", format!("key:{number}").as_bytes(), &value[..length]], &mut requests);
                // Count a tiny entry as 100 bytes, for its overhead.
                (written, number, count) = (written + length.max(100), number + 1, count + 1);
                if number % 8 == 0 {
                    Redis::encode(&["GET", &format!("key:{}", random.usize(..2000) * 101)], &mut requests);
                    count += 1;
                }
            }
            redis.write(&std::mem::take(&mut requests)).unwrap();
            (0..count).for_each(|_| drop(redis.receive().unwrap()));
        }
    }
    let (peak, status) = (fleet.a.node.process.memory_bytes("VmHWM") as f64 / MIB, fleet.a.status());
    let refused = fleet.a.node.metric("fenceline_sidecar_fills_total", "full");
    let held = status["store_bytes"].as_f64().unwrap() / MIB;
    println!(
        "memory = {memory_mib} MiB, ten times that written: peak {peak:.0} MiB ({:.0}%), {held:.0} MiB of entries, {refused} fills refused",
        100.0 * peak / memory_mib as f64
    );
}
