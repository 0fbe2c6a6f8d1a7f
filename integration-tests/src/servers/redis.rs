//! Redis as a shared tier: plain nodes, a cluster, or Sentinel.

use std::{fs, path::PathBuf, process::Command};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{
    clients::resp::{Redis, Reply},
    process::{Process, free_port},
    servers::versions::chosen_build,
    wait::eventually,
};

/// One Redis, Valkey or Sentinel process, on a port and a unix socket.
pub struct RedisNode {
    pub port: u16,
    pub process: Process,
    dir: TempDir,
}

impl RedisNode {
    /// `settings` are lines of redis.conf, in which `$PORT` is its port.
    pub fn start(settings: &str) -> RedisNode {
        let (dir, port) = (tempfile::tempdir().expect("there is a temporary folder"), free_port());
        let base = format!(
            "bind 127.0.0.1\nport {port}\ndir {0}\nunixsocket {0}/socket\nsave ''\nrepl-diskless-sync-delay 0",
            dir.path().display()
        );
        let base =
            if settings.starts_with("sentinel") { base.split("\nsave").next().unwrap_or_default() } else { &base };
        fs::write(dir.path().join("redis.conf"), format!("{base}\n{}\n", settings.replace("$PORT", &port.to_string())))
            .expect("the folder is writable");
        RedisNode { port, process: launch(&dir), dir }
    }

    /// Kills the server and starts it again, on the dump that `SAVE` last made.
    pub fn restart(&mut self) {
        self.process.stop(Signal::KILL);
        self.process = launch(&self.dir);
    }

    pub fn socket(&self) -> PathBuf {
        self.dir.path().join("socket")
    }

    pub fn client(&self) -> Redis {
        Redis::connect(&self.socket()).expect("Redis listens")
    }

    #[track_caller]
    pub fn ask(&self, command: &str) -> String {
        self.client().ask(command)
    }

    /// Polls `command` until its reply contains `words`.
    #[track_caller]
    pub fn until(&self, command: &str, words: &str) {
        eventually(&format!("{command} shows {words}"), || {
            Some(self.ask(command)).filter(|text| text.contains(words)).ok_or_else(|| self.ask(command))
        });
    }

    /// Also false if the connection is closed, as Sentinel does when it changes a node's role.
    pub fn is_primary(&self) -> bool {
        let mut client = self.client();
        let role = client.write(b"ROLE\r\n").and_then(|()| client.receive());
        role.is_ok_and(|role| role.text().starts_with("[master"))
    }

    /// The matching keys on this node, whatever their slot.
    pub fn keys(&self, pattern: &str) -> Vec<String> {
        let Reply::Array(keys) = self.client().call(&["KEYS", pattern]) else { panic!("KEYS gave no list") };
        keys.iter().map(Reply::text).collect()
    }
}

fn launch(dir: &TempDir) -> Process {
    let server = chosen_build("valkey").map_or("redis-server".into(), |bin| bin.join("valkey-server"));
    let (config, mut command) = (dir.path().join("redis.conf"), Process::command(server));
    let is_sentinel = fs::read_to_string(&config).is_ok_and(|text| text.contains("sentinel monitor"));
    command.arg(config).args(is_sentinel.then_some("--sentinel"));
    let mut process = Process::start(command, &dir.path().join("log"));
    process.until("Redis answers", || {
        let reply = Redis::connect(&dir.path().join("socket")).map_err(|error| error.to_string())?.ask("PING");
        if reply.starts_with("-LOADING") { Err(reply) } else { Ok(()) }
    });
    process
}

/// Running nodes, and the configuration that points Fenceline at them.
pub struct RedisTier {
    pub nodes: Vec<RedisNode>,
    /// The start of a `[shared_tier]`, which more keys may follow.
    pub config: String,
    _sentinels: Vec<RedisNode>,
}

/// A TOML array of Redis URLs on loopback.
pub fn node_urls(ports: impl IntoIterator<Item = u16>) -> String {
    format!("{:?}", ports.into_iter().map(|port| format!("redis://127.0.0.1:{port}")).collect::<Vec<_>>())
}

fn urls(nodes: &[RedisNode]) -> String {
    node_urls(nodes.iter().map(|node| node.port))
}

impl RedisTier {
    pub fn plain(count: usize) -> RedisTier {
        let nodes: Vec<_> = (0..count).map(|_| RedisNode::start("")).collect();
        RedisTier { config: format!("[shared_tier]\nnodes = {}\n", urls(&nodes)), nodes, _sentinels: Vec::new() }
    }

    /// Three primaries, and then a replica of each.
    pub fn cluster() -> RedisTier {
        let settings = "cluster-enabled yes\ncluster-node-timeout 3000\ncluster-replica-validity-factor 0\ncluster-require-full-coverage no\nrepl-ping-replica-period 1";
        let (nodes, buses): (Vec<_>, Vec<_>) = [(); 6]
            .map(|()| free_port())
            .into_iter()
            .map(|bus| (RedisNode::start(&format!("{settings}\ncluster-port {bus}")), bus))
            .unzip();
        for (index, node) in nodes.iter().enumerate() {
            node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            if index < 3 {
                node.ask(&format!("CLUSTER ADDSLOTSRANGE {} {}", index * 16_384 / 3, (index + 1) * 16_384 / 3 - 1));
            }
        }
        for (index, node) in nodes.iter().enumerate() {
            (0..index).for_each(|other| {
                _ = node.ask(&format!("CLUSTER MEET 127.0.0.1 {} {}", nodes[other].port, buses[other]))
            });
        }
        for (primary, replica) in nodes.iter().zip(&nodes[3..]) {
            replica.until(&format!("CLUSTER REPLICATE {}", primary.ask("CLUSTER MYID")), "OK");
        }
        for node in &nodes {
            ["cluster_state:ok", "cluster_slots_ok:16384"].iter().for_each(|words| node.until("CLUSTER INFO", words));
            nodes.iter().for_each(|other| node.until("CLUSTER SLOTS", &format!(" {} ", other.port)));
        }
        RedisTier { config: format!("[shared_tier]\ncluster = {}\n", urls(&nodes[..2])), nodes, _sentinels: Vec::new() }
    }

    /// A primary, two replicas and three Sentinels.
    pub fn sentinel() -> RedisTier {
        let mut nodes = vec![RedisNode::start("")];
        let port = nodes[0].port;
        nodes.extend([(); 2].map(|()| RedisNode::start(&format!("replicaof 127.0.0.1 {port}"))));
        nodes[1..].iter().for_each(|replica| replica.until("INFO replication", "master_link_status:up"));
        let settings = format!(
            "sentinel monitor main 127.0.0.1 {port} 2\nsentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 5000"
        );
        let sentinels = Vec::from([(); 3].map(|()| RedisNode::start(&settings)));
        sentinels
            .iter()
            .for_each(|sentinel| sentinel.until("SENTINEL MASTER main", "num-slaves 2 num-other-sentinels 2"));
        let config = format!("[shared_tier]\nsentinel = {{ master = 'main', nodes = {} }}\n", urls(&sentinels));
        RedisTier { nodes, config, _sentinels: sentinels }
    }

    /// The index in `nodes` of the cluster's primary for this key.
    pub fn primary_of(&self, name: &str) -> usize {
        let owns =
            |node: &RedisNode| node.is_primary() && !node.client().call(&["EXISTS", name]).text().starts_with('-');
        self.nodes.iter().position(owns).expect("a primary has its slot")
    }

    /// Moves `slots` hash slots from the cluster's first primary to its second.
    pub fn reshard(&self, slots: usize) {
        let [from, to] = [0, 1].map(|index| self.nodes[index].ask("CLUSTER MYID"));
        let arguments = format!(
            "--cluster reshard 127.0.0.1:{} --cluster-from {from} --cluster-to {to} --cluster-slots {slots} --cluster-yes",
            self.nodes[0].port
        );
        let output = Command::new("redis-cli").args(arguments.split(' ')).output().expect("redis-cli is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    }
}
