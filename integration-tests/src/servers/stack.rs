//! PostgreSQL, Kafka and Connect together, and the further servers that a test may add.

use std::{
    fs,
    path::PathBuf,
    sync::{LazyLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
    thread,
};

use crate::{
    process::{Process, free_port},
    servers::{
        certificates::CertificateAuthority,
        connect::Connect,
        folders::Folders,
        java::java_from,
        kafka::Broker,
        mariadb::MariaDb,
        postgres::Postgres,
        versions::{debians_postgres, postgres_programs},
    },
};

/// The loopback ports of a stack's servers.
#[derive(Clone, Copy)]
pub struct Ports {
    pub postgres: u16,
    pub kafka: u16,
    pub controller: u16,
    pub connect: u16,
}

impl Ports {
    pub fn any() -> Ports {
        Ports { postgres: free_port(), kafka: free_port(), controller: free_port(), connect: free_port() }
    }
}

/// Running servers, with one folder for their data and one for their logs.
pub struct Stack {
    pub connect: Connect,
    pub kafka: Broker,
    pub postgres: Postgres,
    pub authority: CertificateAuthority,
    pub logs: PathBuf,
    data: PathBuf,
    ports: Ports,
    folders: Folders,
}

/// If this stack fails to start, every test fails at once.
static SHARED: LazyLock<RwLock<Stack>> = LazyLock::new(|| RwLock::new(Stack::start("test", Ports::any())));

impl Stack {
    /// Logs go to `.stack/logs/<name>`, and stay until the next start.
    pub fn start(name: &str, ports: Ports) -> Stack {
        let folders = Folders::new(name);
        let (data, logs) = (folders.data.clone(), folders.logs.clone());

        let (postgres, kafka) = thread::scope(|scope| {
            let postgres = scope.spawn(|| {
                Postgres::start(
                    postgres_programs(),
                    &data,
                    &logs,
                    ports.postgres,
                    &["wal_level=logical", "max_slot_wal_keep_size=4GB"],
                )
            });
            let kafka = Broker::launch(&data, &logs, 1, ports.kafka, ports.controller);
            (postgres.join().expect("PostgreSQL starts"), kafka)
        });
        let connect = Connect::launch(&data, &logs, ports.connect, &kafka.address, "");
        Stack {
            connect,
            kafka,
            postgres,
            authority: CertificateAuthority::new(&data.join("authority")),
            logs,
            data,
            ports,
            folders,
        }
    }

    /// The stack that all tests share, for a test that leaves its servers running.
    pub fn shared() -> RwLockReadGuard<'static, Stack> {
        SHARED.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// The same stack, for a test that stops a server. No other test runs meanwhile.
    pub fn exclusive() -> RwLockWriteGuard<'static, Stack> {
        SHARED.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts another PostgreSQL. `settings` have the form `wal_level=logical`.
    pub fn add_postgres(&self, settings: &[&str]) -> Postgres {
        self.folders.start_postgres(settings)
    }

    /// Starts Debian's PostgreSQL, the oldest tested, whatever `FENCELINE_TEST_SERVERS` says.
    pub fn add_debians_postgres(&self, settings: &[&str]) -> Postgres {
        Postgres::start(debians_postgres(), &self.data, &self.logs, free_port(), settings)
    }

    pub fn add_mariadb(&self) -> MariaDb {
        MariaDb::start(&self.data, &self.logs, &self.authority)
    }

    /// Starts a separate Connect cluster, whose internal topics begin with `name`.
    pub fn add_connect(&self, name: &str, properties: &str) -> Connect {
        let topics =
            ["config", "offset", "status"].map(|kind| format!("{kind}.storage.topic={name}-{kind}s\n")).concat();
        Connect::launch(
            &self.data,
            &self.logs,
            free_port(),
            &self.kafka.address,
            &format!("group.id={name}\n{topics}{properties}"),
        )
    }

    /// Starts another Kafka cluster, of one broker.
    pub fn add_cluster(&self, name: &str) -> Broker {
        let [data, logs] = [&self.data, &self.logs].map(|dir| dir.join(name));
        [&data, &logs].iter().for_each(|dir| fs::create_dir_all(dir).expect("the folder is writable"));
        Broker::launch(&data, &logs, 1, free_port(), free_port())
    }

    /// Starts MirrorMaker 2, which copies `topic` of the cluster `from` to `<alias>.<topic>` in the stack's cluster.
    pub fn mirror(&self, alias: &str, from: &Broker, topic: &str) -> Process {
        let topics =
            ["", "config.storage.", "offset.storage.", "status.storage.", "offset-syncs.topic.", "checkpoints.topic."];
        let properties = format!(
            "clusters={alias},here\n{alias}.bootstrap.servers={}\nhere.bootstrap.servers={}\n{alias}->here.enabled=true\ntopics={topic}\n\
             emit.heartbeats.enabled=false\nemit.checkpoints.enabled=false\noffset.storage.partitions=1\nstatus.storage.partitions=1\n\
             plugin.discovery=service_load\nscheduled.rebalance.max.delay.ms=0\n{}",
            from.address,
            self.kafka.address,
            topics.map(|topic| format!("{topic}replication.factor=1\n")).concat()
        );
        let (path, mut command) = (
            self.data.join(format!("{alias}.mirror")),
            java_from("mirror", "org.apache.kafka.connect.mirror.MirrorMaker"),
        );
        fs::write(&path, properties).expect("the folder is writable");
        command.arg(path);
        Process::start(command, &self.logs.join(format!("{alias}-mirror.log")))
    }

    /// Adds a broker to the stack's cluster.
    pub fn add_broker(&self, id: u32) -> Broker {
        Broker::launch(&self.data, &self.logs, id, free_port(), self.ports.controller)
    }
}
