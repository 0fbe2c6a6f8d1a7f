//! End to end on real PostgreSQL, Kafka, Connect and Debezium. Logs are kept in .stack/logs/test.
#![expect(clippy::disallowed_methods, reason = "tests wait on real time")]

mod bus;
mod changes;
mod check;
mod database;
mod django;
mod django_queries;
mod forge;
mod formats;
mod frameworks;
mod gitea;
mod go_queries;
mod init;
mod jitter;
mod life;
mod mariadb;
mod on_call;
mod outages;
mod profile;
mod queries;
mod rails;
mod rails_queries;
mod regions;
mod security;
mod snapshots;
mod sources;
mod tier;
mod topics;
mod watermark;

use fenceline_integration_tests::{Deployment, Example, ExampleOptions, PACK_INDEX, Pod, Stack, ttl_ms};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const SHORT_LAG: &str = "[freshness]\nmax_lag = \"8s\"";

fn example(stack: &Stack, name: &str, config: &str) -> Example {
    Example::new(stack, BINARY, name, ExampleOptions { config, ..ExampleOptions::default() })
}

/// `make sweep` asks for the long form of a test, and CI runs the short one.
fn is_long() -> bool {
    std::env::var_os("FENCELINE_SWEEP").is_some()
}

/// A generator seeded by `FENCELINE_SEED`.
fn seeded() -> fastrand::Rng {
    let seed = std::env::var("FENCELINE_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("FENCELINE_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

const INSERT_MAIN: &str = "insert into branch (repo_id, name, commit_id) values (1, 'main', 'old')";
const UPDATE_MAIN: &str = "update branch set commit_id = 'new', version = version + 1 where name = 'main'";
const MAIN: &str = "ref:1/main";

/// Checks that `write` invalidates the key and not a bystander, which rules out a widening.
#[track_caller]
fn assert_exact(pod: &mut Pod, key: &str, write: impl FnOnce()) {
    pod.write_local_all(&[key, "ref:9/bystander"], "old");
    write();
    pod.catch_up();
    pod.assert_miss(key);
    pod.assert_hit("ref:9/bystander", "old");
}

/// The failures and warnings of `fenceline check`, each as `status: check: fix: detail`.
fn problems(deployment: &Deployment, database: Option<&str>) -> Vec<String> {
    let output = deployment
        .command("check")
        .arg("--json")
        .envs(database.map(|url| ("FENCELINE_DATABASE_URL", url)))
        .output()
        .unwrap();
    let report: Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    let findings = report["findings"].as_array().unwrap();
    let failed = findings.iter().any(|finding| finding["status"] == "fail");
    assert_eq!((output.status.code(), report["ok"].as_bool()), (Some(failed.into()), Some(!failed)));
    let problems = findings.iter().filter(|finding| finding["status"] == "fail" || finding["status"] == "warn");
    problems
        .map(|finding| ["status", "check", "fix", "detail"].map(|field| finding[field].as_str().unwrap()).join(": "))
        .collect()
}
