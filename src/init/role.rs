//! The connector's own login. It may read the log, and on PostgreSQL write the heartbeat, and nothing else.
//!
//! Its password is random. Only Connect and the database have it.

use anyhow::{Context, Result, anyhow};
use fenceline_invalidator::{
    database::{Engine, Session, postgres_literal, tls::TlsMode, url::Url},
    profile::catalog::Table,
};

use super::{
    names::{MARK, Name},
    script::ignoring_error,
    survey::Rights,
};

/// The login, and the SQL that creates and drops it.
pub struct Role {
    pub name: String,
    engine: Engine,
    /// The SQL that creates the role, still unable to log in. `None` if this user may not create one.
    create: Option<String>,
}

impl Role {
    pub fn new(name: &Name, url: &Url, rights: &Rights) -> Role {
        let mut role = Role { name: name.role(url.engine), engine: url.engine, create: None };
        let quoted = role.quoted();
        role.create = rights.makes_roles.then(|| match url.engine {
            Engine::Postgres => {
                let replication = if rights.is_on_rds { format!(";\n  GRANT rds_replication TO {quoted}") } else { " REPLICATION".to_owned() };
                ignoring_error(&format!("CREATE ROLE {quoted} LOGIN{replication};\n  COMMENT ON ROLE {quoted} IS '{MARK}';"), "duplicate_object")
                    + &format!("GRANT CONNECT ON DATABASE {} TO {quoted};\n", url.engine.quote(&url.database))
            }
            Engine::MySql => {
                let tls = if url.tls.mode >= TlsMode::Require { " REQUIRE SSL" } else { "" };
                format!("CREATE USER IF NOT EXISTS {quoted}{tls} ACCOUNT LOCK;\nGRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO {quoted};\n")
            }
        });
        role
    }

    pub fn quoted(&self) -> String {
        match self.engine {
            Engine::Postgres => self.engine.quote(&self.name),
            Engine::MySql => format!("'{}'@'%'", self.name),
        }
    }

    /// The role's part of setup.sql. It grants SELECT on MySQL, which shows a table's columns only to a user who may
    /// read it.
    pub fn setup_sql<'a>(&self, tables: impl Iterator<Item = &'a Table>) -> String {
        let Some(create) = &self.create else { return String::new() };
        let grant = |table: &Table| format!("GRANT SELECT ON {} TO {};\n", table.quoted(self.engine), self.quoted());
        let grants: String = tables.filter(|_| self.engine == Engine::MySql).map(grant).collect();
        format!("\n-- The connector's own login. `fenceline init --apply` gives it a password.\n{create}{grants}")
    }

    /// Creates the role and sets its password, if this user may. With `must_be_new`, an existing login of that name is
    /// an error.
    pub fn create_with_password(&self, session: &mut Session, password: &str, must_be_new: bool) -> Result<()> {
        let (Some(create), quoted) = (&self.create, self.quoted()) else { return Ok(()) };
        let sql = match self.engine {
            // The server may log the statement, so it holds only a hash of the password.
            Engine::Postgres => {
                let hash = postgres_literal(&postgres_protocol::password::scram_sha_256(password.as_bytes()));
                format!("{create}ALTER ROLE {quoted} LOGIN PASSWORD {hash};")
            }
            Engine::MySql => {
                let create = if must_be_new { create.replace(" IF NOT EXISTS", "") } else { create.clone() };
                format!("{create}ALTER USER {quoted} IDENTIFIED BY '{password}' ACCOUNT UNLOCK;")
            }
        };
        session.execute(&sql).map_err(|error| anyhow!(error.cause)).with_context(|| {
            format!("the login {} cannot be made; drop one that is left over, choose another --name, or put a user and a password of your own into connector.json", self.name)
        })
    }

    /// The SQL that drops the role. Its grants on tables must be gone first.
    pub fn drop_sql(&self, database: &str) -> String {
        let quoted = self.quoted();
        match self.engine {
            Engine::Postgres => {
                let revoke = format!("REVOKE CONNECT ON DATABASE {} FROM {quoted};", self.engine.quote(database));
                ignoring_error(&format!("{revoke}\n  DROP ROLE {quoted};"), "undefined_object")
            }
            Engine::MySql => format!("DROP USER IF EXISTS {quoted};\n"),
        }
    }
}

/// This prefix meets the usual password policies, which want every kind of character.
const PASSWORD_START: &str = "Fl1-";

pub fn new_password() -> Result<String> {
    let mut bytes = [0u8; 24];
    getrandom::fill(&mut bytes).map_err(|why| anyhow!("the system gives no random numbers: {why}"))?;
    Ok(bytes.iter().fold(PASSWORD_START.to_owned(), |text, byte| format!("{text}{byte:02x}")))
}

/// Whether `new_password` could have produced it. Only such a password is put into SQL.
pub fn is_generated(password: &str) -> bool {
    password
        .strip_prefix(PASSWORD_START)
        .is_some_and(|rest| rest.len() == 48 && rest.bytes().all(|byte| byte.is_ascii_hexdigit()))
}
