//! What comes with a statement's text.

use serde::{Deserialize, Serialize};

/// The settings of a connection that decide what a statement means.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Session {
    /// The schemas in which an unqualified name is sought: PostgreSQL's `current_schemas(true)`, or MySQL's database.
    pub search_path: Vec<String>,
    /// MySQL's `sql_mode`, split at its commas.
    pub modes: Vec<String>,
}

impl Session {
    pub(crate) fn has_mode(&self, name: &str) -> bool {
        self.modes.iter().any(|mode| mode.eq_ignore_ascii_case(name))
    }
}

/// The value of a placeholder, which is `$1` in PostgreSQL and `?` in MySQL.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Parameter {
    Null,
    Integer(i128),
    /// Anything that the database may parse, such as a string, a UUID or a list of strings.
    Text(Vec<u8>),
    /// A boolean, a fraction or a time, whose value does not matter here.
    Other,
}
