//! The profile: what the invalidator reads of a set-up, and what it then does.

mod cases;
mod changes;
mod life;
mod loss;
mod mariadb;
mod rolling;
mod schema;
mod types;
mod unseen;

use fenceline_integration_tests::{Setup, SetupOptions, eventually};

use super::*;

const TABLE: &str = "create table t (id int primary key, v int); insert into t values (7, 0), (8, 0);";
const RULE: &str = "[[rule]]\ntable = 'public.t'\nkey = 'k:{id}'\n";
const OPTIONS: SetupOptions<'_> = SetupOptions {
    schema: TABLE,
    connector: &[],
    source: "",
    config: RULE,
    topics: &["public.t"],
    mariadb: None,
    connect: None,
};

/// The JSON of `fenceline check`.
fn check_report(deployment: &Deployment, options: &[&str]) -> Value {
    let output = deployment.command("check").arg("--json").args(options).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

/// Checks that `write` invalidates the key and not `k:8`.
#[track_caller]
fn assert_exact_in(setup: &mut Setup, pod: &mut Pod, key: &str, write: &str) {
    pod.write_local_all(&[key, "k:8"], "old");
    setup.sql(write);
    pod.catch_up();
    pod.assert_miss(key);
    pod.assert_hit("k:8", "old");
}
