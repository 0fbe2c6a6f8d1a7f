//! The loads that would take a sidecar past `memory`.

use fenceline_client::{Client, Options, Row};

use super::{
    bursts,
    load::{BLOBS, Load, VALUE_BYTES},
    mix,
};
use crate::{
    clients::resp::{Redis, Reply},
    wait::eventually,
};

type Scenario = (&'static str, fn(&Load));

/// Named loads. Each panics if a client that reads promptly does not get its whole reply.
pub const SCENARIOS: [Scenario; 13] = [
    ("32 clients MGET 16 Git blobs of 1 MB", |load| {
        load.in_parallel(32, |client, redis| {
            let keys = (0..16).map(|turn| load.blobs[(client * 5 + turn) % BLOBS].clone());
            assert_values(redis, keys, load.scaled(1_000_000));
        });
    }),
    ("24 origin loads of 12 MB", |load| {
        load.in_parallel(24, |client, redis| {
            assert_values(redis, [format!("large:{client}")], load.scaled(12_000_000))
        });
    }),
    ("32 MGETs of hits behind a slow origin key", |load| {
        let hits = || (0..load.scaled(200)).map(|n| format!("v:{}", n % 64));
        load.in_parallel(32, |_, redis| {
            assert_values(redis, ["slow:1".to_owned()].into_iter().chain(hits()), VALUE_BYTES)
        });
    }),
    ("one MGET of 2,500 values and a shared key", |load| {
        let keys = (0..load.scaled(2500)).map(|n| format!("v:{}", n % 64)).chain(["shared:value".to_owned()]);
        assert_values(&mut load.connect(), keys, VALUE_BYTES);
    }),
    ("8 clients MGET 64 values of 60 KB, ten times", |load| {
        load.in_parallel(8, |_, redis| {
            (0..10).for_each(|_| assert_values(redis, (0..64).map(|n| format!("v:{n}")), VALUE_BYTES))
        });
    }),
    ("16 clients GET a shared value of 4 MB", |load| {
        load.in_parallel(16, |_, redis| {
            assert_eq!(length(&redis.call(&["GET", "shared:large"])), load.scaled(4_000_000))
        });
    }),
    ("300 subscribers get a message of 1,000 KiB", |load| drop(bursts::messages(load, 300))),
    ("300 blocked pops get 1,000 KiB each", |load| bursts::pops(load, 300)),
    ("GETs of 16 MiB keys, and as much JSON for a schema", bursts::huge_requests),
    ("dependent values end, but one in a hundred", |load| bursts::dependents(load, load.scaled(20_000))),
    ("100,000 misses and tracked keys, 50,000 prefixes", |load| bursts::bookkeeping(load, load.scaled(100_000))),
    ("a seeded mix of every feature", mix::run),
    ("the same, beside a map at its largest", |load| {
        load.flush_cached();
        let client = Client::new(Options::at(&load.socket));
        let read = |n| client.get_or_load(format!("idx:{n:040}"), || Ok(Some(Row::new([n as u8; 20_000]))));
        // Once the client has the map, each fill is copied into it.
        eventually("the map is read", || (read(0), client.stats().map_hits > 0).1.then_some(()).ok_or(()));
        (0..(load.memory_mib << 20) / 3 / 20_000).for_each(|n| assert!(read(n).is_ok()));
        mix::run(load);
    }),
];

#[track_caller]
fn length(reply: &Reply) -> usize {
    let Reply::Bulk(bytes) = reply else { panic!("{:.200} is no value", reply.text()) };
    bytes.len()
}

/// Checks the length of each value of an `MGET`. A Git object is longer by its header.
#[track_caller]
fn assert_values(redis: &mut Redis, keys: impl IntoIterator<Item = String>, bytes: usize) {
    let words: Vec<_> = ["MGET".to_owned()].into_iter().chain(keys).collect();
    let reply = redis.call(&words);
    let Reply::Array(values) = &reply else { panic!("{:.200}", reply.text()) };
    assert_eq!(values.len(), words.len() - 1);
    values.iter().for_each(|value| assert!((bytes..bytes + 16).contains(&length(value))));
}
