//! Works out which rows an SQL statement reads and which tables it changes, with no I/O.

use std::sync::Arc;

use fenceline_schemas::{TableSet, coverage::Schema};
use serde::{Deserialize, Serialize};

/// The stack that a thread needs to run an `Analyzer` on any input.
pub const STACK_BYTES: usize = 16 << 20;
/// A longer statement is refused unread.
pub const MAX_STATEMENT_BYTES: usize = 64 << 10;

/// The settings of a connection that decide what a statement means.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Session {
    /// The schemas in which an unqualified name is sought: PostgreSQL's `current_schemas(true)`, or MySQL's database.
    pub search_path: Vec<String>,
    /// MySQL's `sql_mode`, split at its commas.
    pub modes: Vec<String>,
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

/// A statement without its constants.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shape {
    /// A hash of the shape that is the same in every process.
    pub id: u64,
    /// For people, and at most 2 KiB. It holds no constant and no comment.
    pub text: Arc<str>,
}

/// What a statement's result depends on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reads {
    /// From 1 to 256, all different. The result can only change if one of them is invalidated.
    pub tags: Vec<Vec<u8>>,
    pub tables: TableSet,
}

/// Why a statement's result cannot be cached. Its `Display` gives the cause, and never a constant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    Unparsable,
}

impl Refusal {
    /// A stable name that users can look up.
    pub fn name(&self) -> &'static str {
        "unparsable"
    }

    pub fn cure(&self) -> &'static str {
        ""
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

/// Analyses statements, and remembers the work for each shape within a fixed budget.
pub struct Analyzer;

impl Analyzer {
    pub fn new(_memory_bytes: usize) -> Analyzer {
        Analyzer
    }

    /// A changed schema comes in another `Arc`.
    pub fn reads(
        &mut self,
        (_source, _schema): (&str, &Arc<Schema>),
        _session: &Session,
        _sql: &[u8],
        _parameters: &[Parameter],
    ) -> (Shape, Result<Reads, Refusal>) {
        (Shape { id: 0, text: "".into() }, Err(Refusal::Unparsable))
    }

    /// The tables that any statement can change, or all if that cannot be told. A name may mean a table of any schema.
    pub fn changes(&mut self, _schema: &Arc<Schema>, _sql: &[u8]) -> TableSet {
        TableSet::ALL
    }
}
