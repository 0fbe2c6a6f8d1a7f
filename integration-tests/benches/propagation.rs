//! From a commit in PostgreSQL until the old value is gone from every sidecar, at 1,000 writes a second.
//!
//! Every write is a transaction of its own on a table with a rule. One in eighty is a probe: its key
//! is cached in every sidecar, and they are polled until each misses. The peer is a bare
//! consumer of the CDC topic in the same run, which no cache fed by Debezium can beat.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use fenceline_bus::{Client, Logging};
use fenceline_integration_tests::{
    Deployment, Example, ExampleOptions, Pod, Ports, Redis, Reply, Stack, WAIT_LIMIT, percentile,
};
use rdkafka::{
    Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const WRITES_PER_S: u32 = 1000;
const WARM_UP_WRITES: u32 = 15_000;
const PROBES: u32 = 500;
const WRITES_PER_PROBE: u32 = 80;
const BACKGROUND_ROWS: u32 = 10_000;

fn main() {
    let stack = Stack::start("bench", Ports::any());
    println!("Commit to gone from every sidecar, {WRITES_PER_S} writes/s, {PROBES} probes, 50 ms jitter included\n");
    println!("{:<34} {:>8} {:>8} {:>8} {:>8}", "ms", "p50", "p90", "p99", "max");
    for (cells, sidecars) in [(1, 2), (1, 16), (1, 100), (2, 200)] {
        run(&stack, cells, sidecars);
    }
}

fn run(stack: &Stack, cells: usize, sidecars: usize) {
    let name = format!("bench{sidecars}");
    let mut example = Example::new(stack, BINARY, &name, ExampleOptions::default());
    let rows = PROBES + BACKGROUND_ROWS;
    example.sql(&format!("insert into branch (id, repo_id, name, commit_id) select n, 1, 'b' || n, 'old' from generate_series(0, {rows}) n"));
    let config = std::fs::read_to_string(&example.deployment.config).unwrap();
    let cell = |at| {
        let config = config.replace(&format!("{name}.bus"), &format!("{name}.bus{at}"));
        Deployment::new(BINARY, &config, Some(stack.logs.join(format!("{name}-{at}"))))
    };
    let deployments: Vec<_> = (0..cells).map(cell).collect();
    let _invalidators: Vec<_> = deployments.iter().map(Deployment::invalidator).collect();
    let mut pods: Vec<_> = (0..sidecars).map(|at| deployments[at % cells].pod()).collect();
    let keys: Vec<_> = (0..PROBES).map(|probe| format!("ref:1/b{probe}")).collect();
    thread::scope(|scope| pods.iter_mut().for_each(|pod| drop(scope.spawn(|| pod.catch_up()))));
    pods.iter_mut().for_each(|pod| pod.cache_all(&keys, "old"));
    // Poll the latest slot first. The other pods have then nearly always evicted by their turn.
    pods.sort_by_cached_key(|pod| std::cmp::Reverse((slot(pod) * 1e6) as u64));
    let latest_slot_ms = slot(&pods[0]) * 50.0;
    let (consumer, mut sockets) = (bare_consumer(&example), Vec::from_iter(pods.iter().map(Pod::redis)));
    let cpu = |pods: &[Pod]| {
        [
            pods.iter().map(|pod| pod.node.process.cpu_time()).sum::<Duration>() / sidecars as u32,
            stack.kafka.process().cpu_time(),
        ]
    };
    let (before, began) = (cpu(&pods), Instant::now());

    let (announce, announced) = mpsc::channel();
    let (committed, rate, gone, consumed) = thread::scope(|scope| {
        let gone = scope.spawn(|| {
            announced.into_iter().map(|probe: usize| until_gone(&mut sockets, &keys[probe])).collect::<Vec<_>>()
        });
        let consumed = scope.spawn(|| consume_probes(&consumer));
        let (committed, rate) = write(&mut example.database, announce);
        (committed, rate, gone.join().unwrap(), consumed.join().unwrap())
    });

    let peer = print_row("bare consumer of the CDC topic", &committed, &consumed);
    let ours = print_row(&format!("gone from {sidecars} sidecars, {cells} cell(s)"), &committed, &gone);
    let [sidecar, broker] = [0, 1].map(|at| 100.0 * (cpu(&pods)[at] - before[at]).div_duration_f64(began.elapsed()));
    println!(
        "  {rate:.0} writes/s; latest slot {latest_slot_ms:.0} ms; p99 is {:.1}x the peer's; of a core, a sidecar took \
         {sidecar:.2}% and the broker {broker:.0}%\n",
        ours / peer
    );
}

fn slot(pod: &Pod) -> f64 {
    fenceline_sidecar::client::Client::connect(&pod.socket).unwrap().status().unwrap()["jitter_slot"].as_f64().unwrap()
}

/// Writes at the target rate. Returns when each probe was sent to the database, and the rate reached.
fn write(database: &mut postgres::Client, announce: mpsc::Sender<usize>) -> (Vec<Instant>, f64) {
    let update = database.prepare("update branch set commit_id = 'new', version = version + 1 where id = $1").unwrap();
    let (start, writes) = (Instant::now(), WARM_UP_WRITES + PROBES * WRITES_PER_PROBE);
    let mut committed = Vec::new();
    for n in 0..writes {
        thread::sleep((start + Duration::from_secs(1) * n / WRITES_PER_S).saturating_duration_since(Instant::now()));
        if n >= WARM_UP_WRITES && n % WRITES_PER_PROBE == 0 {
            let probe = committed.len();
            committed.push(Instant::now());
            database.execute(&update, &[&(probe as i64)]).unwrap();
            announce.send(probe).unwrap();
        } else {
            database.execute(&update, &[&i64::from(PROBES + n % BACKGROUND_ROWS)]).unwrap();
        }
    }
    (committed, f64::from(writes) / start.elapsed().as_secs_f64())
}

/// Polls the first sidecar, and then all the others at once.
fn until_gone(sockets: &mut [Redis], key: &str) -> Instant {
    let (start, (first, others)) = (Instant::now(), sockets.split_at_mut(1));
    for mut left in [first, others].map(Vec::from_iter) {
        while !left.is_empty() {
            left.iter_mut().for_each(|redis| redis.write(format!("GET {key}\r\n").as_bytes()).unwrap());
            left.retain_mut(|redis| redis.receive().unwrap() != Reply::Nil);
            assert!(start.elapsed() < WAIT_LIMIT, "{key} is still served");
            thread::sleep(Duration::from_millis((!left.is_empty()).into()));
        }
    }
    Instant::now()
}

fn bare_consumer(example: &Example) -> Client<BaseConsumer<Logging>> {
    let consumer: Client<BaseConsumer<Logging>> =
        example.topics.clients.create(Logging, &[], &[("group.id", "peer"), ("enable.auto.commit", "false")]).unwrap();
    let (topic, mut assignment) = (example.topic("branch"), TopicPartitionList::new());
    for (partition, end) in (0..).zip(example.topics.end_offsets(&topic)) {
        assignment.add_partition_offset(&topic, partition, Offset::Offset(end)).unwrap();
    }
    consumer.assign(&assignment).unwrap();
    consumer
}

fn consume_probes(consumer: &BaseConsumer<Logging>) -> Vec<Instant> {
    let mut seen = vec![None; PROBES as usize];
    let mut missing = seen.len();
    while missing > 0 {
        let record = consumer.poll(WAIT_LIMIT).expect("changes keep coming").unwrap();
        let key: serde_json::Value = serde_json::from_slice(record.key().unwrap()).unwrap();
        if let Some(slot @ None) = seen.get_mut(key["id"].as_u64().unwrap() as usize) {
            *slot = Some(Instant::now());
            missing -= 1;
        }
    }
    seen.into_iter().flatten().collect()
}

/// Returns the p99.
fn print_row(label: &str, from: &[Instant], to: &[Instant]) -> f64 {
    let mut times: Vec<_> =
        from.iter().zip(to).map(|(from, to)| to.duration_since(*from).as_secs_f64() * 1000.0).collect();
    let [p50, p90, p99, max] = [0.5, 0.9, 0.99, 1.0].map(|share| percentile(&mut times, share));
    println!("{label:<34} {p50:>8.1} {p90:>8.1} {p99:>8.1} {max:>8.1}");
    p99
}
