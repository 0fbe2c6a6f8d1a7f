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
        // A write soon after an invalidation lives only for `settle`, and the bus has just started with an
        // invalidation.
        let keys: Vec<_> = (0..64).map(|n| format!("v:{n}")).collect();
        fleet.a.cache_all(&keys, &"x".repeat(VALUE_BYTES));
        fill_resp(&fleet.a.resp_socket(), (memory_mib << 20) / 20_000, |n| format!("idx:{n:040}"), 20_000);
        let status = fleet.a.status();
        assert!(status["store_bytes"].as_f64() > status["max_store_bytes"].as_f64().map(|most| 0.9 * most), "{status}");
        Pressure { load: Load { socket: fleet.a.resp_socket(), memory_mib, blobs }, fleet, tier, _root: root }
    }

    /// The sidecar's peak resident memory, as a share of `memory`.
    pub fn peak_share(&self) -> f64 {
        self.fleet.a.node.process.memory_bytes("VmHWM") as f64 / (self.load.memory_mib << 20) as f64
    }
}
