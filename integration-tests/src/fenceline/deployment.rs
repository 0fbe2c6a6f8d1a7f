//! Starts processes of the `fenceline` binary from one configuration.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use fenceline_bus::{Clients, Tail, TailEvent};
use fenceline_config::{Config, ParseContext};
use fenceline_schemas::Invalidation;
use fenceline_service::unix_ms;
use fenceline_sidecar::client::Client;
use tempfile::TempDir;

use crate::{
    fenceline::{
        node::{Node, admin_get},
        pod::Pod,
    },
    process::{Process, free_port},
    wait::eventually,
};

/// One configuration, and the processes started from it.
pub struct Deployment {
    binary: PathBuf,
    pub config: PathBuf,
    dir: TempDir,
    pub(crate) logs: PathBuf,
    started: AtomicUsize,
}

impl Deployment {
    /// Writes `config` to a temporary folder. Logs go to `logs`, or else to that folder.
    pub fn new(binary: &str, config: &str, logs: Option<PathBuf>) -> Deployment {
        let dir = tempfile::Builder::new().prefix("fenceline-").tempdir().expect("there is a temporary folder");
        let logs = logs.unwrap_or_else(|| dir.path().to_owned());
        fs::create_dir_all(&logs).expect("the logs can be written");
        let path = dir.path().join("fenceline.toml");
        fs::write(&path, config).expect("the folder is writable");
        Deployment { binary: binary.into(), config: path, dir, logs, started: AtomicUsize::new(0) }
    }

    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Process::command(&self.binary);
        command.arg(subcommand).arg("--config").arg(&self.config);
        command
    }

    /// Starts an invalidator and `PODS` sidecars, and waits until the sidecars have caught up.
    pub fn start_all<const PODS: usize>(&self) -> (Node, [Pod; PODS]) {
        let invalidator = self.invalidator();
        let mut pods = [(); PODS].map(|()| self.pod());
        std::thread::scope(|scope| pods.iter_mut().for_each(|pod| drop(scope.spawn(|| pod.catch_up()))));
        (invalidator, pods)
    }

    /// Tails the bus from now on. Each call of the returned function gives the invalidations since its last call.
    pub fn watch_bus(&self) -> impl FnMut() -> Vec<Invalidation> + use<> {
        let config = Config::load(&self.config, ParseContext::EMPTY).expect("the configuration is valid");
        let mut tail = Tail::new(&Clients::new(&config.kafka).expect("the settings are valid"), unix_ms())
            .expect("a client can be made");
        eventually("the bus is read", || match tail.poll(Duration::from_millis(100)) {
            Some(TailEvent::Started { .. }) => Ok(()),
            other => Err(format!("{other:?}")),
        });
        move || {
            let events = std::iter::from_fn(|| tail.poll(Duration::from_millis(200)));
            let records = events.filter_map(|event| match event {
                TailEvent::Record { record, .. } => Some(record.expect("the record is readable")),
                TailEvent::Gap { why } => panic!("the bus has a gap: {why}"),
                _ => None,
            });
            records.flat_map(|record| record.invalidations).collect()
        }
    }

    pub fn invalidator(&self) -> Node {
        self.start("invalidator", self.command("invalidator"))
    }

    pub fn pod(&self) -> Pod {
        self.pod_with(&[])
    }

    pub fn pod_with(&self, env: &[(&str, &str)]) -> Pod {
        self.pod_in_with(&self.dir.path().join(format!("pod-{}", self.started.load(Relaxed))), env)
    }

    pub fn pod_in(&self, socket_dir: &Path) -> Pod {
        self.pod_in_with(socket_dir, &[])
    }

    /// Starts a sidecar with its sockets in `socket_dir`, and with extra environment variables.
    pub fn pod_in_with(&self, socket_dir: &Path, env: &[(&str, &str)]) -> Pod {
        let mut command = self.command("sidecar");
        command.env("FENCELINE_SIDECAR_SOCKET_DIR", socket_dir).envs(env.iter().copied());
        let node = self.start("sidecar", command);
        let socket = socket_dir.join("http.sock");
        Pod { client: Client::connect(&socket).expect("a healthy sidecar listens"), socket, node }
    }

    /// Runs `command` with a free admin port, and waits until it is healthy.
    pub fn start(&self, role: &str, mut command: Command) -> Node {
        let admin = format!("127.0.0.1:{}", free_port());
        command.env(format!("FENCELINE_{}_ADMIN", role.to_uppercase()), &admin);
        let log = self.logs.join(format!("{role}-{}.log", self.started.fetch_add(1, Relaxed)));
        let mut process = Process::start(command, &log);
        process.until("fenceline is healthy", || admin_get(&admin, "/healthz"));
        Node { process, admin }
    }
}
