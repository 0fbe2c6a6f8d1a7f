//! PostgreSQL, with standbys and TLS.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::{Path, PathBuf},
    process::Command,
};

use postgres::{Client, NoTls};
use rustix::process::Signal;

use crate::{
    checkout,
    process::{Process, free_port},
    servers::{
        backend::{Server, in_containers},
        certificates::CertificateAuthority,
    },
    wait::eventually,
};

/// A PostgreSQL server. Only the user `guarded` needs a password.
pub struct Postgres {
    pub port: u16,
    /// The folder of its programs.
    pub bin: PathBuf,
    data: PathBuf,
    log: PathBuf,
    server: Server,
}

fn tool(bin: &Path, name: &str) -> Command {
    Process::unprivileged_command("postgres", bin.join(name))
}

impl Postgres {
    /// `settings` have the form `wal_level=logical`.
    pub(crate) fn start(bin: PathBuf, data: &Path, logs: &Path, port: u16, settings: &[&str]) -> Postgres {
        let (data, log) = (data.join(format!("postgres-{port}")), logs.join(format!("postgres-{port}.log")));
        if !in_containers() {
            let mut initdb = tool(&bin, "initdb");
            initdb
                .args(["--auth=trust", "--username=postgres", "--encoding=UTF8", "--no-locale", "--no-sync", "-D"])
                .arg(&data);
            Process::run(initdb, &log);
            let (rules, guarded) = (data.join("pg_hba.conf"), "host all guarded 127.0.0.1/32 scram-sha-256\n");
            let trusting = fs::read_to_string(&rules).expect("initdb wrote it");
            fs::write(rules, guarded.to_owned() + &trusting).expect("the data folder is writable");
        }
        Postgres::run(bin, data, log, port, settings)
    }

    fn run(bin: PathBuf, data: PathBuf, log: PathBuf, port: u16, settings: &[&str]) -> Postgres {
        let usual = [
            "listen_addresses=127.0.0.1",
            &format!("port={port}"),
            "max_replication_slots=256",
            "max_wal_senders=64",
            "fsync=off",
            // A session that sets synchronous_commit=on waits for this standby, which never comes.
            "synchronous_standby_names=absent",
            "synchronous_commit=local",
        ];
        let arguments = usual.iter().chain(settings).flat_map(|setting| ["-c", setting]).map(str::to_owned);
        let mut server = if in_containers() {
            Server::container(("postgres", "15"), arguments.collect(), &log)
        } else {
            let mut postgres = tool(&bin, "postgres");
            postgres.arg("-D").arg(&data).args(["-k", ""]).args(arguments);
            Server::Native(Process::start(postgres, &log))
        };
        server.until("PostgreSQL answers", || connect(port, "postgres"));
        Postgres { port, bin, data, log, server }
    }

    /// Starts a streaming replica, which uses the slot `standby`.
    pub fn add_standby(&self, settings: &[&str]) -> Postgres {
        let (port, mut backup) = (free_port(), tool(&self.bin, "pg_basebackup"));
        let [data, log] = [(&self.data, ""), (&self.log, ".log")]
            .map(|(path, suffix)| path.with_file_name(format!("postgres-{port}{suffix}")));
        backup.args([
            "--write-recovery-conf",
            "--create-slot",
            "--slot=standby",
            "--checkpoint=fast",
            "--no-sync",
            "--dbname",
        ]);
        backup.arg(self.url("postgres")).arg("--pgdata").arg(&data);
        Process::run(backup, &log);
        Postgres::run(self.bin.clone(), data, log, port, settings)
    }

    /// Stops the server at once, with no checkpoint.
    pub fn crash(self) {
        self.server.stop(Signal::QUIT);
    }

    /// From now on every user but `postgres` needs TLS, and a password or for `certified` a certificate.
    pub fn require_tls(&self, authority: &CertificateAuthority) {
        let (key, owner) = (self.data.join("server.key"), fs::metadata(&self.data).expect("it exists").uid());
        let rules = "host all,replication postgres 127.0.0.1/32 trust\nhostssl all certified 127.0.0.1/32 cert\n\
            hostssl all all 127.0.0.1/32 scram-sha-256\n";
        fs::copy(authority.file("server.key"), &key)
            .and_then(|_| fs::set_permissions(&key, fs::Permissions::from_mode(0o600)))
            .and_then(|()| chown(&key, Some(owner), None))
            .and_then(|()| fs::write(self.data.join("pg_hba.conf"), rules))
            .expect("the data folder is writable");
        self.set("ssl_cert_file", &authority.file("server.pem"));
        self.set("ssl_ca_file", &authority.file("ca.pem"));
        self.set("ssl", "on");
    }

    /// Sets a parameter for the whole server, and waits until it holds. Spell `value` as `SHOW` prints it.
    pub fn set(&self, name: &str, value: &str) {
        let mut client = self.connect("postgres");
        client.batch_execute(&format!("alter system set {name} = '{value}'")).expect("the setting is valid");
        client.batch_execute("select pg_reload_conf()").expect("PostgreSQL answers");
        eventually("the setting holds", || Some(self.show(name)).filter(|shown| shown != value).map_or(Ok(()), Err));
    }

    pub fn show(&self, name: &str) -> String {
        self.connect("postgres").query_one("select current_setting($1)", &[&name]).expect("the setting exists").get(0)
    }

    /// The major version.
    pub fn version(&self) -> u32 {
        self.show("server_version_num").parse::<u32>().expect("it is a number") / 10_000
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
        client.batch_execute(&checkout::read("compose/schema.sql")).expect("the schema is valid");
        client
    }
}

fn connect(port: u16, database: &str) -> Result<Client, postgres::Error> {
    postgres::Config::new().host("127.0.0.1").port(port).user("postgres").dbname(database).connect(NoTls)
}
