//! The kinds of database server, and how each quotes names and text.

use serde::{Deserialize, Serialize};

/// The kind of database server.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    #[default]
    Postgres,
    /// MySQL or MariaDB.
    MySql,
}

impl Engine {
    /// Quotes an identifier.
    pub fn quote(self, name: &str) -> String {
        match self {
            Engine::Postgres => format!("\"{}\"", name.replace('"', "\"\"")),
            Engine::MySql => format!("`{}`", name.replace('`', "``")),
        }
    }

    /// Quotes an identifier only if its spelling needs that, for SQL that a person reads.
    pub fn spell(self, name: &str) -> String {
        let is_plain = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
        if is_plain && !name.starts_with(|c: char| c.is_ascii_digit()) { name.to_owned() } else { self.quote(name) }
    }
}

/// A string literal for MySQL, which reads the same whatever the session's mode says about backslashes.
pub fn mysql_literal(text: &str) -> String {
    format!("_utf8mb4 x'{}'", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// A string literal for PostgreSQL, which reads the same whatever `standard_conforming_strings` says.
pub fn postgres_literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}
