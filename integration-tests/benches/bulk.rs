//! One update of 200,000 rows: what it does to the readers of another table, and how fast `init`'s connector carries it.
//! The peer is a connector with Debezium's and Kafka's defaults.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use fenceline_integration_tests::{Pod, Ports, QueryOptions, QuerySetup, Signal, Stack, Topics, eventually};

const ROWS: i64 = 200_000;
const UPDATE: &str = "update item set stock = stock + 1";
const RESULT: &str = "fl:q:other";
const ROUNDS: usize = 2;

fn main() {
    let stack = Stack::start("bench", Ports::any());
    let [mut ours, mut theirs] = ["ours", "theirs"].map(|name| {
        let mut database = stack.postgres.create_empty_database(name);
        let schema = format!(
            "create table other (id int primary key); create table heartbeat (id int primary key, at timestamptz);
             create table item (id int primary key, shop_id int, stock int, name text); create index on item (shop_id);
             insert into item select n, n % 1000, 0, 'item ' || n from generate_series(1, {ROWS}) n"
        );
        database.batch_execute(&schema).map(|()| database).unwrap()
    });
    let binary = env!("CARGO_BIN_EXE_fenceline");
    let mut setup = QuerySetup::new(&stack, binary, &stack.postgres.url("ours"), QueryOptions::default());
    for busy_threads in [0, 2] {
        read_during_update(&mut setup.pods[0], &mut ours, busy_threads);
    }
    setup.invalidator.process.stop(Signal::TERM);

    stack.connect.add_postgres("theirs", stack.postgres.port, &[]);
    stack.connect.edit("theirs", &[("poll.interval.ms", None), ("producer.override.linger.ms", None)]);
    let (topics, link) = (Topics::new(&stack.kafka.address), &stack.kafka.links[0]);
    topics.create("theirs.public.item", 1);
    link.delay(1, Duration::from_millis(2));
    println!("\n{:<24} {:>10} {:>10} {:>6}", "rows a second", "init's", "default", "ratio");
    for (name, brokers) in
        [("on loopback", stack.kafka.address.clone()), ("2 ms to the broker", format!("127.0.0.1:{}", link.port))]
    {
        for connector in [&setup.connector, "theirs"] {
            stack.connect.edit(connector, &[("producer.override.bootstrap.servers", Some(&brokers))]);
        }
        let mut best = [0.0_f64; 2];
        for _ in 0..ROUNDS {
            best[0] = best[0].max(rows_per_s(&mut ours, &topics, "fenceline_ours.changes"));
            best[1] = best[1].max(rows_per_s(&mut theirs, &topics, "theirs.public.item"));
        }
        println!("{name:<24} {:>10.0} {:>10.0} {:>6.2}", best[0], best[1], best[0] / best[1]);
    }
}

/// From the update's first thousand records in Kafka to its last.
fn rows_per_s(database: &mut postgres::Client, topics: &Topics, topic: &str) -> f64 {
    let before = topics.end_offsets(topic)[0];
    database.batch_execute(UPDATE).unwrap();
    let until = |count| {
        let arrived = eventually("the rows arrive", || {
            Some(topics.end_offsets(topic)[0] - before).filter(|&now| now >= count).ok_or(())
        });
        (arrived.min(ROWS), Instant::now())
    };
    let ((first, began), (last, ended)) = (until(1000), until(ROWS));
    (last - first) as f64 / (ended - began).as_secs_f64()
}

fn read_during_update(pod: &mut Pod, database: &mut postgres::Client, busy_threads: usize) {
    let mut redis = pod.redis();
    eventually("a result of the other table is cached for its whole TTL", || {
        let lease = redis.ask("FL.LEASE");
        redis.ask(&format!("FL.FILL {RESULT} rows {lease} DEPENDS 1 fl:t:fenceline_ours:public.other:*"));
        redis.ask(&format!("TTL {RESULT}")).parse().ok().filter(|&ttl_s: &i64| ttl_s > 600).ok_or(())
    });
    let (is_done, mut counts, mut most_lag_ms) = (AtomicBool::new(false), [0; 3], 0);
    thread::scope(|scope| {
        for _ in 0..busy_threads {
            scope.spawn(|| std::iter::repeat_with(|| is_done.load(Relaxed)).any(|is_done| is_done));
        }
        let update = scope.spawn(|| database.batch_execute(UPDATE).map(|()| Instant::now()).unwrap());
        let (mut update, mut committed) = (Some(update), None::<Instant>);
        while !is_done.load(Relaxed) {
            committed = committed.or_else(|| update.take_if(|it| it.is_finished()).map(|it| it.join().unwrap()));
            let since_commit_ms = committed.map(|at| at.elapsed().as_millis() as u64);
            let lag_ms = pod.status()["sources"][0]["lag_ms"].as_u64().unwrap();
            let (is_stale, is_hit) = (pod.get("any:key").status == 503, pod.get(RESULT).status == 200);
            counts = [counts[0] + 1, counts[1] + usize::from(is_stale), counts[2] + usize::from(!is_hit)];
            most_lag_ms = most_lag_ms.max(lag_ms);
            is_done.store(since_commit_ms > Some(lag_ms), Relaxed);
            thread::sleep(Duration::from_millis(20));
        }
    });
    let [reads, stale, misses] = counts;
    println!(
        "beside {busy_threads} busy threads: of {reads} reads, {stale} STALE and {misses} misses; lag up to {most_lag_ms} ms"
    );
}
