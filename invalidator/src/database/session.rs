//! A session with PostgreSQL, MariaDB or MySQL that takes SQL text and returns rows of text.

use fenceline_config::Secret;

use super::{
    Engine, Row, mysql, postgres,
    url::{self, Url},
};
use crate::AccessError;

enum Driver {
    Postgres(postgres::Connection),
    MySql(mysql::Connection),
}

/// An open connection. It holds a password, so it has no `Debug`.
pub struct Session {
    pub url: Url,
    driver: Driver,
    redactor: Redactor,
}

impl Session {
    /// Connects. It reads the secret anew, so that a rotated password is picked up.
    pub fn open(url: &Secret) -> Result<Session, AccessError> {
        Session::read(url).and_then(|(url, redactor)| Session::connect(url, redactor))
    }

    /// Fails on a URL that is missing or malformed. It connects to nothing.
    pub fn dry_run(url: &Secret) -> Result<(), AccessError> {
        Session::read(url).map(drop)
    }

    fn read(url: &Secret) -> Result<(Url, Redactor), AccessError> {
        let url = url
            .reveal()
            .map_err(|why| AccessError::refusal(format!("`database_url`: {why}"), "give it to the invalidator"))?;
        let redactor = Redactor::of(url.trim());
        let url = Url::parse(&url, &|name| std::env::var(name).ok()).map_err(|error| redactor.hide(error))?;
        Ok((url, redactor))
    }

    /// Opens another session, with the same login, to just this host.
    pub fn at(&self, host: &url::Host) -> Result<Session, AccessError> {
        Session::connect(
            Url { hosts: vec![host.clone()], target: url::Target::Any, ..self.url.clone() },
            self.redactor.clone(),
        )
    }

    fn connect(url: Url, redactor: Redactor) -> Result<Session, AccessError> {
        let driver = match url.engine {
            Engine::Postgres => postgres::Connection::open(&url).map(Driver::Postgres),
            Engine::MySql => mysql::Connection::open(&url).map(Driver::MySql),
        };
        Ok(Session { driver: driver.map_err(|error| redactor.hide(error))?, url, redactor })
    }

    /// Opens a session that stays open. On MySQL it leaves its database, so that it is not taken for one of the
    /// application's.
    pub fn open_lasting(url: &Secret) -> Result<Session, AccessError> {
        let mut session = Session::open(url)?;
        if session.engine() == Engine::MySql {
            session.execute("use information_schema")?;
        }
        Ok(session)
    }

    pub fn engine(&self) -> Engine {
        self.url.engine
    }

    /// Runs a query. A refusal means that a privilege or a table is missing, and the caller should supply the cure.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>, AccessError> {
        let rows = match &mut self.driver {
            Driver::Postgres(connection) => connection.rows(sql),
            Driver::MySql(connection) => connection.rows(sql),
        };
        rows.map_err(|error| self.redactor.hide(error))
    }

    /// The first row of a query that always gives one.
    pub fn row(&mut self, sql: &str) -> Result<Row, AccessError> {
        Ok(self.rows(sql)?.into_iter().next().unwrap_or(Row(Vec::new())))
    }

    /// Runs a script.
    pub fn execute(&mut self, sql: &str) -> Result<(), AccessError> {
        let done = match &mut self.driver {
            Driver::Postgres(connection) => connection.execute(sql),
            Driver::MySql(connection) => connection.execute(sql),
        };
        done.map_err(|error| self.redactor.hide(error))
    }

    /// Runs a statement that PostgreSQL accepts only outside a transaction, and so without our timeouts.
    pub fn execute_alone(&mut self, sql: &str) -> Result<(), AccessError> {
        let Driver::Postgres(connection) = &mut self.driver else { return self.execute(sql) };
        connection.execute_alone(sql).map_err(|error| self.redactor.hide(error))
    }

    /// Like `rows`, but `None` for a refusal.
    pub fn rows_if_allowed(&mut self, sql: &str) -> Result<Option<Vec<Row>>, AccessError> {
        self.rows(sql).map(Some).or_else(|error| if error.is_refusal { Ok(None) } else { Err(error) })
    }

    /// The rows of the first query that this server accepts from this user.
    pub fn first_allowed(&mut self, queries: &[impl AsRef<str>]) -> Result<Option<Vec<Row>>, AccessError> {
        queries.iter().find_map(|sql| self.rows_if_allowed(sql.as_ref()).transpose()).transpose()
    }

    /// The current user, as a `GRANT` names it.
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

/// Keeps a password out of errors. If it has an unescaped slash, pieces of it are taken for a host, a database or a
/// parameter, and an error could quote them. This holds those pieces.
#[derive(Clone)]
struct Redactor(Vec<String>);

impl Redactor {
    fn of(url: &str) -> Redactor {
        let password = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@')?.0.split_once(':'));
        let pieces = password
            .into_iter()
            .filter(|(_, password)| password.contains('/'))
            .flat_map(|(_, password)| password.split(['@', '/', '?', ':', '&', '=', ',']));
        Redactor(pieces.filter(|piece| !piece.is_empty()).map(str::to_owned).collect())
    }

    fn hide(&self, mut error: AccessError) -> AccessError {
        if self.0.iter().any(|piece| error.cause.contains(piece)) {
            (error.cause, error.cure) = ("the database cannot be read".to_owned(), url::FORM.to_owned());
        }
        error
    }
}
