//! django-oscar and Redmine, each with seeded data and the query cache. The programs in tests/applications/driver
//! start their servers, and send the traffic.

use std::{process::Command, thread};

use serde_json::{Map, Value, json};

use crate::{
    checkout::{extension, repository},
    process::Process,
    scenarios::query_setup::{QueryOptions, QuerySetup},
    servers::{
        peers::Peer,
        postgres::Postgres,
        stack::{Ports, Stack},
    },
};

const NAMES: [&str; 2] = ["oscar", "redmine"];
/// Each snapshot of a database's history holds a connection.
const POSTGRES_SETTINGS: [&str; 4] = [
    "wal_level=logical",
    "max_connections=300",
    "shared_preload_libraries=pg_stat_statements",
    "pg_stat_statements.max=50000",
];

/// Both applications, or the one that `FENCELINE_APPLICATION` names, on a stack of their own.
pub struct Applications {
    setups: Vec<(&'static str, QuerySetup)>,
    postgres: Postgres,
    stack: Stack,
}

impl Applications {
    /// Logs go to `.stack/logs/applications`.
    pub fn start(binary: &str) -> Applications {
        let chosen = std::env::var("FENCELINE_APPLICATION").ok();
        let names: Vec<_> = NAMES.into_iter().filter(|name| chosen.as_ref().is_none_or(|only| only == name)).collect();
        assert!(!names.is_empty(), "FENCELINE_APPLICATION must be one of {NAMES:?}");
        let stack = Stack::start("applications", Ports::any());
        let postgres = stack.add_postgres(&POSTGRES_SETTINGS);
        let set_up = |name| {
            let mut seed = driver("sites.py");
            seed.args([&postgres.url(name), name]);
            assert!(seed.status().expect("setpriv runs").success(), "{name} could not be seeded");
            (name, QuerySetup::new(&stack, binary, &postgres.url(name), QueryOptions::default()))
        };
        let setups = thread::scope(|scope| {
            let threads: Vec<_> = names.iter().map(|&name| scope.spawn(move || set_up(name))).collect();
            threads.into_iter().map(|thread| thread.join().expect("the application is set up")).collect()
        });
        Applications { setups, postgres, stack }
    }

    /// Runs a program of the driver, which prints its own report. `peers` are other caches, each with its own Redis.
    pub fn drive(&self, program: &str, peers: &[(&str, Peer)]) {
        let setups = self.setups.iter().map(|(name, setup)| {
            let described = json!({
                "url": self.postgres.url(name),
                "socket_dirs": setup.pods.each_ref().map(|pod| pod.socket.parent()),
                "sidecar_pids": setup.pods.each_ref().map(|pod| pod.node.process.id()),
                "invalidator_pid": setup.invalidator.process.id(),
            });
            ((*name).to_owned(), described)
        });
        let peers = peers.iter().map(|(name, redis)| {
            let described = json!({"url": format!("unix://{}", redis.socket.display()), "pid": redis.process.id()});
            ((*name).to_owned(), described)
        });
        let argument = json!({
            "setups": setups.collect::<Map<String, Value>>(),
            "peers": peers.collect::<Map<String, Value>>(),
            "connect_pid": self.stack.connect.process().id(),
            "logs": self.stack.logs,
        });
        let status = driver(program).arg(argument.to_string()).status().expect("setpriv runs");
        assert!(status.success(), "{program} failed; the servers' logs are in {}", self.stack.logs.display());
        for (name, setup) in &self.setups {
            let map_hits = setup.pods[1].node.metric("fenceline_sidecar_map_hits_total", "fl:q:");
            assert!(map_hits > 0.0, "{name} read no result from shared memory");
        }
    }
}

fn driver(program: &str) -> Command {
    let python = repository(".stack/applications/oscar/bin/python");
    assert!(python.exists(), "{} is missing; run `make applications`", python.display());
    let mut command = Process::command(python);
    command.arg("-B").arg(repository("integration-tests/tests/applications/driver").join(program));
    command.env("PYTHONPATH", extension("python")).env("RUBYLIB", extension("ruby"));
    command
}
