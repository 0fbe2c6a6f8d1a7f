//! A sidecar with a full cache, and loads that would take it past `memory`. Sizes are those for 256 MiB, and shrink with it.

mod mix;

use std::{path::PathBuf, thread, time::Duration};

use fenceline_client::{Client, Options, Row};
use tempfile::TempDir;

use crate::{Fleet, Origin, Redis, RedisTier, Reply, Repository, eventually, fill_resp};

const BLOBS: usize = 64;
/// Of the values under `v:`, which fill the cache.
const VALUE_BYTES: usize = 60_000;

type Scenario = (&'static str, fn(&Load));

/// Each fails if a client that reads promptly does not get its whole reply.
pub const SCENARIOS: [Scenario; 8] = [
    ("32 clients MGET 16 Git blobs of 1 MB", |own| {
        own.in_parallel(32, |client, redis| {
            let keys = (0..16).map(|turn| own.blobs[(client * 5 + turn) % BLOBS].clone());
            assert_values(redis, keys, own.scaled(1_000_000));
        });
    }),
    ("24 origin loads of 12 MB", |own| {
        own.in_parallel(24, |client, redis| assert_values(redis, [format!("large:{client}")], own.scaled(12_000_000)));
    }),
    ("32 MGETs of hits behind a slow origin key", |own| {
        let hits = || (0..own.scaled(200)).map(|n| format!("v:{}", n % 64));
        own.in_parallel(32, |_, redis| {
            assert_values(redis, ["slow:1".to_owned()].into_iter().chain(hits()), VALUE_BYTES)
        });
    }),
    ("one MGET of 2,500 values and a shared key", |own| {
        let keys = (0..own.scaled(2500)).map(|n| format!("v:{}", n % 64)).chain(["shared:value".to_owned()]);
        assert_values(&mut own.connect(), keys, VALUE_BYTES);
    }),
    ("8 clients MGET 64 values of 60 KB, ten times", |own| {
        own.in_parallel(8, |_, redis| {
            (0..10).for_each(|_| assert_values(redis, (0..64).map(|n| format!("v:{n}")), VALUE_BYTES))
        });
    }),
    ("16 clients GET a shared value of 4 MB", |own| {
        own.in_parallel(16, |_, redis| {
            assert_eq!(length(&redis.call(&["GET", "shared:large"])), own.scaled(4_000_000))
        });
    }),
    ("a seeded mix of all commands and readers", mix::run),
    ("the same, beside a map at its largest", |own| {
        own.flush_cached();
        let client = Client::new(Options::at(&own.socket));
        let read = |n| client.get_or_load(format!("idx:{n:040}"), || Ok(Some(Row::new([n as u8; 20_000]))));
        // Once the client has the map, each fill is copied into it.
        eventually("the map is read", || (read(0), client.stats().map_hits > 0).1.then_some(()).ok_or(()));
        (0..(own.memory_mib << 20) / 3 / 20_000).for_each(|n| assert!(read(n).is_ok()));
        mix::run(own);
    }),
];

pub struct Pressure {
    pub fleet: Fleet,
    pub tier: RedisTier,
    pub load: Load,
    _root: TempDir,
}

/// What its clients know.
pub struct Load {
    socket: PathBuf,
    memory_mib: usize,
    /// Their keys.
    blobs: Vec<String>,
}

#[track_caller]
fn length(reply: &Reply) -> usize {
    let Reply::Bulk(bytes) = reply else { panic!("{:.200} is no value", reply.text()) };
    bytes.len()
}

/// A Git object has a header in front.
#[track_caller]
fn assert_values(redis: &mut Redis, keys: impl IntoIterator<Item = String>, bytes: usize) {
    let words: Vec<_> = ["MGET".to_owned()].into_iter().chain(keys).collect();
    let reply = redis.call(&words);
    let Reply::Array(values) = &reply else { panic!("{:.200}", reply.text()) };
    assert_eq!(values.len(), words.len() - 1);
    values.iter().for_each(|value| assert!((bytes..bytes + 16).contains(&length(value))));
}

impl Pressure {
    pub fn new(binary: &str, memory_mib: usize) -> Pressure {
        let scaled = |bytes: usize| bytes * memory_mib / 256;
        let (root, tier) = (tempfile::tempdir().expect("there is a temporary folder"), RedisTier::plain(1));
        let repository = Repository::init(&root.path().join("r.git"), "--bare");
        let blobs = (0..BLOBS).map(|n| format!("obj:r.git/{}", repository.blob(&vec![n as u8; scaled(1_000_000)])));
        let blobs = blobs.collect();
        let [large, slow] = [scaled(12_000_000), VALUE_BYTES].map(|bytes| Origin::start(&"x".repeat(bytes)));
        slow.delay(Duration::from_secs(1));
        let origin = |prefix: &str, origin: &Origin| {
            format!(
                "[[namespace]]\nprefix = '{prefix}'\nttl = '1h'\norigin = '{}/{{path}}'\norigin_timeout = '20s'",
                origin.url
            )
        };
        let config = format!(
            "[sidecar]\nmemory = '{memory_mib}MiB'\norigin_budget = 100000\nkey_budget = 100000\n[git]\nroot = {:?}\n\
             {}timeout = '10s'\ncommand_timeout = '20s'\n[[namespace]]\nprefix = ''\nttl = '1h'\n[[namespace]]\nprefix = 'shared:'\nmode = 'shared'\n\
             [[namespace]]\nprefix = 'v:'\nttl = '1h'\npolicy = 'pinned'\n\
             [[namespace]]\nprefix = 'wide:'\nttl = '1h'\nmax_value = {largest}\n{}\nmax_value = {largest}\n{}",
            root.path(),
            tier.config,
            origin("large:", &large),
            origin("slow:", &slow),
            largest = (memory_mib << 20) / 16,
        );
        for (key, bytes) in [("shared:value", VALUE_BYTES), ("shared:large", scaled(4_000_000))] {
            tier.nodes[0].client().call(&["SET", key, &"x".repeat(bytes)]);
        }
        let mut fleet = Fleet::new(binary, &config);
        // A write that follows an invalidation closely lives only for `settle`, and the bus has just begun with one.
        let keys: Vec<_> = (0..64).map(|n| format!("v:{n}")).collect();
        fleet.a.cache_all(&keys, &"x".repeat(VALUE_BYTES));
        fill_resp(&fleet.a.resp_socket(), (memory_mib << 20) / 20_000, |n| format!("idx:{n:040}"), 20_000);
        let status = fleet.a.status();
        assert!(status["store_bytes"].as_f64() > status["max_store_bytes"].as_f64().map(|most| 0.9 * most), "{status}");
        Pressure { load: Load { socket: fleet.a.resp_socket(), memory_mib, blobs }, fleet, tier, _root: root }
    }

    /// The most that the process has ever had resident, over `memory`.
    pub fn peak_share(&self) -> f64 {
        self.fleet.a.node.process.memory_bytes("VmHWM") as f64 / (self.load.memory_mib << 20) as f64
    }
}

impl Load {
    fn connect(&self) -> Redis {
        Redis::connect(&self.socket).expect("the sidecar listens")
    }

    fn flush_cached(&self) {
        let reply = self.connect().ask("FLUSHDB");
        assert!(reply.starts_with("-ERR the cached keys are gone"), "{reply}");
    }

    fn scaled(&self, size: usize) -> usize {
        size * self.memory_mib / 256
    }

    fn in_parallel(&self, clients: usize, work: impl Fn(usize, &mut Redis) + Sync) {
        let connections: Vec<_> = (0..clients).map(|_| self.connect()).collect();
        thread::scope(|scope| {
            for (client, mut redis) in connections.into_iter().enumerate() {
                let work = &work;
                scope.spawn(move || work(client, &mut redis));
            }
        });
    }
}
