//! How many loads one change costs a key that is read constantly, with a TTL of an hour and default settings otherwise.
//! The peer is the last release.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::time::{Duration, Instant};

use fenceline_integration_tests::{Ports, Redis, Reply, Setup, SetupOptions, Stack};

/// A bare fill gets its full TTL ten minutes after a change. The value before that may last nearly as long again, so
/// its expiry is computed from its TTL.
const WATCHED: Duration = Duration::from_secs(615);
/// A value with more than this left got its full TTL of an hour.
const LONG_S: u64 = 1800;

/// Reads a key, and fills it on a miss. Returns whether it missed.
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
    let schema = "create table t (id int primary key, v int); insert into t values (1, 0), (2, 0), (3, 0)";
    let config = "[[rule]]\ntable = 'public.t'\nkey = 'k:{id}'";
    let options = SetupOptions { schema, config, topics: &["public.t"], ..SetupOptions::default() };
    let mut setup = Setup::new(&stack, env!("CARGO_BIN_EXE_fenceline"), "loads", options);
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
    for ((side, redis), loads) in ["today", "the release"].iter().zip(&mut clients).zip(loads) {
        let ttl_s = |redis: &mut Redis, id| redis.ask(&format!("TTL k:{id}")).parse::<u64>().unwrap();
        assert_eq!(redis.call(&["GET", "k:3"]), Reply::Nil);
        redis.ask("SET k:3 v");
        assert!(ttl_s(redis, 3) > LONG_S, "a bare fill is still cut short");
        for (((title, _), mut seconds), id) in READERS.iter().zip(loads).zip(1..) {
            let left_s = ttl_s(redis, id);
            seconds.extend((left_s < LONG_S).then(|| changed.elapsed().as_secs() + left_s));
            println!("{side}, {title}: {} loads, at {seconds:?} s", seconds.len());
        }
    }
}
