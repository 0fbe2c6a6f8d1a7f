//! The server's processor time for each hit, beside Redis, nginx and memcached in the same run.
//!
//! Servers are pinned to core 0 and all else to core 1. The load tool saturates first, so processor
//! time is the figure to compare. Servers take turns for several rounds, and each one's median is shown.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{
    collections::VecDeque,
    io::{BufRead, Read},
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use fenceline_integration_tests::{
    Fleet, Peer, Process, Redis, Reply, Zipf, changed, fill_memcached, fill_resp, percentile, pin,
};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const KEYS: usize = 100_000;
const VALUE_BYTES: usize = 1024;
const CONNECTIONS: usize = 32;
const REQUESTS: usize = 200_000;
const ROUNDS: usize = 5;

/// Requests a second, and p50, p99 and p99.9 in milliseconds.
type Observed = (f64, [f64; 3]);
type Contender<'a> = (&'a str, &'a Process, &'a dyn Fn(usize) -> Observed);

/// A key as redis-benchmark names it.
fn key(n: usize) -> String {
    format!("key:{n:012}")
}

fn fleet(fetch_wait_ms: u32) -> Fleet {
    let fleet = Fleet::with_fetch_wait(
        BINARY,
        "[sidecar]\nmemory = '2GiB'\n[[namespace]]\nprefix = ''\nttl = '1h'\n[freshness]\nmax_lag = '1h'",
        fetch_wait_ms,
    );
    fleet.a.node.process.pin(0);
    fleet
}

fn main() {
    pin(std::process::id(), 1);
    let (fleet, redis, memcached, nginx) = (fleet(500), Peer::redis(), Peer::memcached(), Peer::nginx());
    [&redis, &memcached, &nginx].iter().for_each(|peer| peer.process.pin(0));
    let (ours, resp) = (&fleet.a.node.process, fleet.a.resp_socket());
    let fill = |keys: std::ops::Range<usize>| {
        [&resp, &redis.socket].map(|socket| fill_resp(socket, keys.len(), |n| key(keys.start + n), VALUE_BYTES))
    };
    fill(0..KEYS);
    fill_memcached(&memcached.socket, KEYS, key, VALUE_BYTES);

    println!("{KEYS} keys of {VALUE_BYTES} B, {CONNECTIONS} connections\n");
    println!("{:<34} {:>10} {:>11} {:>8} {:>8} {:>8}", "", "CPU µs/hit", "hits/s", "p50 ms", "p99 ms", "p99.9 ms");
    let versus_redis = |title: &str, keys: usize, depth: usize| {
        let load = |socket: &Path, requests| redis_benchmark(socket, requests, keys, depth);
        let contenders: [Contender<'_>; 2] =
            [("Fenceline", ours, &|n| load(&resp, n)), ("Redis", &redis.process, &|n| load(&redis.socket, n))];
        compare(title, REQUESTS * depth.min(4), &contenders);
    };
    versus_redis("RESP GET, redis-benchmark", KEYS, 1);
    versus_redis("RESP GET, pipeline 16 (target 0.5x)", KEYS, 16);
    let http: [Contender<'_>; 2] = [
        ("Fenceline", ours, &|n| h2load(&fleet.a.socket, n)),
        ("nginx, return 200", &nginx.process, &|n| h2load(&nginx.socket, n)),
    ];
    compare("HTTP GET, h2load --h1 (target 1.1x)", REQUESTS, &http);
    let all: [Contender<'_>; 3] = [
        ("Fenceline", ours, &|n| take_turns(&resp, n, false)),
        ("Redis", &redis.process, &|n| take_turns(&redis.socket, n, false)),
        ("memcached", &memcached.process, &|n| take_turns(&memcached.socket, n, true)),
    ];
    compare("GET from this program, which also speaks memcached", REQUESTS, &all);
    fill(KEYS..10 * KEYS);
    versus_redis("RESP GET, pipeline 16, ten times the keys", 10 * KEYS, 16);
    assert_eq!(
        fleet.a.node.metric("fenceline_sidecar_reads_total", "outcome=\"miss\"")
            + fleet.a.node.metric("fenceline_sidecar_reads_total", "stale"),
        0.0
    );
    drop(fleet);
    mixed();
}

fn compare(title: &str, requests: usize, contenders: &[Contender<'_>]) {
    let mut runs = vec![Vec::new(); contenders.len()];
    for _ in 0..ROUNDS {
        for ((_, process, load), runs) in contenders.iter().zip(&mut runs) {
            let before = process.cpu_time();
            let observed = load(requests);
            runs.push(((process.cpu_time() - before).as_secs_f64() * 1e6 / requests as f64, observed));
        }
    }
    println!("{title}");
    runs.iter_mut().for_each(|runs| runs.sort_by(|a, b| a.0.total_cmp(&b.0)));
    for (index, (name, ..)) in contenders.iter().enumerate() {
        let (cpu, (rate, [p50, p99, p999])) = runs[index][ROUNDS / 2];
        let ratio =
            if index == 0 { String::new() } else { format!("  Fenceline takes {:.2}x", runs[0][ROUNDS / 2].0 / cpu) };
        println!("  {name:<32} {cpu:>10.2} {rate:>11.0} {p50:>8.3} {p99:>8.3} {p999:>8.3}{ratio}");
    }
}

fn run(command: &mut Command) -> String {
    let output = command.output().expect("`make bench` installs the load tools");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

fn percentiles(mut times_ms: Vec<f64>) -> [f64; 3] {
    [0.5, 0.99, 0.999].map(|share| percentile(&mut times_ms, share))
}

fn redis_benchmark(socket: &Path, requests: usize, keys: usize, depth: usize) -> Observed {
    let options = format!("-t get -c {CONNECTIONS} -n {requests} -r {keys} -P {depth}");
    let text = run(Command::new("redis-benchmark").arg("-s").arg(socket).args(options.split(' ')));
    let number = |text: &str| text.split_whitespace().next()?.parse::<f64>().ok();
    let points: Vec<_> = text
        .lines()
        .filter_map(|line| line.split_once("% <= "))
        .map(|(share, time)| (number(share).unwrap(), number(time).unwrap()))
        .collect();
    let at = |wanted: f64| {
        points.iter().filter(|(share, _)| *share >= wanted).map(|&(_, time)| time).fold(f64::INFINITY, f64::min)
    };
    (number(text.split("throughput summary:").nth(1).unwrap()).unwrap(), [50.0, 99.0, 99.9].map(at))
}

fn h2load(socket: &Path, requests: usize) -> Observed {
    let dir = tempfile::tempdir().unwrap();
    let (urls, log) = (dir.path().join("urls"), dir.path().join("log"));
    std::fs::write(
        &urls,
        (0..KEYS).map(|_| format!("http://pod/v1/keys/{}\n", key(fastrand::usize(..KEYS)))).collect::<String>(),
    )
    .unwrap();
    let options = format!(
        "--h1 -c {CONNECTIONS} -n {requests} -B unix:{} -i {} --log-file {}",
        socket.display(),
        urls.display(),
        log.display()
    );
    let text = run(Command::new("h2load").args(options.split(' ')));
    assert!(text.contains(&format!("{requests} 2xx")), "{text}");
    let rate = text.split(" req/s").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    let log = std::fs::read_to_string(log).unwrap();
    (
        rate,
        percentiles(
            log.lines().map(|line| line.rsplit('\t').next().unwrap().parse::<f64>().unwrap() / 1000.0).collect(),
        ),
    )
}

fn connections(socket: &Path) -> Vec<Redis> {
    (0..CONNECTIONS).map(|_| Redis::connect(socket).unwrap()).collect()
}

/// Keeps one request in flight on every connection, and reads the replies in turn.
fn take_turns(socket: &Path, requests: usize, is_memcached: bool) -> Observed {
    let (mut clients, mut sent, mut times) = (connections(socket), VecDeque::new(), Vec::new());
    let (start, mut request, mut line, mut value) = (Instant::now(), Vec::new(), Vec::new(), [0; VALUE_BYTES + 7]);
    for n in 0..requests + CONNECTIONS {
        let client = &mut clients[n % CONNECTIONS];
        if n >= CONNECTIONS {
            line.clear();
            client.0.read_until(b'\n', &mut line).unwrap();
            client.0.read_exact(&mut value[..VALUE_BYTES + if is_memcached { 7 } else { 2 }]).unwrap();
            times.push(sent.pop_front().map(|sent: Instant| sent.elapsed().as_secs_f64() * 1000.0).unwrap());
        }
        if n < requests {
            let key = key(fastrand::usize(..KEYS));
            request.clear();
            if is_memcached {
                request.extend(format!("get {key}\r\n").bytes())
            } else {
                Redis::encode(&["GET", &key], &mut request)
            }
            sent.push_back(Instant::now());
            client.write(&request).unwrap();
        }
    }
    (requests as f64 / start.elapsed().as_secs_f64(), percentiles(times))
}

/// Zipf(1.0) reads and one fill in twenty, paced, while the bus invalidates keys evenly at random.
fn mixed() {
    const OPS_PER_S: u32 = 100_000;
    const INVALIDATIONS_PER_S: usize = 10_000;
    const WARM_UP: u32 = 10;
    const SECONDS: u32 = 20;
    let mut fleet = fleet(10);
    let invalidate = fleet.invalidating();
    drop(fleet.b);
    fill_resp(&fleet.a.resp_socket(), KEYS, key, VALUE_BYTES);
    let (mut clients, mut zipf, start) = (connections(&fleet.a.resp_socket()), Zipf::new(KEYS, 1.0), Instant::now());
    let sleep_until = |time: Duration| thread::sleep(time.saturating_sub(start.elapsed()));
    let (mut times, mut hits, mut missed) = ([Vec::new(), Vec::new()], 0, VecDeque::new());
    thread::scope(|scope| {
        scope.spawn(|| {
            invalidate(INVALIDATIONS_PER_S, Duration::from_secs(SECONDS.into()), &|| {
                changed(key(fastrand::usize(..KEYS)))
            })
        });
        let (value, mut request, mut sent) = (vec![b'x'; VALUE_BYTES], Vec::new(), Vec::new());
        for first in (0..OPS_PER_S * SECONDS).step_by(CONNECTIONS) {
            sleep_until(Duration::from_secs(1) * first / OPS_PER_S);
            for (n, client) in (first..).zip(&mut clients) {
                let refill = if n % 20 == 0 { missed.pop_back() } else { None };
                let name = key(refill.unwrap_or_else(|| zipf.sample()));
                request.clear();
                if n % 20 == 0 {
                    Redis::encode(&[b"SET", name.as_bytes(), &value], &mut request)
                } else {
                    Redis::encode(&["GET", &name], &mut request)
                }
                sent.push((name[4..].parse::<usize>().unwrap(), n % 20 == 0, Instant::now()));
                client.write(&request).unwrap();
            }
            for (client, (rank, is_fill, at)) in clients.iter_mut().zip(sent.drain(..)) {
                let reply = client.receive().unwrap();
                missed.extend((reply == Reply::Nil).then_some(rank));
                if first >= OPS_PER_S * WARM_UP {
                    hits += usize::from(matches!(reply, Reply::Bulk(_)));
                    times[usize::from(is_fill)].push(at.elapsed().as_secs_f64() * 1000.0);
                }
            }
        }
    });
    let (rate, ratio) =
        (f64::from(OPS_PER_S * SECONDS) / start.elapsed().as_secs_f64(), 100.0 * hits as f64 / times[0].len() as f64);
    let [reads, fills] = times.map(percentiles);
    println!("\nZipf(1.0) at 95:5 with {INVALIDATIONS_PER_S} invalidations/s: {rate:.0} ops/s, {ratio:.1}% hits");
    println!("  p50, p99, p99.9 in ms: reads {reads:.3?}, fills {fills:.3?} (target: p99 under 1)");
}
