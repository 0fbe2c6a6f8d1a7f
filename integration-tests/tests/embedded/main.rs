//! The `fenceline` binary with no service: on librdkafka's embedded broker, or on none.

mod api;
mod commands;
mod explain;
mod lifecycle;

use std::process::{Command, Output};

use fenceline_integration_tests::{Deployment, Node, Pod, free_port};
use rdkafka::{mocking::MockCluster, producer::DefaultProducerContext};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const KEY: &str = "ref:1/main";

/// Two fresh pods, and an invalidator with no source.
struct Fleet {
    a: Pod,
    b: Pod,
    invalidator: Node,
    _deployment: Deployment,
    _broker: MockCluster<'static, DefaultProducerContext>,
}

fn fleet(config: &str) -> Fleet {
    let broker = MockCluster::new(1).unwrap();
    broker.create_topic("fenceline.bus", 1, 1).unwrap();
    let kafka =
        format!("[kafka]\nbrokers = \"{}\"\nproperties = {{ fetch.wait.max.ms = 10 }}", broker.bootstrap_servers());
    let deployment = Deployment::new(BINARY, &format!("{kafka}\n{config}"), None);
    let (invalidator, mut a, mut b) = (deployment.invalidator(), deployment.pod(), deployment.pod());
    a.catch_up();
    b.catch_up();
    Fleet { a, b, invalidator, _deployment: deployment, _broker: broker }
}

/// Nothing listens where its broker should be.
fn without_kafka() -> Deployment {
    Deployment::new(BINARY, &format!("[kafka]\nbrokers = \"127.0.0.1:{}\"", free_port()), None)
}

/// The exit code, standard output and standard error.
fn output(command: &mut Command) -> (i32, String, String) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    (status.code().unwrap(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}
