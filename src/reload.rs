//! How `fenceline sidecar` takes a changed configuration: it tries the file, and then replaces its own process.

use std::{
    env,
    io::{self, stdin},
    os::{
        fd::{AsFd, OwnedFd},
        unix::process::CommandExt,
    },
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};
use fenceline_bus::{Clients, Cluster, Logging};
use fenceline_config::{Config, Kafka};
use rdkafka::consumer::BaseConsumer;

use crate::cli;

/// Set for a start after a reload, whose standard input is the state that the previous process handed over.
const RELOADED: &str = "FENCELINE_RELOADED";

/// A command that runs this binary with the same arguments, even if its file has been replaced.
fn same_command() -> Command {
    let (mut command, mut words) = (Command::new("/proc/self/exe"), env::args_os());
    command.arg0(words.next().unwrap_or_default()).args(words);
    command
}

/// Fails unless a new start would serve the same sockets, do all that the file asks, and find the bus.
pub fn validate(running: &Config) -> Result<()> {
    if let Some(path) = running.path.as_ref().filter(|path| !path.is_file() || path.starts_with("/dev/stdin")) {
        bail!("{} is not a file that can be read again; put one there, or restart the sidecar", path.display());
    }
    // The dry run has a process of its own, so that it leaves no task or memory in this one.
    let tried =
        same_command().arg("--dry-run").env_remove("FENCELINE_LOG").output().context("cannot try the configuration")?;
    let printed = String::from_utf8_lossy(&tried.stderr);
    ensure!(tried.status.code().is_some(), "the dry run was killed ({}); see whether memory ran out", tried.status);
    ensure!(tried.status.success(), "{}", printed.trim_start_matches("fenceline: ").trim_end());
    let new = cli::load(running.path.as_deref())?;
    ensure!(
        (&new.sidecar.socket_dir, new.sidecar.admin) == (&running.sidecar.socket_dir, running.sidecar.admin),
        "a reload cannot change `sidecar.socket_dir` or `sidecar.admin`; restart the sidecar"
    );
    find_bus(&new.kafka).context("the new configuration does not reach the bus; check [kafka], or wait for the brokers")
}

fn find_bus(kafka: &Kafka) -> Result<()> {
    let consumer = Clients::new(kafka)?.create::<BaseConsumer<Logging>, _>(Logging, &[], &[])?;
    // The first attempt may time out on fetching a token or on a handshake.
    let describe = || Cluster(&consumer).describe_one(&kafka.bus);
    let topic = describe().or_else(|_| describe())?;
    topic.map(drop).with_context(|| format!("the topic {} does not exist", kafka.bus))
}

/// Replaces this process, passing `handover` to the next. Returns only if that fails.
pub fn restart(handover: OwnedFd) -> io::Error {
    same_command().env(RELOADED, "1").stdin(handover).exec()
}

/// The state that `restart` passed on, if this start follows a reload.
pub fn handover() -> io::Result<Option<OwnedFd>> {
    if env::var_os(RELOADED).is_none() {
        return Ok(None);
    }
    // `ps` would show the name `exe`.
    let _ = std::fs::write("/proc/self/comm", env!("CARGO_BIN_NAME"));
    stdin().as_fd().try_clone_to_owned().map(Some)
}
