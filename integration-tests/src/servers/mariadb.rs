//! MariaDB or MySQL, with a binlog.

use std::path::{Path, PathBuf};

use mysql::{Conn, Opts, prelude::Queryable};

use crate::{
    checkout,
    process::{Process, free_port},
    servers::{certificates::CertificateAuthority, versions::chosen_build},
};

/// A MariaDB server that offers TLS, or a MySQL server if `FENCELINE_TEST_SERVERS` names one.
pub struct MariaDb {
    pub port: u16,
    pub server: Process,
    pub is_mysql: bool,
    /// The command-line client of the same build.
    pub client: PathBuf,
}

impl MariaDb {
    pub(crate) fn start(data: &Path, logs: &Path, authority: &CertificateAuthority) -> MariaDb {
        let (port, mysql) = (free_port(), chosen_build("mysql"));
        let (data, log) = (data.join(format!("mariadb-{port}")), logs.join(format!("mariadb-{port}.log")));
        let tool = |of_mariadb: &str, arguments: [&[&str]; 2]| {
            let mut tool = Process::unprivileged_command(
                "mysql",
                mysql.as_ref().map_or(of_mariadb.into(), |bin| bin.join("mysqld")),
            );
            tool.arg("--no-defaults").arg(format!("--datadir={}", data.display()));
            // MariaDB deletes the temporary tables that it finds at its start, those of other servers too.
            tool.args(mysql.is_none().then(|| format!("--tmpdir={}", data.display())));
            tool.arg(if mysql.is_some() { "--innodb-redo-log-capacity=16M" } else { "--innodb-log-file-size=16M" });
            tool.args(arguments[usize::from(mysql.is_some())]);
            tool
        };
        let install = [&["--auth-root-authentication-method=normal", "--skip-test-db"][..], &["--initialize-insecure"]];
        Process::run(tool("mariadb-install-db", install), &log);

        let mut server = tool("/usr/sbin/mariadbd", [&["--binlog-format=ROW"], &["--mysqlx=OFF"]]);
        server.args([
            "--bind-address=127.0.0.1",
            &format!("--port={port}"),
            &format!("--socket={}/socket", data.display()),
        ]);
        server.args(["--log-bin=binlog", "--server-id=1", "--event-scheduler=ON", "--character-set-server=utf8mb4"]);
        for (option, file) in [("ca", "ca.pem"), ("cert", "server.pem"), ("key", "server.key")] {
            server.arg(format!("--ssl-{option}={}", authority.file(file)));
        }
        let mut server = Process::start(server, &log);
        server.until("the database answers", || Conn::new(options(port, "mysql")));
        MariaDb {
            port,
            server,
            is_mysql: mysql.is_some(),
            client: mysql.map_or("mariadb".into(), |bin| bin.join("mysql")),
        }
    }

    /// The setting that names Debezium's connector for it.
    pub fn connector_class(&self) -> (&'static str, &'static str) {
        match self.is_mysql {
            true => ("connector.class", "io.debezium.connector.mysql.MySqlConnector"),
            false => ("connector.class", "io.debezium.connector.mariadb.MariaDbConnector"),
        }
    }

    /// Whether the binlog has the rows that foreign keys cascade to, as in MySQL from 9.6 on.
    pub fn logs_cascades(&self) -> bool {
        let setting = self.connect("mysql").query_first("show variables like 'innodb_native_foreign_keys'");
        setting.expect("the database answers").is_some_and(|(_, value): (String, String)| value == "OFF")
    }

    pub fn connect(&self, database: &str) -> Conn {
        Conn::new(options(self.port, database)).expect("the database answers")
    }

    pub fn url(&self, database: &str) -> String {
        format!("mysql://root@127.0.0.1:{}/{database}", self.port)
    }

    pub fn create_empty_database(&self, name: &str) -> Conn {
        let mut connection = self.connect("mysql");
        connection.query_drop(format!("create database {name}; use {name}")).expect("the database is new");
        connection
    }

    /// Creates a database with the example schema.
    pub fn create_database(&self, name: &str) -> Conn {
        let mut connection = self.create_empty_database(name);
        connection.query_drop(checkout::read("compose/schema-mariadb.sql")).expect("the schema is valid");
        connection
    }
}

fn options(port: u16, database: &str) -> Opts {
    Opts::from_url(&format!("mysql://root@127.0.0.1:{port}/{database}?prefer_socket=false")).expect("the URL is valid")
}
