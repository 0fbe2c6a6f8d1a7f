//! A connection to PostgreSQL, MariaDB or MySQL that takes text and gives text.
//!
//! Nothing is prepared and no setting outlasts a request to PostgreSQL, so a pooler may stand in between.

use std::time::Duration;

use fenceline_schemas::config::Secret;
use mysql::prelude::Queryable;
use postgres::{SimpleQueryMessage, error::SqlState};
use postgres_native_tls::MakeTlsConnector;

use crate::profile::{Trouble, catalog::Engine};

const TIMEOUT: Duration = Duration::from_secs(5);
const POSTGRES_LIMITS: &str = "set local lock_timeout = '1s'; set local statement_timeout = '5s'; set local search_path = pg_catalog; set local jit = off;";
const URL_CURE: &str = "write `database_url` as postgres://user:password@host/name or mysql://user:password@host/name, \
    with signs in the password percent-encoded";
const AWAY_CURE: &str =
    "check that the database runs and that `database_url` names it; SSL_CERT_FILE names a private CA";
const PASSWORD_CURE: &str = "mend the user and the password in `database_url`, and let that user connect from here";
const LOCK_CURE: &str = "end the transaction that holds the lock; the next look follows by itself";

enum Link {
    Postgres(Box<postgres::Client>),
    MySql(mysql::Conn),
}

/// It holds a password, so it has no `Debug`.
pub struct Session {
    link: Link,
    secrets: Secrets,
}

pub struct Row(Vec<Option<String>>);

impl Row {
    pub fn get(&self, index: usize) -> Option<&str> {
        self.0.get(index)?.as_deref()
    }

    pub fn text(&self, index: usize) -> String {
        self.get(index).unwrap_or_default().to_owned()
    }

    pub fn flag(&self, index: usize) -> bool {
        matches!(self.get(index), Some("t" | "true" | "1"))
    }

    pub fn number<T: std::str::FromStr>(&self, index: usize) -> Option<T> {
        self.get(index)?.parse().ok()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl Session {
    /// Reads the secret anew, so that a rotated password is picked up.
    pub fn open(url: &Secret) -> Result<Session, Trouble> {
        let url = url
            .reveal()
            .map_err(|why| Trouble::refusal(format!("`database_url`: {why}"), "give it to the invalidator"))?;
        let (url, secrets) = (url.trim(), Secrets::of(url.trim()));
        // A parser's own message could quote the password.
        let malformed = || Trouble::refusal("`database_url` is malformed", URL_CURE);
        let link = match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => {
                let mut config: postgres::Config = url.parse().map_err(|_| malformed())?;
                config
                    .connect_timeout(TIMEOUT)
                    .tcp_user_timeout(TIMEOUT)
                    .keepalives_idle(TIMEOUT)
                    .keepalives_interval(TIMEOUT);
                let tls =
                    native_tls::TlsConnector::new().map_err(|error| Trouble::passing(error.to_string(), AWAY_CURE))?;
                let client = config.application_name("fenceline").connect(MakeTlsConnector::new(tls));
                Link::Postgres(client.map_err(|error| secrets.hide(of_postgres(error)))?.into())
            }
            Some(("mysql" | "mariadb", rest)) => {
                let options = mysql::OptsBuilder::from_opts(
                    mysql::Opts::from_url(&format!("mysql://{rest}")).map_err(|_| malformed())?,
                )
                .prefer_socket(false)
                .tcp_connect_timeout(Some(TIMEOUT))
                .read_timeout(Some(TIMEOUT))
                .write_timeout(Some(TIMEOUT))
                .init(vec!["set names utf8mb4", "set session lock_wait_timeout = 1, autocommit = 1"]);
                Link::MySql(mysql::Conn::new(options).map_err(|error| secrets.hide(of_mysql(error)))?)
            }
            _ => return Err(malformed()),
        };
        Ok(Session { link, secrets })
    }

    pub fn engine(&self) -> Engine {
        match self.link {
            Link::Postgres(_) => Engine::Postgres,
            Link::MySql(_) => Engine::MySql,
        }
    }

    /// A refusal that it returns is for want of a privilege or of a table, and its cure is the caller's to give.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>, Trouble> {
        let rows = match &mut self.link {
            Link::Postgres(client) => {
                client.simple_query(&format!("{POSTGRES_LIMITS} {sql}")).map_err(of_postgres).map(|messages| {
                    let rows = messages.into_iter().filter_map(|message| match message {
                        SimpleQueryMessage::Row(row) => {
                            Some(Row((0..row.len()).map(|at| row.get(at).map(str::to_owned)).collect()))
                        }
                        _ => None,
                    });
                    rows.collect()
                })
            }
            Link::MySql(connection) => mysql_rows(connection, sql),
        };
        rows.map_err(|trouble| self.secrets.hide(trouble))
    }

    /// Runs a script. On PostgreSQL it is one transaction.
    pub fn execute(&mut self, sql: &str) -> Result<(), Trouble> {
        let Link::MySql(connection) = &mut self.link else { return self.rows(sql).map(drop) };
        let mut run = || {
            let mut results = connection.query_iter(sql)?;
            while let Some(mut rows) = results.iter() {
                rows.try_for_each(|row| row.map(drop))?;
            }
            Ok(())
        };
        run().map_err(|error| self.secrets.hide(of_mysql(error)))
    }

    /// Nothing where `rows` would be refused.
    pub fn rows_if_allowed(&mut self, sql: &str) -> Result<Option<Vec<Row>>, Trouble> {
        self.rows(sql).map(Some).or_else(|trouble| if trouble.is_refusal { Ok(None) } else { Err(trouble) })
    }

    /// As a `GRANT` names it.
    pub fn user(&mut self) -> String {
        let sql = if self.engine() == Engine::Postgres {
            "select quote_ident(current_user)"
        } else {
            "select current_user()"
        };
        let user =
            self.rows(sql).ok().and_then(|rows| Some(rows.first()?.text(0))).unwrap_or_else(|| "USER".to_owned());
        match user.rsplit_once('@').filter(|_| self.engine() == Engine::MySql) {
            Some((name, host)) => format!("'{name}'@'{host}'"),
            None => user,
        }
    }
}

fn mysql_rows(connection: &mut mysql::Conn, sql: &str) -> Result<Vec<Row>, Trouble> {
    let text = |value: mysql::Value| match value {
        mysql::Value::Bytes(bytes) => Some(String::from_utf8_lossy(&bytes).into_owned()),
        _ => None,
    };
    let rows = connection
        .query_map(sql, |row: mysql::Row| Row(row.unwrap().into_iter().map(text).collect()))
        .map_err(of_mysql)?;
    // `information_schema` leaves out a table that is locked, and only warns of it.
    if connection.warnings() > 0 {
        let warnings: Vec<(String, u16, String)> = connection.query("show warnings").map_err(of_mysql)?;
        if let Some((.., message)) = warnings.iter().find(|(_, code, _)| matches!(code, 1205 | 1684)) {
            return Err(Trouble::passing(format!("the catalog is locked: {message}"), LOCK_CURE));
        }
    }
    Ok(rows)
}

fn of_postgres(error: postgres::Error) -> Trouble {
    let Some(refusal) = error.as_db_error() else {
        return Trouble::passing(format!("the database cannot be read: {:#}", anyhow::Error::new(error)), AWAY_CURE);
    };
    let (cause, code) = (format!("the database says: {}", refusal.message()), refusal.code());
    match &code.code()[..2] {
        "28" => Trouble::refusal(cause, PASSWORD_CURE),
        "3D" => Trouble::refusal(cause, URL_CURE),
        "42" => {
            Trouble::refusal(cause, "GRANT CONNECT on the database and SELECT on pg_catalog, in PostgreSQL 12 or later")
        }
        _ if *code == SqlState::LOCK_NOT_AVAILABLE => Trouble::passing("the catalog is locked", LOCK_CURE),
        _ => Trouble::passing(cause, AWAY_CURE),
    }
}

fn of_mysql(error: mysql::Error) -> Trouble {
    let mysql::Error::MySqlError(refusal) = &error else {
        return Trouble::passing(format!("the database cannot be read: {error}"), AWAY_CURE);
    };
    let cause = format!("the database says: {}", refusal.message);
    match refusal.code {
        1045 | 1130 | 1698 => Trouble::refusal(cause, PASSWORD_CURE),
        1049 => Trouble::refusal(cause, URL_CURE),
        1044 | 1054 | 1064 | 1109 | 1142 | 1143 | 1146 | 1227 => {
            Trouble::refusal(cause, "GRANT SELECT on the rules' tables and the heartbeat's, and PROCESS ON *.*")
        }
        1205 => Trouble::passing("the catalog is locked", LOCK_CURE),
        _ => Trouble::passing(cause, AWAY_CURE),
    }
}

/// The pieces of a URL's password, if it has signs that were not escaped. A parser may then take one for a host, a user
/// or a database, and an error would quote it.
struct Secrets(Vec<String>);

impl Secrets {
    fn of(url: &str) -> Secrets {
        const SIGNS: [char; 5] = ['@', '/', '?', '#', ':'];
        let password = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@')?.0.split_once(':'));
        let pieces = password
            .into_iter()
            .filter(|(_, password)| password.contains(SIGNS))
            .flat_map(|(_, password)| password.split(SIGNS));
        Secrets(pieces.filter(|piece| !piece.is_empty()).map(str::to_owned).collect())
    }

    fn hide(&self, mut trouble: Trouble) -> Trouble {
        if self.0.iter().any(|piece| trouble.cause.contains(piece)) {
            (trouble.cause, trouble.cure) = ("the database cannot be read".to_owned(), URL_CURE.to_owned());
        }
        trouble
    }
}
