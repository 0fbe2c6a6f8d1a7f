//! A connection to PostgreSQL, MariaDB or MySQL that takes text and gives text.

mod mysql;
mod postgres;
pub mod tls;
pub mod url;

use std::time::Duration;

use fenceline_config::Secret;
use url::Url;

use crate::profile::{Trouble, catalog::Engine};

const TIMEOUT: Duration = Duration::from_secs(5);
const AWAY_CURE: &str = "check that the database runs and that `database_url` names it";
const PASSWORD_CURE: &str = "mend the user and the password in `database_url`, and let that user connect from here";
const LOCK_CURE: &str = "end the transaction that holds the lock";

enum Link {
    Postgres(postgres::Connection),
    MySql(mysql::Connection),
}

/// It holds a password, so it has no `Debug`.
pub struct Session {
    pub url: Url,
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
        Session::read(url).and_then(|(url, secrets)| Session::connect(url, secrets))
    }

    /// Fails on a URL that is not there or cannot be read. It connects to nothing.
    pub fn dry_run(url: &Secret) -> Result<(), Trouble> {
        Session::read(url).map(drop)
    }

    fn read(url: &Secret) -> Result<(Url, Secrets), Trouble> {
        let url = url
            .reveal()
            .map_err(|why| Trouble::refusal(format!("`database_url`: {why}"), "give it to the invalidator"))?;
        let secrets = Secrets::of(url.trim());
        let url = Url::parse(&url, &|name| std::env::var(name).ok()).map_err(|trouble| secrets.hide(trouble))?;
        Ok((url, secrets))
    }

    /// Another session, with the same login, at just this host.
    pub fn at(&self, host: &url::Host) -> Result<Session, Trouble> {
        Session::connect(
            Url { hosts: vec![host.clone()], target: url::Target::Any, ..self.url.clone() },
            self.secrets.clone(),
        )
    }

    fn connect(url: Url, secrets: Secrets) -> Result<Session, Trouble> {
        let link = match url.engine {
            Engine::Postgres => postgres::Connection::open(&url).map(Link::Postgres),
            Engine::MySql => mysql::Connection::open(&url).map(Link::MySql),
        };
        Ok(Session { link: link.map_err(|trouble| secrets.hide(trouble))?, url, secrets })
    }

    /// For one that stays open. On MySQL it leaves its database, so that it is not taken for one of the application's.
    pub fn open_lasting(url: &Secret) -> Result<Session, Trouble> {
        let mut session = Session::open(url)?;
        if session.engine() == Engine::MySql {
            session.execute("use information_schema")?;
        }
        Ok(session)
    }

    pub fn engine(&self) -> Engine {
        self.url.engine
    }

    /// A refusal that it returns is for want of a privilege or of a table, and its cure is the caller's to give.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>, Trouble> {
        let rows = match &mut self.link {
            Link::Postgres(connection) => connection.rows(sql),
            Link::MySql(connection) => connection.rows(sql),
        };
        rows.map_err(|trouble| self.secrets.hide(trouble))
    }

    /// The first row of a query that always gives one.
    pub fn row(&mut self, sql: &str) -> Result<Row, Trouble> {
        Ok(self.rows(sql)?.into_iter().next().unwrap_or(Row(Vec::new())))
    }

    /// Runs a script.
    pub fn execute(&mut self, sql: &str) -> Result<(), Trouble> {
        let done = match &mut self.link {
            Link::Postgres(connection) => connection.execute(sql),
            Link::MySql(connection) => connection.execute(sql),
        };
        done.map_err(|trouble| self.secrets.hide(trouble))
    }

    /// For a statement that PostgreSQL takes only outside a transaction, and so without our limits.
    pub fn execute_alone(&mut self, sql: &str) -> Result<(), Trouble> {
        let Link::Postgres(connection) = &mut self.link else { return self.execute(sql) };
        connection.execute_alone(sql).map_err(|trouble| self.secrets.hide(trouble))
    }

    /// Nothing where `rows` would be refused.
    pub fn rows_if_allowed(&mut self, sql: &str) -> Result<Option<Vec<Row>>, Trouble> {
        self.rows(sql).map(Some).or_else(|trouble| if trouble.is_refusal { Ok(None) } else { Err(trouble) })
    }

    /// The rows of the first query that this server takes from this user.
    pub fn first_allowed(&mut self, queries: &[impl AsRef<str>]) -> Result<Option<Vec<Row>>, Trouble> {
        queries.iter().find_map(|sql| self.rows_if_allowed(sql.as_ref()).transpose()).transpose()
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

/// It reads the same whatever the session's mode says of backslashes.
pub fn mysql_literal(text: &str) -> String {
    format!("_utf8mb4 x'{}'", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// It reads the same whatever `standard_conforming_strings` says.
pub fn postgres_literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}

/// The pieces of a URL's password, if it has a slash that was not escaped. One is then taken for a host, a database or a
/// parameter, and an error would quote it.
#[derive(Clone)]
struct Secrets(Vec<String>);

impl Secrets {
    fn of(url: &str) -> Secrets {
        let password = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@')?.0.split_once(':'));
        let pieces = password
            .into_iter()
            .filter(|(_, password)| password.contains('/'))
            .flat_map(|(_, password)| password.split(['@', '/', '?', ':', '&', '=', ',']));
        Secrets(pieces.filter(|piece| !piece.is_empty()).map(str::to_owned).collect())
    }

    fn hide(&self, mut trouble: Trouble) -> Trouble {
        if self.0.iter().any(|piece| trouble.cause.contains(piece)) {
            (trouble.cause, trouble.cure) = ("the database cannot be read".to_owned(), url::FORM.to_owned());
        }
        trouble
    }
}
