use std::path::Path;

use mysql::{Conn, Opts, prelude::Queryable};

use crate::{Process, free_port};

pub struct MariaDb {
    pub port: u16,
    pub server: Process,
}

impl MariaDb {
    pub(crate) fn start(data: &Path, logs: &Path) -> MariaDb {
        let (port, log) = (free_port(), logs.join("mariadb.log"));
        let data = data.join(format!("mariadb-{port}"));
        let tool = |program: &str| {
            let mut tool = Process::unprivileged_command("mysql", program);
            tool.args(["--no-defaults", "--innodb-log-file-size=16M"]).arg(format!("--datadir={}", data.display()));
            tool
        };
        let mut install = tool("mariadb-install-db");
        install.args(["--auth-root-authentication-method=normal", "--skip-test-db"]);
        Process::run(install, &log);

        let mut mariadb = tool("/usr/sbin/mariadbd");
        mariadb.args([
            "--bind-address=127.0.0.1",
            &format!("--port={port}"),
            &format!("--socket={}/socket", data.display()),
        ]);
        mariadb.args([
            "--log-bin=binlog",
            "--binlog-format=ROW",
            "--server-id=1",
            "--event-scheduler=ON",
            "--character-set-server=utf8mb4",
        ]);
        let mut server = Process::start(mariadb, &log);
        server.until("MariaDB answers", || Conn::new(options(port, "mysql")));
        MariaDb { port, server }
    }

    pub fn url(&self, database: &str) -> String {
        format!("mysql://root@127.0.0.1:{}/{database}", self.port)
    }

    pub fn create_empty_database(&self, name: &str) -> Conn {
        let mut connection = Conn::new(options(self.port, "mysql")).expect("MariaDB answers");
        connection.query_drop(format!("create database {name}; use {name}")).expect("the database is new");
        connection
    }

    /// Creates a database with the example schema.
    pub fn create_database(&self, name: &str) -> Conn {
        let mut connection = self.create_empty_database(name);
        connection.query_drop(crate::read("compose/schema-mariadb.sql")).expect("the schema is valid");
        connection
    }
}

fn options(port: u16, database: &str) -> Opts {
    Opts::from_url(&format!("mysql://root@127.0.0.1:{port}/{database}?prefer_socket=false")).expect("the URL is valid")
}
