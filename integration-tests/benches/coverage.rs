//! What the coverage check costs a hit and a fill, with few rules and with many. The peer is the last release.
//!
//! Both sidecars follow one invalidator on the real stack, and take turns on one core.

use std::ops::Range;

use fenceline_integration_tests::{Pod, Ports, Redis, Reply, Setup, SetupOptions, Stack, eventually, percentile, pin};

const KEYS: usize = 50_000;
const ROUNDS: usize = 21;
const VALUE: &str = "0123456789012345678901234567890123456789";

/// A workload on these keys, which checks every reply.
type Work = fn(&mut Redis, &[String]);

fn fill_with_leases(redis: &mut Redis, keys: &[String]) {
    for keys in keys.chunks(100) {
        let mut leases = Vec::new();
        redis.pipeline(keys.iter().map(|key| ["FL.GET", key]), |reply| leases.push(reply.field("lease")));
        let fills = keys.iter().zip(&leases).map(|(key, lease)| ["FL.SET", key, VALUE, "LEASE", lease]);
        redis.pipeline(fills, |reply| assert_eq!(reply.text(), "OK"));
    }
}

fn fill_bare(redis: &mut Redis, keys: &[String]) {
    for keys in keys.chunks(100) {
        redis.pipeline(keys.iter().map(|key| ["GET", key]), |reply| assert_eq!(reply, Reply::Nil));
        redis.pipeline(keys.iter().map(|key| ["SET", key, VALUE]), |reply| assert_eq!(reply.text(), "OK"));
    }
}

fn hit_pipelined(redis: &mut Redis, keys: &[String]) {
    for _ in 0..4 {
        redis.pipeline(keys.iter().map(|key| ["GET", key]), |reply| assert!(matches!(reply, Reply::Bulk(_))));
    }
}

fn hit_singly(redis: &mut Redis, keys: &[String]) {
    keys.iter().for_each(|key| assert!(matches!(redis.call(&["GET", key]), Reply::Bulk(_))));
}

fn fill_singly(redis: &mut Redis, keys: &[String]) {
    keys.chunks(1).for_each(|key| fill_with_leases(redis, key));
}

fn compare(stack: &Stack, rules: usize) {
    let mut config = "[sidecar]\nmemory = '2GiB'\norigin_budget = 10000000\n".to_owned();
    config.extend((0..rules).map(|n| format!("[[rule]]\ntable = 'public.t'\nkey = 'kind{n}:{{id}}/{{name}}'\n")));
    let schema = "create table t (id int, name text, primary key (id, name))";
    let options = SetupOptions { schema, config: &config, topics: &["public.t"], ..SetupOptions::default() };
    let (name, binary) = (format!("rules_{rules}"), env!("CARGO_BIN_EXE_fenceline"));
    let setup = Setup::new(stack, binary, &name, options);
    let ((_invalidator, [mut today]), released) = (setup.deployment.start_all(), setup.released());
    eventually("the rules are covered", || (today.status()["coverage"][&name] == rules).then_some(()).ok_or(()));
    let mut pods = [today, released.pod()];
    for pod in &mut pods {
        pod.cache("kind0:0/first", VALUE);
        pod.node.process.pin(0);
    }

    let keys = |ids: Range<usize>| Vec::from_iter(ids.map(|id| format!("kind{}:{id}/main", id * 7919 % rules)));
    let mut unused = 0;
    let mut new_keys = |count: usize| (unused += count, keys(unused - count..unused)).1;
    let mut cached = new_keys(KEYS);
    pods.iter().for_each(|pod| fill_with_leases(&mut pod.redis(), &cached));
    fastrand::shuffle(&mut cached);
    let micros = |pod: &Pod, work: Work, keys: &[String]| {
        let (mut redis, before) = (pod.redis(), pod.node.process.cpu_time());
        work(&mut redis, keys);
        (pod.node.process.cpu_time() - before).as_secs_f64() * 1e6 / keys.len() as f64
    };
    println!(
        "{rules} rules: µs of the sidecar's processor, today and in the release, and the ratio with its quartiles"
    );
    for (title, work, new_count) in [
        ("4 hits, pipelined", hit_pipelined as Work, 0),
        ("a hit", hit_singly, 0),
        ("a miss and its fill with a lease, pipelined", fill_with_leases, KEYS / 2),
        ("a miss and its bare fill, pipelined", fill_bare, KEYS / 2),
        ("a miss and its fill with a lease", fill_singly, KEYS / 5),
    ] {
        let rounds = (0..ROUNDS).map(|round| {
            let (keys, mut times) = (if new_count == 0 { cached.clone() } else { new_keys(new_count) }, [0.0; 2]);
            [round % 2, 1 - round % 2].into_iter().for_each(|side| times[side] = micros(&pods[side], work, &keys));
            times
        });
        let rounds = Vec::from_iter(rounds);
        let at = |share, of: fn(&[f64; 2]) -> f64| percentile(&mut Vec::from_iter(rounds.iter().map(of)), share);
        let [low, ratio, high] = [0.25, 0.5, 0.75].map(|share| at(share, |times| times[0] / times[1]));
        let (today, released) = (at(0.5, |times| times[0]), at(0.5, |times| times[1]));
        println!("  {title:<46} {today:>7.2} {released:>7.2}  {ratio:.3} ({low:.2} to {high:.2})");
    }
    let cuts = pods[0].status()["cut_short"].take();
    assert!(cuts.as_array().unwrap().iter().all(|cut| cut["passing"] == true), "{cuts}");
}

fn main() {
    let stack = Stack::start("bench-coverage", Ports::any());
    pin(std::process::id(), 1);
    [10, 5000].into_iter().for_each(|rules| compare(&stack, rules));
}
