//! How many loads one change costs a key that is read all the time, under default settings. The peer is the last release.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::time::{Duration, Instant};

use fenceline_integration_tests::{Plan, Ports, Redis, Reply, Setup, Stack};

/// A bare fill gets its whole TTL ten minutes after a change, and the one before it may last nearly as long again.
const WATCHED: Duration = Duration::from_secs(1260);

/// It returns whether it had to load.
type Reader = fn(&mut Redis) -> bool;

const READERS: [(&str, Reader); 2] = [
    ("with leases", |redis| {
        let reply = redis.call(&["FL.GET", "k:1"]);
        (reply.field("status") == "miss")
            .then(|| redis.ask(&format!("FL.SET k:1 v LEASE {}", reply.field("lease"))))
            .is_some()
    }),
    ("with bare fills", |redis| (redis.call(&["GET", "k:2"]) == Reply::Nil).then(|| redis.ask("SET k:2 v")).is_some()),
];

fn main() {
    let stack = Stack::start("bench-loads", Ports::any());
    let schema = "create table t (id int primary key, v int); insert into t values (1, 0), (2, 0)";
    let config = "[[rule]]\ntable = 'public.t'\nkey = 'k:{id}'";
    let plan = Plan { schema, config, topics: &["public.t"], ..Plan::default() };
    let mut setup = Setup::new(&stack, env!("CARGO_BIN_EXE_fenceline"), "loads", plan);
    let ((_invalidator, [today]), released) = (setup.deployment.start_all(), setup.released());
    let mut pods = [today, released.pod()];
    pods.iter_mut().for_each(|pod| pod.cache_all(&["k:1", "k:2"], "v"));

    let (mut clients, mut loads) = (pods.each_ref().map(|pod| pod.redis()), [const { [const { Vec::new() }; 2] }; 2]);
    setup.sql("update t set v = 1");
    let changed = Instant::now();
    while changed.elapsed() < WATCHED {
        for (redis, loads) in clients.iter_mut().zip(&mut loads) {
            for ((_, read), loads) in READERS.iter().zip(loads) {
                loads.extend(read(redis).then(|| changed.elapsed().as_secs()));
            }
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    for (side, loads) in ["today", "the release"].iter().zip(loads) {
        for ((title, _), seconds) in READERS.iter().zip(loads) {
            println!("{side}, {title}: {} loads, at {seconds:?} s", seconds.len());
        }
    }
}
