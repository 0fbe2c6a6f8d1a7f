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

/// Set for a start whose standard input is what the one before has left.
const RELOADED: &str = "FENCELINE_RELOADED";

/// This binary with these arguments, even if its file has been replaced.
fn again() -> Command {
    let (mut command, mut words) = (Command::new("/proc/self/exe"), env::args_os());
    command.arg0(words.next().unwrap_or_default()).args(words);
    command
}

/// Fails unless a new start would serve the same sockets, do all that the file asks, and find the bus.
pub fn judge(running: &Config) -> Result<()> {
    if let Some(path) = running.path.as_ref().filter(|path| !path.is_file() || path.starts_with("/dev/stdin")) {
        bail!("{} is not a file that can be read again; put one there, or restart the sidecar", path.display());
    }
    // In a process of its own, which leaves no task or memory here.
    let tried =
        again().arg("--dry-run").env_remove("FENCELINE_LOG").output().context("cannot try the configuration")?;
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
    // The first may be spent on a token or a handshake.
    let look = || Cluster(&consumer).describe_one(&kafka.bus);
    let topic = look().or_else(|_| look())?;
    topic.map(drop).with_context(|| format!("the topic {} does not exist", kafka.bus))
}

/// Returns only if that fails.
pub fn restart(parcel: OwnedFd) -> io::Error {
    again().env(RELOADED, "1").stdin(parcel).exec()
}

/// What `restart` has passed on, if this start follows one.
pub fn parcel() -> io::Result<Option<OwnedFd>> {
    if env::var_os(RELOADED).is_none() {
        return Ok(None);
    }
    // `ps` would show the name `exe`.
    let _ = std::fs::write("/proc/self/comm", env!("CARGO_BIN_NAME"));
    stdin().as_fd().try_clone_to_owned().map(Some)
}
