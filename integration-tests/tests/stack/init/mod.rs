//! `fenceline init`, as a user runs it.

mod bad_input;
mod failover;
mod getting_started;
mod harm;
mod login;
mod queries;
mod recovery;
mod sweep;
mod untouched;
mod urls;

use std::fs;

use fenceline_integration_tests::{Connect, Node, Process, eventually};
use mysql::prelude::Queryable;
use tempfile::TempDir;

use super::*;

/// The arguments of `fenceline init`, and the folder that it writes to.
struct Init {
    url: String,
    brokers: String,
    connect: String,
    dir: TempDir,
}

impl Init {
    fn new(stack: &Stack, connect: &Connect, url: String) -> Init {
        Init {
            url,
            brokers: stack.kafka.address.clone(),
            connect: connect.url.clone(),
            dir: tempfile::tempdir().unwrap(),
        }
    }

    fn command(&self, arguments: &[&str]) -> std::process::Command {
        let mut command = Process::command(BINARY);
        command.args([
            "init",
            "--database",
            &self.url,
            "--brokers",
            &self.brokers,
            "--connect",
            &self.connect,
            "--out",
        ]);
        command.arg(self.dir.path()).args(arguments);
        command
    }

    /// Returns the exit code and both outputs.
    fn run(&self, arguments: &[&str]) -> (i32, String) {
        let output = self.command(arguments).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    #[track_caller]
    fn succeeds(&self, arguments: &[&str]) -> String {
        let (code, printed) = self.run(arguments);
        assert_eq!(code, 0, "{printed}");
        printed
    }

    #[track_caller]
    fn refuses(&self, arguments: &[&str], words: &[&str]) {
        let (code, printed) = self.run(&[arguments, &["--apply"]].concat());
        assert!(
            code == 2 && words.iter().all(|word| printed.contains(word)) && !printed.contains("now   "),
            "{printed}"
        );
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.dir.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.dir.path().join(name), text).unwrap();
    }

    /// Writes the files for this table, and adds a rule for each `(table, key)`.
    fn with_rules(self, table: &str, rules: &[(&str, &str)]) -> Init {
        self.succeeds(&["--table", table, "--strimzi", "any"]);
        let rules = rules.iter().map(|(table, key)| format!("\n[[rule]]\ntable = '{table}'\nkey = '{key}'\n"));
        self.write("fenceline.toml", &(self.read("fenceline.toml") + &rules.collect::<String>()));
        self
    }

    /// What `fenceline check` fails or warns of.
    fn problems(&self) -> Vec<String> {
        problems(&Deployment::new(BINARY, &self.read("fenceline.toml"), None), Some(&self.url))
    }

    /// Starts an invalidator and a sidecar on the generated fenceline.toml.
    fn start(&self, env: &[(&str, &str)]) -> (Deployment, Node, Pod) {
        let deployment = Deployment::new(BINARY, &self.read("fenceline.toml"), None);
        let mut command = deployment.command("invalidator");
        command.env("FENCELINE_DATABASE_URL", &self.url);
        let (invalidator, mut pod) = (deployment.start("invalidator", command), deployment.pod_with(env));
        pod.catch_up();
        (deployment, invalidator, pod)
    }
}

/// Checks that `write` invalidates the keys of `gone`, and none of `kept`.
#[track_caller]
fn assert_only(pod: &mut Pod, gone: &[&str], kept: &[&str], write: impl FnOnce()) {
    pod.catch_up();
    pod.cache_all(&[gone, kept].concat(), "old");
    write();
    pod.catch_up();
    gone.iter().for_each(|key| pod.assert_miss(key));
    kept.iter().for_each(|key| pod.assert_hit(key, "old"));
}

/// A summary of everything that `init` could change in a PostgreSQL database.
fn catalog_state(database: &mut postgres::Client) -> String {
    let sql = "select concat((select array_agg(row(pubname, xmin::text) order by oid) from pg_publication),
        (select array_agg(prrelid::regclass::text order by oid) from pg_publication_rel),
        (select array_agg(slot_name order by slot_name) from pg_replication_slots where database = current_database()),
        (select array_agg(nspname order by oid) from pg_namespace),
        (select array_agg(row(relname, relreplident) order by oid) from pg_class where oid >= 16384 and relkind = 'r'))";
    database.query_one(sql, &[]).unwrap().get(0)
}
