//! End to end on real PostgreSQL, Kafka, Connect and Debezium. Logs are kept in .stack/logs/test.
#![expect(clippy::disallowed_methods, reason = "tests wait on real time")]

mod bus;
mod changes;
mod database;
mod jitter;
mod outages;
mod watermark;

use fenceline_integration_tests::{Scene, Settings, Stack};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const SHORT_LAG: &str = "[freshness]\nmax_lag = \"8s\"";

fn scene(stack: &Stack, name: &str, config: &str) -> Scene {
    Scene::new(stack, BINARY, name, Settings { config, ..Settings::default() })
}

const INSERT_MAIN: &str = "insert into branch (repo_id, name, commit_id) values (1, 'main', 'old')";
const UPDATE_MAIN: &str = "update branch set commit_id = 'new', version = version + 1 where name = 'main'";
const MAIN: &str = "ref:1/main";
