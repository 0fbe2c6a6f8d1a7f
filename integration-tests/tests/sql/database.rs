//! One connection to either kind of server.

use fenceline_integration_tests::{MariaDb, Postgres};
use fenceline_schemas::engine::Engine;
use fenceline_sql::{Parameter, Session};
use mysql::prelude::Queryable;
use postgres::SimpleQueryMessage;

/// Sorted, with each value as text.
pub type Rows = Vec<Vec<Option<String>>>;

pub struct Database {
    pub engine: Engine,
    pub url: String,
    /// MySQL has none.
    pub has_uuids: bool,
    connection: Connection,
    prepared: usize,
}

enum Connection {
    Postgres(Box<postgres::Client>),
    MySql(mysql::Conn),
}

/// A statement with its parameters.
pub enum Prepared {
    Execute(String),
    MySql(mysql::Statement, Vec<mysql::Value>),
}

impl Database {
    pub fn postgres(server: &Postgres) -> Database {
        let connection = Connection::Postgres(server.create_empty_database("oracle").into());
        Database { engine: Engine::Postgres, url: server.url("oracle"), has_uuids: true, connection, prepared: 0 }
    }

    pub fn mysql(server: &MariaDb) -> Database {
        server.create_empty_database("s1");
        // The driver closes the statements that its cache has no room for.
        let mut connection =
            mysql::Conn::new(&*format!("{}?prefer_socket=false&stmt_cache_size=1000", server.url("s1"))).unwrap();
        connection.query_drop("set global innodb_flush_log_at_trx_commit = 0, sync_binlog = 0").unwrap();
        let (has_uuids, connection) = (!server.is_mysql, Connection::MySql(connection));
        Database { engine: Engine::MySql, url: server.url("s1"), has_uuids, connection, prepared: 0 }
    }

    pub fn execute(&mut self, sql: &str) -> Result<(), String> {
        match &mut self.connection {
            Connection::Postgres(client) => client.batch_execute(sql).map_err(|error| format!("{error:?}")),
            Connection::MySql(connection) => connection.query_drop(sql).map_err(|error| error.to_string()),
        }
    }

    /// Sets the search path, or the database and the modes. Gives the session as the server then reports it.
    pub fn enter(&mut self, path: &[&str], modes: &[&str]) -> Session {
        let (set, show) = match self.engine {
            Engine::Postgres => (
                format!("set search_path = {}", path.join(",")),
                "select array_to_string(current_schemas(true), ','), ''",
            ),
            Engine::MySql => {
                (format!("use {}; set sql_mode = '{}'", path[0], modes.join(",")), "select database(), @@sql_mode")
            }
        };
        self.execute(&set).unwrap();
        let show = self.prepare(show, &[]).unwrap();
        let row = self.run(&[&show]).unwrap().remove(0).remove(0);
        let [search_path, modes] = [0, 1].map(|at| row[at].as_ref().unwrap().split(',').map(String::from).collect());
        Session { search_path, modes }
    }

    /// `Parameter::Other` is sent as 1.5.
    pub fn prepare(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Prepared, String> {
        let values = parameters.iter().map(|parameter| match parameter {
            Parameter::Null => mysql::Value::NULL,
            Parameter::Integer(integer) => mysql::Value::Int(*integer as i64),
            Parameter::Text(text) => mysql::Value::Bytes(text.clone()),
            Parameter::Other => mysql::Value::Double(1.5),
        });
        if let Connection::MySql(connection) = &mut self.connection {
            let statement = connection.prep(sql).map_err(|error| error.to_string())?;
            return Ok(Prepared::MySql(statement, values.collect()));
        }
        self.prepared += 1;
        self.execute(&format!("prepare p{} as {sql}", self.prepared))?;
        let values: Vec<_> = values.map(|value| value.as_sql(true)).collect();
        let values = if values.is_empty() { String::new() } else { format!("({})", values.join(",")) };
        Ok(Prepared::Execute(format!("execute p{}{values};", self.prepared)))
    }

    pub fn forget_prepared(&mut self) {
        match &mut self.connection {
            Connection::Postgres(client) => client.batch_execute("deallocate all").unwrap(),
            Connection::MySql(connection) => connection.reset().unwrap(),
        }
    }

    /// On PostgreSQL, in one round trip.
    pub fn run(&mut self, statements: &[&Prepared]) -> Result<Vec<Rows>, String> {
        let (mut results, mut batch) = (Vec::<Rows>::new(), String::new());
        for statement in statements {
            match (statement, &mut self.connection) {
                (Prepared::MySql(statement, values), Connection::MySql(connection)) => {
                    let rows = connection.exec_map(statement, values.clone(), |row: mysql::Row| {
                        row.unwrap().into_iter().map(text).collect()
                    });
                    results.push(rows.map_err(|error| error.to_string())?);
                }
                (Prepared::Execute(sql), _) => batch += sql,
                _ => unreachable!("it was prepared on this connection"),
            }
        }
        if let Connection::Postgres(client) = &mut self.connection {
            let mut rows = Vec::new();
            for message in client.simple_query(&batch).map_err(|error| format!("{error:?}"))? {
                match message {
                    SimpleQueryMessage::Row(row) => {
                        rows.push((0..row.len()).map(|at| row.get(at).map(String::from)).collect())
                    }
                    SimpleQueryMessage::CommandComplete(_) => results.push(std::mem::take(&mut rows)),
                    _ => {}
                }
            }
        }
        results.iter_mut().for_each(|rows| rows.sort());
        Ok(results)
    }
}

fn text(value: mysql::Value) -> Option<String> {
    match value {
        mysql::Value::NULL => None,
        mysql::Value::Bytes(bytes) => Some(String::from_utf8_lossy(&bytes).into()),
        value => Some(value.as_sql(true)),
    }
}
