//! What `init` calls the things that it makes. None has a default name of Debezium's, which another connector may use.

use anyhow::{Result, ensure};
use fenceline_invalidator::{database::Engine, profile::catalog::Table};
use sha2::{Digest, Sha256};

/// The comment on a publication, a schema, a role or a table that `init` made, and a setting of its connector.
pub const MARK: &str = "made by fenceline init";
/// With the longest suffix, this fits a name in either database and in Kubernetes.
const MAX_BYTES: usize = 48;

/// The name of the source, the topic prefix, the publication and the slot.
pub struct Name(pub String);

impl Name {
    /// Validates `--name`, or derives a name from the database's.
    pub fn choose(given: Option<&str>, database: &str) -> Result<Name> {
        let is_legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
        let Some(given) = given else {
            let plain = format!("fenceline_{database}");
            let is_fit = plain.len() <= MAX_BYTES && plain.chars().all(is_legal) && !plain.ends_with('_');
            return Ok(Name(if is_fit { plain } else { format!("fenceline_{:08x}", hash(database)) }));
        };
        ensure!(
            given.len() <= MAX_BYTES
                && given.chars().all(is_legal)
                && given.starts_with(|c: char| c.is_ascii_lowercase())
                && !given.ends_with('_')
                && !given.starts_with("pg_"),
            "--name {given:?} cannot name a replication slot and a topic; begin with a letter other than in pg_, \
             and use up to {MAX_BYTES} of a-z, 0-9 and _"
        );
        Ok(Name(given.to_owned()))
    }

    /// The connector's name. Strimzi names a connector after its resource, which can hold no underscore.
    pub fn connector(&self) -> String {
        self.0.replace('_', "-")
    }

    /// The name of the connector's login. MySQL allows 32 characters.
    pub fn role(&self, engine: Engine) -> String {
        let plain = format!("{}_connector", self.0);
        if engine == Engine::MySql && plain.len() > 32 {
            format!("fenceline_{:08x}_connector", hash(&self.0))
        } else {
            plain
        }
    }

    pub fn topic(&self, what: &str) -> String {
        format!("{}.{what}", self.0)
    }

    /// The connector's server id for MySQL, far above the small numbers that servers usually have.
    pub fn server_id(&self) -> u32 {
        (1 << 30) | (hash(&self.0) >> 2)
    }

    /// The heartbeat's table. On PostgreSQL it has a schema of its own, which keeps it out of the application's schema
    /// dumps.
    pub fn heartbeat(&self, engine: Engine, database: &str) -> Table {
        let (schema, name) = match engine {
            Engine::Postgres => (self.0.clone(), "heartbeat".to_owned()),
            Engine::MySql => (database.to_owned(), format!("{}_heartbeat", self.0)),
        };
        Table { schema, name, ..Table::default() }
    }
}

fn hash(text: &str) -> u32 {
    Sha256::digest(text).iter().take(4).fold(0, |sum, &byte| sum << 8 | u32::from(byte))
}
