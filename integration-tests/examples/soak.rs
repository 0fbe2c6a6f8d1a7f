//! `make soak`: twenty minutes of reads, fills, writes and new connections on the real stack. It fails if
//! memory or file descriptors grow. Its arguments are the binary, and optionally the minutes.
#![expect(clippy::disallowed_methods, reason = "it runs in real time")]

use std::{
    process::ExitCode,
    thread::sleep,
    time::{Duration, Instant},
};

use fenceline_integration_tests::{Example, ExampleOptions, Ports, Reply, Stack, Zipf};

const OPERATIONS_PER_S: f64 = 200_000.0;
/// Their values add up to several times the sidecar's memory, so that it evicts throughout.
const KEYS: usize = 500_000;
const ROWS: usize = 2000;
const BATCH: usize = 1000;
const MAX_GROWTH: f64 = 1.05;

fn main() -> ExitCode {
    let binary = std::env::args().nth(1).expect("the first argument is the path of the fenceline binary");
    let minutes: usize =
        std::env::args().nth(2).map_or(20, |text| text.parse().expect("the second is a number of minutes"));
    let stack = Stack::start("soak", Ports::any());
    let config = "[sidecar]\nmemory = '128MiB'\norigin_budget = 1000000\nfill_wait = '0s'";
    let mut example = Example::new(&stack, &binary, "soak", ExampleOptions { config, ..ExampleOptions::default() });
    example.sql(&format!(
        "insert into branch (repo_id, name, commit_id) select 1, n, n from generate_series(0, {ROWS}) n"
    ));
    let (invalidator, [mut pod]) = example.start();
    let (mut zipf, bytes) = (Zipf::new(KEYS, 1.0), Vec::from_iter((0..2000).map(|_| fastrand::u8(..))));
    let mut samples = Vec::new();
    println!("minute    ops/s  hits  sidecar MiB  files  invalidator MiB  files");
    for minute in 1..=minutes {
        let (start, mut operations, mut reads, mut misses) = (Instant::now(), 0, 0, 0);
        while start.elapsed() < Duration::from_secs(60) {
            let (keys, mut redis) =
                (Vec::from_iter((0..BATCH).map(|_| format!("ref:1/{}", zipf.sample()))), pod.redis());
            let (mut answered, mut missed) = (keys.iter(), Vec::new());
            redis.pipeline(keys.iter().map(|key| ["GET", key]), |reply| {
                missed.extend(answered.next().filter(|_| reply == Reply::Nil))
            });
            redis.pipeline(
                missed.iter().map(|key| [b"SET", key.as_bytes(), &bytes[..fastrand::usize(20..2000)], b"NX"]),
                drop,
            );
            pod.get(&keys[0]);
            example.sql(&format!(
                "update branch set version = version + 1 where repo_id = 1 and name = '{}'",
                fastrand::usize(..ROWS)
            ));
            (operations, reads, misses) = (operations + BATCH + missed.len(), reads + BATCH, misses + missed.len());
            sleep(Duration::from_secs_f64(operations as f64 / OPERATIONS_PER_S).saturating_sub(start.elapsed()));
        }
        let [sidecar_use, invalidator_use] = [&pod.node, &invalidator].map(|node| {
            [node.process.memory_bytes("VmRSS") as f64 / f64::from(1 << 20), node.metric("process_open_fds", "")]
        });
        let (rate, hits) = (operations as f64 / start.elapsed().as_secs_f64(), 100 - 100 * misses / reads);
        println!(
            "{minute:>6} {rate:>8.0} {hits:>4}% {:>12.1} {:>6} {:>16.1} {:>6}",
            sidecar_use[0], sidecar_use[1], invalidator_use[0], invalidator_use[1]
        );
        samples.push([sidecar_use, invalidator_use].concat());
    }
    let quarter = |index: usize, column: usize| {
        samples[index * (minutes / 4)..][..minutes / 4].iter().map(|sample| sample[column]).sum::<f64>()
    };
    let growth = [0, 1, 2, 3].map(|column| quarter(3, column) / quarter(1, column));
    println!(
        "The last quarter over the second: {growth:.3?}; {} STALE answers",
        pod.node.metric("fenceline_sidecar_reads_total", "\"stale\"")
    );
    ExitCode::from(u8::from(!growth.iter().all(|&growth| growth < MAX_GROWTH)))
}
