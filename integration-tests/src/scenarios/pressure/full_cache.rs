//! Starts the sidecar, and fills its cache.

use std::time::Duration;

use tempfile::TempDir;

use super::load::{BLOBS, Load, VALUE_BYTES};
use crate::{
    clients::load::fill_resp,
    fenceline::fleet::Fleet,
    git::Repository,
    servers::{origin::Origin, redis::RedisTier},
};

/// A fleet whose pod `a` has a full cache, with a shared tier, origins and a Git repository behind it.
pub struct Pressure {
    pub fleet: Fleet,
    pub tier: RedisTier,
    pub load: Load,
    /// How many keys `capacity` has used.
    filled: usize,
    _root: TempDir,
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
        let schema = root.path().join("schema.json");
        std::fs::write(&schema, r#"{"type": "array"}"#).expect("the folder is writable");
        let config = format!(
            "[sidecar]\nmemory = '{memory_mib}MiB'\norigin_budget = 100000\nkey_budget = 100000\n[git]\nroot = {:?}\n\
             {}timeout = '10s'\ncommand_timeout = '20s'\n[[namespace]]\nprefix = ''\nttl = '1h'\n[[namespace]]\nprefix = 'shared:'\nmode = 'shared'\n\
             [[namespace]]\nprefix = 'json:'\nmax_value = {largest}\nvalue_schema = {schema:?}\n\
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
        // A write soon after an invalidation lives only for `settle`, and the bus has just started with an
        // invalidation.
        let keys: Vec<_> = (0..64).map(|n| format!("v:{n}")).collect();
        fleet.a.cache_all(&keys, &"x".repeat(VALUE_BYTES));
        let load = Load { socket: fleet.a.resp_socket(), redis_socket: tier.nodes[0].socket(), memory_mib, blobs };
        let mut pressure = Pressure { load, fleet, tier, filled: 0, _root: root };
        pressure.capacity();
        pressure
    }

    /// Fills the cache, and returns the bytes of entries that it may then hold.
    pub fn capacity(&mut self) -> f64 {
        let (count, first, pod) = ((self.load.memory_mib << 20) / 20_000, self.filled, &mut self.fleet.a);
        self.filled += count;
        fill_resp(&pod.resp_socket(), count, |n| format!("idx:{:040}", first + n), 20_000);
        let status = pod.status();
        let [held, most] =
            ["store_bytes", "max_store_bytes"].map(|name| status[name].as_f64().expect("it is a number"));
        assert!(held > 0.9 * most, "{status}");
        most
    }

    /// What the sidecar's allocator has handed out, as a share of `memory`. The entries' own bytes lie elsewhere.
    pub fn heap_share(&self) -> f64 {
        self.fleet.a.node.metric("fenceline_sidecar_heap_bytes", "") / (self.load.memory_mib << 20) as f64
    }

    /// Runs the scenario, and returns the most that `heap_share` was seen to grow by meanwhile.
    pub fn run(&self, scenario: fn(&Load)) -> f64 {
        let (before, mut most) = (self.heap_share(), 0.0_f64);
        std::thread::scope(|scope| {
            let load = &self.load;
            let clients = scope.spawn(move || scenario(load));
            while !clients.is_finished() {
                most = most.max(self.heap_share() - before);
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        most
    }

    /// The sidecar's peak resident memory, as a share of `memory`.
    pub fn peak_share(&self) -> f64 {
        self.fleet.a.node.process.memory_bytes("VmHWM") as f64 / (self.load.memory_mib << 20) as f64
    }
}
