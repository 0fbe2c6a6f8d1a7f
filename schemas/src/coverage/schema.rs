//! A database's tables, as far as a sidecar must know them to work out what a statement reads and changes.

use serde::{Deserialize, Serialize};

use crate::engine::Engine;

/// The part of a coverage that serves the query cache.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schema {
    pub engine: Engine,
    /// The name of the database that holds the heartbeat.
    pub database: String,
    /// The id that `init` keeps beside the heartbeat. An application's connection must read the same one.
    pub database_id: String,
    /// MySQL's `lower_case_table_names` is set.
    pub names_ignore_case: bool,
    /// Everything that a name after `FROM` can mean, tracked or not, apart from the system's and temporary tables.
    /// Of MySQL's other databases it has only a namesake of each table in those that are tracked.
    pub relations: Vec<Relation>,
    /// In lower case, the names of functions that may read anything: users' own, and extensions' that are not
    /// immutable. A call may mean one of these even if a built-in function has the same name.
    pub user_functions: Vec<String>,
    /// The same for operators.
    pub user_operators: Vec<String>,
    /// The types, by name, from or to which such a function casts.
    pub user_casts: Vec<String>,
}

impl Schema {
    /// Among `user_casts` if one of them is implicit, so that any statement may call it.
    pub const ANY_TYPE: &str = "*";
}

/// A table, a view or a sequence.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relation {
    /// In MySQL, the database.
    pub schema: String,
    pub name: String,
    pub tracking: Tracking,
    pub changes: Changes,
}

/// Whether a result that reads a relation can be cached.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tracking {
    /// Every change of a row that a `SELECT` from it can give, also in a partition or a child, invalidates its tags.
    Tracked(TrackedTable),
    /// The configuration does not list it.
    Untracked,
    /// It is listed, but its rules are unverified or blind.
    Unverified,
    /// A view, a materialised view, a foreign table or a sequence.
    View,
    RowSecurity,
    /// A column's value can change with no write, as with MariaDB's virtual columns or PostgreSQL's `regclass`.
    VolatileColumn,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrackedTable {
    /// The name in its tags, as `schema.table`.
    pub table: String,
    /// The names of all its columns, in order.
    pub columns: Vec<String>,
    /// The columns for which every change invalidates the tags of the old value and the new.
    pub tag_columns: Vec<TagColumn>,
    /// The columns that hold a date or a time zone, with or without a time.
    pub dates: Vec<String>,
    /// The columns that hold a time of day with no date. Converting one can read the clock.
    pub times: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TagColumn {
    pub name: String,
    pub kind: TagKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TagKind {
    Integer,
    Uuid,
}

/// What else a write to a relation can change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Changes {
    /// The names, without their schemas, of all tables that it reaches through cascades, partitions and inheritance.
    Tables(Vec<String>),
    /// It, or a table that it reaches, is a view or has a trigger or a rule.
    Any,
}
