//! Reads through the Rust and Go clients, which come from the map: beside Redis, beside the floor (the least that such
//! a read can cost), and under invalidations.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{
    hash::BuildHasher,
    hint::black_box,
    io::{BufRead, BufReader, Read, Write},
    os::unix::net::UnixStream,
    process::{Command, Stdio},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use fenceline_client::{AsyncClient, Client, Options, Row};
use fenceline_integration_tests::{Fleet, Peer, Zipf, changed, fill_resp, go_program};
use fenceline_map::Region;

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const CONFIG: &str = "[sidecar]\nmemory = '512MiB'\norigin_budget = 1000000\n[[namespace]]\nprefix = ''\nttl = '1h'\n[freshness]\nmax_lag = '1h'";
const KEYS: usize = 100_000;
const VALUE_BYTES: usize = 1024;
const READS: usize = 500_000;
const ROUNDS: usize = 7;

type Key = [u8; 16];

fn name(n: usize) -> String {
    format!("key:{n:012}")
}

fn row() -> Option<Row> {
    Some(Row::new([0; VALUE_BYTES]))
}

/// The nanoseconds for each read, of keys drawn evenly.
fn timed<R: FnMut(&Key)>(threads: usize, reads: usize, keys: &[Key], reader: impl Fn() -> R + Sync) -> f64 {
    let start = Instant::now();
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                let (mut read, mut random) = (reader(), fastrand::Rng::new());
                (0..reads).for_each(|_| read(&keys[random.usize(..KEYS)]));
            });
        }
    });
    start.elapsed().as_nanos() as f64 / (threads * reads) as f64
}

fn median(rounds: impl Iterator<Item = f64>) -> f64 {
    fenceline_integration_tests::percentile(&mut rounds.collect::<Vec<_>>(), 0.5)
}

/// Each round has the times of Redis, the floor, the client, the client on two threads, and the floor on two.
fn show(language: &str, rounds: &[[f64; 5]]) {
    let [redis, floor, one] = [0, 1, 2].map(|column| median(rounds.iter().map(|round| round[column])));
    let [speed, cost, scale, best] =
        [(0, 2), (2, 1), (2, 3), (1, 4)].map(|(a, b)| median(rounds.iter().map(|round| round[a] / round[b])));
    println!(
        "{language:<6} {one:>9.0} {redis:>9.0} {speed:>8.1}x {floor:>9.0} {cost:>8.2}x {scale:>11.2}x {best:>11.2}x"
    );
}

fn main() {
    let keys: Vec<Key> = (0..KEYS).map(|n| name(n).as_bytes().try_into().unwrap()).collect();
    let (fleet, redis, floor) = (Fleet::with_fetch_wait(BINARY, CONFIG, 500), Peer::redis(), Floor::new(&keys));
    let socket = fleet.a.resp_socket();
    [&socket, &redis.socket].iter().for_each(|socket| fill_resp(socket, KEYS, name, VALUE_BYTES));
    let mut options = Options::at(&socket);
    let (client, asynchronous) = (Client::new(options.clone()), AsyncClient::new(options.clone()));
    options.hot_entries = 0;
    let plain = Client::new(options);
    let through = |client: &Client, threads, reads| {
        timed(threads, reads, &keys, || |key: &Key| drop(black_box(client.get_or_load(key, || Ok(row())).unwrap())))
    };
    let from_redis = || {
        let (mut stream, mut reply) = (UnixStream::connect(&redis.socket).unwrap(), [0; VALUE_BYTES + 9]);
        move |key: &Key| {
            stream.write_all(&[b"*2\r\n$3\r\nGET\r\n$16\r\n", &key[..], b"\r\n"].concat()).unwrap();
            stream.read_exact(&mut reply).unwrap();
        }
    };
    let from_floor = || {
        let (floor, mut value) = (&floor, [0; VALUE_BYTES / 8]);
        move |key: &Key| _ = black_box((floor.get(key, &mut value), &value))
    };
    // The sidecar's processor time for each read, in nanoseconds.
    let cost = |client: &Client, reads: usize| {
        let before = fleet.a.node.process.cpu_time();
        through(client, 1, reads);
        (fleet.a.node.process.cpu_time() - before).as_nanos() as f64 / reads as f64
    };
    let socket_cost = cost(&plain, 100_000);
    through(&client, 1, 3 * READS);

    println!(
        "{:<6} {:>9} {:>9} {:>9} {:>9} {:>9} {:>12} {:>12}",
        "", "ns a read", "Redis", "faster", "floor", "slower", "two threads", "the floor's"
    );
    let round = |_| {
        let peers = [timed(1, 30_000, &keys, from_redis), timed(1, READS, &keys, from_floor)];
        [peers[0], peers[1], through(&client, 1, READS), through(&client, 2, READS), timed(2, READS, &keys, from_floor)]
    };
    show("Rust", &(0..ROUNDS).map(round).collect::<Vec<_>>());
    let mut command = Command::new(go_program("bench"));
    let mut go = command.arg(&socket).arg(&redis.socket).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    go.stdin.take().unwrap().write_all(&[b'\n'; ROUNDS]).unwrap();
    let figures = |line: String| line.split(' ').map(|word| word.parse().unwrap()).collect::<Vec<f64>>();
    let lines = BufReader::new(go.stdout.take().unwrap()).lines();
    show("Go", &lines.map(|line| figures(line.unwrap()).try_into().unwrap()).collect::<Vec<_>>());
    assert!(go.wait().unwrap().success());

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let awaited = (0..3).map(|_| {
        let start = Instant::now();
        runtime.block_on(async {
            for key in (0..READS).map(|_| &keys[fastrand::usize(..KEYS)]) {
                black_box(asynchronous.get_or_load(key, || async { Ok(row()) }).await.unwrap());
            }
        });
        start.elapsed().as_nanos() as f64 / READS as f64
    });
    println!("Rust, async: {:.0} ns a read", median(awaited));
    let map_cost = cost(&client, 5 * READS);
    println!(
        "The sidecar's time for a read: {map_cost:.1} ns from the map, {socket_cost:.0} ns from the socket, ratio {:.4}",
        map_cost / socket_cost
    );
    drop(fleet);
    under_invalidations(&keys);
}

/// The least that a read can cost: a lookup, a copy and a clock read, in shared memory that never changes.
struct Floor(Region);

impl Floor {
    const SLOTS: usize = 1 << 18;
    const RECORD: usize = 2 + VALUE_BYTES / 8;

    fn new(keys: &[Key]) -> Floor {
        let words = Floor::SLOTS + KEYS * Floor::RECORD;
        let floor = Floor(Region::create(8 * words as u64).unwrap().0);
        for (n, key) in keys.iter().enumerate() {
            let (at, memory) = (Floor::SLOTS + n * Floor::RECORD, floor.0.as_ref());
            floor.find(key).store(at as u64, Relaxed);
            (at..).zip(Floor::words(key)).for_each(|(at, word)| memory[at].store(word, Relaxed));
        }
        floor
    }

    fn words(key: &Key) -> [u64; 2] {
        [0, 1].map(|half| u64::from_ne_bytes(key.as_chunks().0[half]))
    }

    fn find(&self, key: &Key) -> &AtomicU64 {
        let (memory, words) = (self.0.as_ref(), Floor::words(key));
        let hash = foldhash::fast::FixedState::default().hash_one(key) as usize;
        let mut slots = (hash..).map(|at| &memory[at % Floor::SLOTS]);
        let holds = |at: usize| at == 0 || [at, at + 1].map(|at| memory[at].load(Relaxed)) == words;
        slots.find(|slot| holds(slot.load(Relaxed) as usize)).unwrap()
    }

    #[expect(unsafe_code)]
    fn get(&self, key: &Key, out: &mut [u64; VALUE_BYTES / 8]) -> Instant {
        let value = &self.0.as_ref()[self.find(key).load(Relaxed) as usize + 2..][..out.len()];
        // SAFETY: both have this length, and nothing writes to the region any more.
        unsafe { std::ptr::copy_nonoverlapping(value.as_ptr().cast(), out.as_mut_ptr(), out.len()) };
        Instant::now()
    }
}

/// One reader draws keys by Zipf(1.0) and fills its misses, while the bus invalidates keys evenly at random.
fn under_invalidations(keys: &[Key]) {
    const PER_S: usize = 10_000;
    const WARM_UP: Duration = Duration::from_secs(8);
    const WHOLE: Duration = Duration::from_secs(16);
    let mut fleet = Fleet::new(BINARY, CONFIG);
    let (client, mut zipf) = (Client::new(Options::at(fleet.a.resp_socket())), Zipf::new(KEYS, 1.0));
    fill_resp(&fleet.a.resp_socket(), KEYS, name, VALUE_BYTES);
    let (trace, invalidate) = ((0..8 * READS).map(|_| zipf.sample()).collect::<Vec<_>>(), fleet.invalidating());
    let (mut trace, start) = (trace.iter().cycle(), Instant::now());
    let mut read_until = |end: Duration| {
        let (mut reads, mut loads, before) = (0, 0, client.stats().map_hits);
        while start.elapsed() < end {
            for &rank in trace.by_ref().take(1000) {
                client.get_or_load(keys[rank], || Ok((row(), loads += 1).0)).unwrap();
            }
            reads += 1000;
        }
        (reads as f64, (reads - loads) as f64, (client.stats().map_hits - before) as f64)
    };
    let (reads, hits, map_hits) = thread::scope(|scope| {
        scope.spawn(|| invalidate(PER_S, WHOLE, &|| changed(name(fastrand::usize(..KEYS)))));
        read_until(WARM_UP);
        read_until(WHOLE)
    });
    println!(
        "Zipf(1.0) with {PER_S} invalidations/s: {:.0} reads/s, {:.1}% hits, {:.1}% of those from the map",
        reads / (WHOLE - WARM_UP).as_secs_f64(),
        100.0 * hits / reads,
        100.0 * map_hits / hits
    );
}
