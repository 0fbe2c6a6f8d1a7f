//! `fenceline init`, as a user runs it.

mod bad_input;
mod getting_started;
mod untouched;

use std::fs;

use fenceline_integration_tests::{Connect, Node, Process};
use tempfile::TempDir;

use super::*;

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

    /// Its exit code, and all that it printed.
    fn run(&self, arguments: &[&str]) -> (i32, String) {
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
        let output = command.arg(self.dir.path()).args(arguments).output().unwrap();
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
        assert!(code == 2 && words.iter().all(|own| printed.contains(own)) && !printed.contains("now   "), "{printed}");
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.dir.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.dir.path().join(name), text).unwrap();
    }

    /// The two processes, on the file as it was written.
    fn start(&self, env: &[(&str, &str)]) -> (Deployment, Node, Pod) {
        let deployment = Deployment::new(BINARY, &self.read("fenceline.toml"), None);
        let mut command = deployment.command("invalidator");
        command.env("FENCELINE_DATABASE_URL", &self.url);
        let (invalidator, mut pod) = (deployment.start("invalidator", command), deployment.pod_with(env));
        pod.catch_up();
        (deployment, invalidator, pod)
    }
}

/// The keys of `gone` go with the write, and those of `kept` stay.
#[track_caller]
fn assert_only(pod: &mut Pod, gone: &[&str], kept: &[&str], write: impl FnOnce()) {
    pod.catch_up();
    pod.cache_all(&[gone, kept].concat(), "old");
    write();
    pod.catch_up();
    gone.iter().for_each(|key| pod.assert_miss(key));
    kept.iter().for_each(|key| pod.assert_hit(key, "old"));
}

/// All that `init` could change in a database of PostgreSQL.
fn traces(database: &mut postgres::Client) -> String {
    let sql = "select concat((select array_agg(row(pubname, xmin::text) order by oid) from pg_publication),
        (select array_agg(prrelid::regclass::text order by oid) from pg_publication_rel),
        (select array_agg(slot_name order by slot_name) from pg_replication_slots where database = current_database()),
        (select array_agg(nspname order by oid) from pg_namespace),
        (select array_agg(row(relname, relreplident) order by oid) from pg_class where oid >= 16384 and relkind = 'r'))";
    database.query_one(sql, &[]).unwrap().get(0)
}
