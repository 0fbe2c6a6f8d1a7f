//! The project's clients and stock Redis clients against a sidecar, and a sidecar's replies against a real Redis's.

mod differential;
mod drop_in;
mod extensions;
mod in_front;
mod many;
mod map;
mod nesting;
mod own;
mod own_writes;
mod written;

use std::process::Command;

use fenceline_integration_tests::{Fleet, repository};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");

/// Each program gets the sockets of two pods, checks its client, and prints `passed`.
fn run(command: &mut Command) {
    run_with("", command);
}

fn run_with(config: &str, command: &mut Command) {
    let fleet = Fleet::new(BINARY, config);
    let output = command
        .arg(fleet.a.resp_socket())
        .arg(fleet.b.resp_socket())
        .output()
        .expect("`make test` installs the client");
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success() && printed.trim() == "passed", "{printed}\n{errors}");
}

fn here(file: &str) -> std::path::PathBuf {
    repository("integration-tests/tests/clients").join(file)
}

#[test]
fn redis_py_works_and_its_cache_is_invalidated() {
    run(Command::new(repository(".stack/venv/bin/python")).arg(here("redis_py.py")));
}

#[test]
fn go_redis_and_rueidis_work_and_the_cache_of_rueidis_is_invalidated() {
    run(Command::new("go").args(["run", "."]).current_dir(here("go")));
}

#[test]
fn jedis_works_in_both_protocols() {
    run(Command::new("java").arg("-cp").arg(repository(".stack/jars/jedis/*")).arg(here("JedisCheck.java")));
}

#[test]
fn redis_cli_works_in_both_protocols() {
    let fleet = Fleet::new(BINARY, "");
    let cli = |arguments: &str| {
        let output =
            Command::new("redis-cli").arg("-s").arg(fleet.a.resp_socket()).args(arguments.split(' ')).output().unwrap();
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    };
    assert_eq!(
        ["set ref:1 a", "-3 get ref:1", "--scan --pattern ref:*", "-3 exists none"].map(cli),
        ["OK", "a", "ref:1", "0"]
    );
    assert!(cli("-3 fl.get ref:1").starts_with("status hit\nvalue a"));
}
