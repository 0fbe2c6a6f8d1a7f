//! Processes of the `fenceline` binary.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use fenceline_bus::{Clients, Event, Tail};
use fenceline_config::{Config, Surroundings};
use fenceline_schemas::Invalidation;
use fenceline_service::unix_ms;
use fenceline_sidecar::client::{Client, Response};
use tempfile::TempDir;

use crate::{PATIENCE, Process, Redis, eventually, free_port};

/// One configuration, and the processes started from it.
pub struct Deployment {
    binary: PathBuf,
    pub config: PathBuf,
    dir: TempDir,
    pub(crate) logs: PathBuf,
    started: AtomicUsize,
}

impl Deployment {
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

    /// An invalidator and pods that have caught up.
    pub fn start_all<const PODS: usize>(&self) -> (Node, [Pod; PODS]) {
        let invalidator = self.invalidator();
        let mut pods = [(); PODS].map(|()| self.pod());
        std::thread::scope(|scope| pods.iter_mut().for_each(|pod| drop(scope.spawn(|| pod.catch_up()))));
        (invalidator, pods)
    }

    /// Follows the bus from now on. Each call of the result gives the invalidations that have come since the last.
    pub fn watch_bus(&self) -> impl FnMut() -> Vec<Invalidation> + use<> {
        let config = Config::load(&self.config, Surroundings::EMPTY).expect("the configuration is valid");
        let mut tail = Tail::new(&Clients::new(&config.kafka).expect("the settings are valid"), unix_ms())
            .expect("a client can be made");
        eventually("the bus is read", || match tail.poll(Duration::from_millis(100)) {
            Some(Event::Started { .. }) => Ok(()),
            other => Err(format!("{other:?}")),
        });
        move || {
            let events = std::iter::from_fn(|| tail.poll(Duration::from_millis(200)));
            let records = events.filter_map(|event| match event {
                Event::Record { record, .. } => Some(record.expect("the record is readable")),
                Event::Gap { why } => panic!("the bus has a gap: {why}"),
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

    pub fn pod_in_with(&self, socket_dir: &Path, env: &[(&str, &str)]) -> Pod {
        let mut command = self.command("sidecar");
        command.env("FENCELINE_SIDECAR_SOCKET_DIR", socket_dir).envs(env.iter().copied());
        let node = self.start("sidecar", command);
        let socket = socket_dir.join("http.sock");
        Pod { client: Client::connect(&socket).expect("a healthy sidecar listens"), socket, node }
    }

    pub fn start(&self, role: &str, mut command: Command) -> Node {
        let admin = format!("127.0.0.1:{}", free_port());
        command.env(format!("FENCELINE_{}_ADMIN", role.to_uppercase()), &admin);
        let log = self.logs.join(format!("{role}-{}.log", self.started.fetch_add(1, Relaxed)));
        let mut process = Process::start(command, &log);
        process.until("fenceline is healthy", || admin_get(&admin, "/healthz"));
        Node { process, admin }
    }
}

pub struct Node {
    pub process: Process,
    pub admin: String,
}

fn admin_get(admin: &str, path: &str) -> anyhow::Result<String> {
    let mut response = crate::http().get(format!("http://{admin}{path}")).call()?;
    anyhow::ensure!(response.status() == 200, "{path} answered {}", response.status());
    Ok(response.body_mut().read_to_string()?)
}

impl Node {
    pub fn metrics(&self) -> String {
        admin_get(&self.admin, "/metrics").expect("the admin port answers")
    }

    /// The sum of the series of `name` whose labels hold `label`. There must be one.
    #[track_caller]
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        let text = self.metrics();
        let series = text.lines().filter(|line| {
            line.strip_prefix(name).is_some_and(|rest| rest.starts_with([' ', '{']) && rest.contains(label))
        });
        let values = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no series {name} with {label} in:\n{text}"))
    }

    /// Of the rule with this template.
    pub fn rule_state(&self, rule: &str) -> Option<String> {
        let text = self.metrics();
        let is_set = |line: &&str| line.starts_with("fenceline_invalidator_rule_state") && line.ends_with(" 1");
        let line = text.lines().filter(is_set).find(|line| line.contains(&format!("rule={rule:?}")))?;
        Some(line.split("state=\"").nth(1)?.split('"').next()?.to_owned())
    }

    #[track_caller]
    pub fn until_rule_is(&self, rule: &str, state: &str) {
        eventually(&format!("{rule} is {state}"), || {
            Some(self.rule_state(rule)).filter(|own| own.as_deref() == Some(state)).ok_or_else(|| self.process.log())
        });
    }

    pub fn widenings(&self, cause: &str) -> f64 {
        self.metric("fenceline_invalidator_widenings_total", &format!("cause=\"{cause}"))
    }
}

/// What is left of a hit's life, unless it never ends.
pub fn ttl_ms(response: &Response) -> Option<u64> {
    response.header("Fenceline-TTL")?.strip_suffix("ms")?.parse().ok()
}

pub struct Pod {
    pub client: Client,
    pub socket: PathBuf,
    pub node: Node,
}

impl Pod {
    pub fn resp_socket(&self) -> PathBuf {
        self.socket.with_file_name("resp.sock")
    }

    pub fn redis(&self) -> Redis {
        Redis::connect(&self.resp_socket()).expect("the sidecar listens")
    }

    pub fn get(&mut self, key: &str) -> Response {
        self.client.get(key, &[]).expect("the sidecar answers")
    }

    pub fn put(&mut self, key: &str, value: &str, headers: &[(&str, &str)]) -> Response {
        self.client.put(key, value.as_bytes(), headers).expect("the sidecar answers")
    }

    pub fn status(&mut self) -> serde_json::Value {
        self.client.status().expect("the sidecar answers")
    }

    #[track_caller]
    pub fn until_status(&mut self, key: &str, status: u16) -> Response {
        eventually(&format!("{key} answers {status}"), || {
            let response = self.get(key);
            if response.status == status { Ok(response) } else { Err((response.status, response.text())) }
        })
    }

    /// Waits for a miss.
    #[track_caller]
    pub fn lease(&mut self, key: &str) -> String {
        self.until_status(key, 404).header("Fenceline-Lease").expect("a miss has a lease").to_owned()
    }

    /// Waits until every change committed before this call has been applied here.
    #[track_caller]
    pub fn catch_up(&mut self) {
        let start = std::time::Instant::now();
        eventually("the watermark passes the present", || {
            let waited_ms = start.elapsed().as_millis() as u64;
            let status = self.status();
            let sources = status["sources"].as_array().expect("there are sources");
            let passed =
                sources.iter().all(|source| source["lag_ms"].as_u64().is_some_and(|lag_ms| lag_ms < waited_ms));
            if passed { Ok(()) } else { Err(status) }
        });
    }

    /// As a reader would, however briefly the value will stay.
    #[track_caller]
    pub fn fill(&mut self, key: &str, value: &str) {
        eventually("a fill is stored", || {
            let miss = self.get(key);
            let stored =
                miss.header("Fenceline-Lease").map(|lease| self.put(key, value, &[("Fenceline-Lease", lease)]));
            let stored = stored.map(|response| response.status);
            if miss.status == 200 || stored == Some(204) { Ok(()) } else { Err((miss.status, stored)) }
        });
    }

    /// Fills the key until no doubt shortens its life. After an invalidation that takes half of `max_lag`.
    #[track_caller]
    pub fn cache(&mut self, key: &str, value: &str) {
        self.cache_all(&[key], value);
    }

    #[track_caller]
    pub fn cache_all(&mut self, keys: &[impl AsRef<str>], value: &str) {
        self.until_lasting(keys, value, |pod, key, lease| _ = pod.put(key, value, &[("Fenceline-Lease", lease)]));
    }

    /// Gives this pod alone a written value, which nothing but an invalidation or its namespace's `ttl` ends. So a test of
    /// the pipeline need not wait for doubt to pass, and no life that is cut short hides a lost change. It needs a pod with no tier.
    #[track_caller]
    pub fn plant(&mut self, key: &str, value: &str) {
        self.plant_all(&[key], value);
    }

    #[track_caller]
    pub fn plant_all(&mut self, keys: &[impl AsRef<str>], value: &str) {
        let mut redis = self.redis();
        self.until_lasting(keys, value, |_, key, _| _ = redis.call(&["FL.WRITE", key, value, "NX"]));
    }

    #[track_caller]
    fn until_lasting(&mut self, keys: &[impl AsRef<str>], value: &str, mut store: impl FnMut(&mut Pod, &str, &str)) {
        let allowance_ms = self.status()["max_lag_ms"].as_u64().expect("it has a bound") / 2;
        eventually("the keys stay cached", || {
            let mut all_last = true;
            for key in keys.iter().map(AsRef::as_ref) {
                let response = self.get(key);
                response.header("Fenceline-Lease").into_iter().for_each(|lease| store(self, key, lease));
                // A value in doubt claims at least the allowance.
                let staleness_ms = response.header("Fenceline-Staleness-Ms").and_then(|ms| ms.parse::<u64>().ok());
                let is_lasting = ttl_ms(&response).is_none_or(|ms| {
                    ms > allowance_ms.min(PATIENCE.as_millis() as u64)
                        || (ms > 2000 && staleness_ms < Some(allowance_ms))
                });
                all_last &= response.status == 200 && response.text() == value && is_lasting;
            }
            if all_last { Ok(()) } else { Err(self.status()) }
        });
    }

    /// The first answer that is not `STALE`. On a slow machine the gate may close for a moment, and no entry ends by that.
    #[track_caller]
    fn get_past_stale(&mut self, key: &str) -> Response {
        eventually("the gate is open", || {
            let response = self.get(key);
            if response.status == 503 && response.json()["code"] == "STALE" {
                Err(response.text())
            } else {
                Ok(response)
            }
        })
    }

    #[track_caller]
    pub fn assert_hit(&mut self, key: &str, value: &str) {
        let response = self.get_past_stale(key);
        assert_eq!((response.status, response.text().as_str()), (200, value), "GET {key}");
    }

    #[track_caller]
    pub fn assert_miss(&mut self, key: &str) {
        let response = self.get_past_stale(key);
        assert_eq!(response.status, 404, "GET {key}: {}", response.text());
    }
}
