//! What dependencies cost a hit, an invalidation and memory. The peer is the same entry with none.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::time::Instant;

use fenceline_integration_tests::{Fleet, Redis, Reply, longest_pause, percentile};

const CONFIG: &str = "[sidecar]\nmemory = '1GiB'\n[[namespace]]\nprefix = ''\nttl = '1h'\nsettle = '0s'\nverify_one_in = 0\n[freshness]\nmax_lag = '1h'";
const MANY: usize = 100_000;
const HITS: usize = 300_000;
const RUNS: usize = 9;

fn fill(redis: &mut Redis, start: &str, count: usize, depends: impl Fn(usize) -> Vec<String>) {
    for n in 0..count {
        let (key, depends) = (format!("{start}:{n}"), depends(n));
        let lease = redis.call(&["FL.GET", &key]).field("lease");
        let tail = if depends.is_empty() {
            String::new()
        } else {
            format!(" DEPENDS {} {}", depends.len(), depends.join(" "))
        };
        assert_eq!(redis.ask(&format!("FL.SET {key} {} LEASE {lease}{tail}", "v".repeat(40))), "OK");
    }
}

fn seconds(redis: &mut Redis, start: &str, count: usize) -> f64 {
    let reads: Vec<_> =
        (0..HITS).map(|_| ["GET".to_owned(), format!("{start}:{}", fastrand::usize(..count))]).collect();
    let began = Instant::now();
    redis.pipeline(reads.into_iter(), |reply| assert!(matches!(reply, Reply::Bulk(_))));
    began.elapsed().as_secs_f64()
}

fn main() {
    let fleet = Fleet::with_fetch_wait(env!("CARGO_BIN_EXE_fenceline"), CONFIG, 500);
    let (mut redis, resident) = (fleet.a.redis(), || fleet.a.node.process.memory_bytes("VmRSS") as f64);
    let before = resident();
    fill(&mut redis, "none", MANY, |_| Vec::new());
    let plain = resident() - before;
    fill(&mut redis, "each", MANY, |n| (0..8).map(|index| format!("ref:{n}/{index}")).collect());
    let dependent = resident() - before - plain;
    println!(
        "bytes an entry: {:.0} with no dependency, {:.0} with 8 of its own",
        plain / MANY as f64,
        dependent / MANY as f64
    );

    println!("a pipelined hit with 8 dependencies, over one with none:");
    for count in [1000, MANY] {
        // Until some dependency is invalidated, a hit skips the check of its dependencies.
        fill(&mut redis, &format!("other{count}"), 1, |_| vec!["ref:other".to_owned()]);
        redis.ask("DEL ref:other");
        let mut ratios = [(); RUNS].map(|()| seconds(&mut redis, "each", count) / seconds(&mut redis, "none", count));
        println!("  among {count} keys: {:.2}", percentile(&mut ratios, 0.5));
    }

    println!("longest wait of a PING, in ms, when a key that {MANY} entries depend on is invalidated:");
    for (run, command) in ["PING", "DEL ref:all", "FL.CLEAR ref:al*"].into_iter().enumerate() {
        fill(&mut redis, &format!("all{run}"), MANY, |_| vec!["ref:all".to_owned()]);
        // Also measure the next five seconds, in which the entries are swept.
        let commands = [command.split(' ').map(str::to_owned).collect()];
        let idle = || longest_pause(&fleet.a.resp_socket(), &[]);
        let (during, began) = (longest_pause(&fleet.a.resp_socket(), &commands), Instant::now());
        let after = std::iter::repeat_with(idle).take_while(|_| began.elapsed().as_secs() < 5).max();
        let is_gone = redis.ask(&format!("EXISTS all{run}:7")) == "0";
        assert_eq!(is_gone, command != "PING");
        println!("  {command}: {:.1}", during.max(after.unwrap_or_default()).as_secs_f64() * 1000.0);
    }
}
