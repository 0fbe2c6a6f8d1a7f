use std::path::{Path, PathBuf};

use postgres::{Client, NoTls};

use crate::{
    Process,
    server::{Server, in_containers},
};

/// Only a user called `guarded` needs a password.
pub struct Postgres {
    pub port: u16,
    _server: Server,
}

impl Postgres {
    pub(crate) fn start(data: &Path, logs: &Path, port: u16, wal_level: &str) -> Postgres {
        let name = if wal_level == "logical" { "postgres".to_owned() } else { format!("postgres-{port}") };
        let (data, log) = (data.join(&name), logs.join(name + ".log"));
        let settings = [
            "listen_addresses=127.0.0.1",
            &format!("port={port}"),
            &format!("wal_level={wal_level}"),
            "max_replication_slots=256",
            "max_wal_senders=64",
            "fsync=off",
            // A session that sets synchronous_commit=on waits for this standby, which never comes.
            "synchronous_standby_names=absent",
            "synchronous_commit=local",
        ];
        let arguments = settings.iter().flat_map(|setting| ["-c", setting]).map(str::to_owned);
        let mut server = if in_containers() {
            Server::container(("postgres", "15"), arguments.collect(), &log)
        } else {
            let tool = |name: &str| Process::unprivileged_command("postgres", binaries().join(name));
            let (mut initdb, mut postgres) = (tool("initdb"), tool("postgres"));
            initdb
                .args(["--auth=trust", "--username=postgres", "--encoding=UTF8", "--no-locale", "--no-sync", "-D"])
                .arg(&data);
            Process::run(initdb, &log);
            let (rules, guarded) = (data.join("pg_hba.conf"), "host all guarded 127.0.0.1/32 scram-sha-256\n");
            let trusting = std::fs::read_to_string(&rules).expect("initdb wrote it");
            std::fs::write(rules, guarded.to_owned() + &trusting).expect("the data folder is writable");
            postgres.arg("-D").arg(&data).args(["-k", ""]).args(arguments);
            Server::Native(Process::start(postgres, &log))
        };
        server.until("PostgreSQL answers", || connect(port, "postgres"));
        Postgres { port, _server: server }
    }

    pub fn connect(&self, database: &str) -> Client {
        connect(self.port, database).expect("PostgreSQL answers")
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }

    pub fn create_empty_database(&self, name: &str) -> Client {
        self.connect("postgres").batch_execute(&format!("create database {name}")).expect("the database is new");
        self.connect(name)
    }

    /// Creates a database with the example schema.
    pub fn create_database(&self, name: &str) -> Client {
        let mut client = self.create_empty_database(name);
        client.batch_execute(&crate::read("compose/schema.sql")).expect("the schema is valid");
        client
    }
}

fn connect(port: u16, database: &str) -> Result<Client, postgres::Error> {
    postgres::Config::new().host("127.0.0.1").port(port).user("postgres").dbname(database).connect(NoTls)
}

/// Debian keeps them off the PATH.
fn binaries() -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists()).max();
    newest.expect("PostgreSQL is installed; `make test` does that")
}
