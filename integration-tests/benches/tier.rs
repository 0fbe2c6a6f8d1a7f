//! The latency of a miss that the shared tier answers: with both copies healthy and with one slow, hedged and not.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::time::{Duration, Instant};

use fenceline_integration_tests::{Fleet, Proxy, RedisTier, eventually, fill_leased, node_urls, percentile};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const KEYS: usize = 20_000;
const SLOW: Duration = Duration::from_millis(20);

fn main() {
    let tier = RedisTier::plain(3);
    let links: Vec<_> = tier.nodes.iter().map(|node| Proxy::to(node.port)).collect();
    let config = format!(
        "[shared_tier]\nnodes = {}\n[[namespace]]\nprefix = 'ref:'\nttl = '1h'\n[freshness]\nmax_lag = '1h'",
        node_urls(links.iter().map(|link| link.port))
    );
    let fleet = Fleet::new(BINARY, &config);
    let mut pods: Vec<_> = ["false", "true"]
        .repeat(3)
        .into_iter()
        .map(|hedge| fleet.deployment.pod_with(&[("FENCELINE_SHARED_TIER_HEDGE", hedge)]))
        .collect();
    pods.iter_mut().for_each(|pod| pod.catch_up());
    let (key, value) = (|n: usize| format!("ref:{n}/main"), "x".repeat(200));
    fill_leased(&fleet.a.resp_socket(), (0..KEYS).map(key), &value);
    let held = || tier.nodes.iter().map(|node| node.ask("DBSIZE").parse::<usize>().unwrap()).sum::<usize>();
    eventually("all are shared", || (held() == 2 * KEYS).then_some(()).ok_or_else(held));

    println!("{:<34} {:>8} {:>8} {:>9} {:>8} {:>14}", "ms", "p50", "p99", "p99.9", "ratio", "sidecar µs");
    for (pods, (case, one_in)) in
        pods.chunks(2).zip([("all well", 0), ("one answer in 100 slow", 100), ("every answer slow", 1)])
    {
        let mut unhedged = 0.0;
        for (pod, name) in pods.iter().zip(["not hedged", "hedged"]) {
            links[0].delay(1, Duration::ZERO);
            let mut redis = pod.redis();
            let mut read = |n: usize| {
                let start = Instant::now();
                assert_eq!(redis.call(&["GET", &key(n)]).text(), value);
                start.elapsed().as_secs_f64() * 1e3
            };
            // The node turns slow once its baseline is known.
            (0..KEYS / 10).for_each(|n| _ = read(n));
            links[0].delay(one_in.max(1), if one_in == 0 { Duration::ZERO } else { SLOW });
            let before = pod.node.process.cpu_time();
            let mut times: Vec<_> = (KEYS / 10..KEYS).map(read).collect();
            let cpu = (pod.node.process.cpu_time() - before).as_secs_f64() * 1e6 / times.len() as f64;
            let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| percentile(&mut times, share));
            unhedged = if name == "hedged" { unhedged } else { p999 };
            println!(
                "{:<34} {p50:>8.2} {p99:>8.2} {p999:>9.2} {:>8.2} {cpu:>14.0}",
                format!("{case}, {name}"),
                p999 / unhedged
            );
        }
    }
}
