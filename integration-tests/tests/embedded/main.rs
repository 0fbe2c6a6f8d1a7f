//! The `fenceline` binary with no external server: on librdkafka's embedded broker, or with no broker.

mod api;
mod commands;
mod confirmed;
mod degraded;
mod dependencies;
mod explain;
mod git;
mod imports;
mod layers;
mod lifecycle;
mod limits;
mod origins;
mod poisoning;
mod raw_http;
mod reload;
mod resp;
mod scopes;
mod tracking;

use std::process::{Command, Output};

use fenceline_integration_tests::{Deployment, Fleet, PACK_INDEX, Pod, Redis, Reply, eventually, free_port};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const KEY: &str = "ref:1/main";

fn fleet(config: &str) -> Fleet {
    Fleet::new(BINARY, config)
}

/// A deployment whose broker's address has no listener.
fn without_kafka() -> Deployment {
    without_kafka_with("")
}

fn without_kafka_with(config: &str) -> Deployment {
    Deployment::new(BINARY, &format!("[kafka]\nbrokers = \"127.0.0.1:{}\"\n{config}", free_port()), None)
}

/// The exit code, standard output and standard error.
fn output(command: &mut Command) -> (i32, String, String) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    (status.code().unwrap(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}
