//! The tables that a source's rules are about, as their database describes them.
//!
//! An `identity` is text that changes whenever its object is altered or replaced, even if the change is then undone.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::overview::Overview;
use crate::{AccessError, database::Engine};

/// A flag in `Catalog::settings`: the user may not see which databases the binlog leaves out.
pub const HIDDEN_BINLOG_FILTERS: &str = "binlog_filters_hidden";
/// A flag: the server applies another server's changes, and leaves them out of its binlog.
pub const UNLOGGED_REPLICATION: &str = "unlogged_replication";
/// A flag: `init_connect` gives each session its own settings for the binlog.
pub const THINNING_INIT_CONNECT: &str = "thinning_init_connect";
/// A flag: sessions are still open that began while one of `BINLOG_SETTINGS` was wrong.
pub const THIN_SESSIONS: &str = "thin_sessions";
/// An entry of `Catalog::settings` whose value changes when an XA transaction is committed.
pub const XA_COMMITS: &str = "xa_commits";

/// A variable of MariaDB or MySQL. With any value but `good`, Debezium misses some changes.
pub struct BinlogSetting {
    pub name: &'static str,
    pub good: &'static str,
    /// A session keeps the value that it began with.
    pub is_per_session: bool,
}

pub const BINLOG_SETTINGS: [BinlogSetting; 5] = [
    BinlogSetting { name: "binlog_format", good: "ROW", is_per_session: true },
    BinlogSetting { name: "binlog_row_image", good: "FULL", is_per_session: true },
    BinlogSetting { name: "binlog_row_value_options", good: "", is_per_session: true },
    BinlogSetting { name: "log_bin_compress", good: "0", is_per_session: false },
    BinlogSetting { name: "binlog_alter_two_phase", good: "0", is_per_session: false },
];

/// For the optional fields of format 1 of a saved profile, which are left out while they have their default.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The database's part of the profile.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    pub engine: Engine,
    /// PostgreSQL's major version.
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: u32,
    /// The server's settings that decide what its log holds, and PostgreSQL's `database`.
    pub settings: BTreeMap<String, String>,
    /// By `schema.table`.
    pub tables: BTreeMap<String, Table>,
    pub publications: BTreeMap<String, Publication>,
    /// Why the catalog cannot be shown to be as new as the log.
    pub doubt: Option<AccessError>,
    /// Read only for a source with tracked tables.
    #[serde(default, skip_serializing_if = "is_default")]
    pub overview: Option<Overview>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TableKind {
    #[default]
    Stored,
    /// All its rows are in its partitions.
    Partitioned,
    Unlogged,
    /// A view, a materialised view or a foreign table.
    View,
    /// The table exists, but this user may not see it.
    Hidden,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub schema: String,
    pub name: String,
    pub kind: TableKind,
    /// `None` if the database does not reveal it.
    pub identity: Option<String>,
    /// The tables that this one is a partition of, or inherits from.
    pub parents: Vec<String>,
    pub columns: Vec<Column>,
    pub primary_key: Vec<String>,
    /// The columns whose old values the log carries. `None` means all of them.
    pub replica_identity: Option<Vec<String>>,
    /// Tables whose deletes, or changes of a primary key, alter this one without reaching the log.
    pub cascades_from: Vec<String>,
    /// Tables whose other updates do the same.
    #[serde(default, skip_serializing_if = "is_default")]
    pub updates_cascade_from: Vec<String>,
    /// The primary key is deferrable, and so cannot be the replica identity.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_deferrable_key: bool,
    /// Why the log may lack some of the table's changes, as words that follow its name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub doubt: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    /// The type under any domain, as the database calls it, with no parameters: `int4`, `bigint unsigned`, `enum`.
    pub kind: String,
    /// A decimal's digits, a time's decimals, or the length of bytes, bits or padded text.
    pub precision: Option<i32>,
    pub scale: Option<i32>,
    pub nullable: bool,
    pub ignores_case: bool,
    /// The column is generated, so PostgreSQL's log may not hold it.
    pub is_unlogged: bool,
    /// The column is generated on each read, and can never be published.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_virtual: bool,
    /// The day of its default, for a date or a time of MySQL.
    pub default_day: Option<String>,
    pub identity: String,
}

/// A publication of PostgreSQL.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Publication {
    pub identity: String,
    /// Some of `insert`, `update`, `delete` and `truncate`.
    pub writes: Vec<String>,
    pub all_tables: bool,
    pub via_root: bool,
    /// The published schemas, each with the identity of its membership.
    pub schemas: BTreeMap<String, String>,
    pub tables: BTreeMap<String, Published>,
    /// The tables listed after `ALL TABLES EXCEPT`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub excepted: BTreeSet<String>,
    /// The publication sends stored generated columns.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sends_generated: bool,
    /// There is an event trigger of the same name, made by `init`, which takes a table out before its writes could
    /// fail.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_guarded: bool,
}

/// A table's membership of a publication.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Published {
    pub identity: String,
    pub has_row_filter: bool,
    /// The column list. `None` means all columns.
    pub columns: Option<Vec<String>>,
}

impl Table {
    pub fn full_name(&self) -> String {
        format!("{}.{}", self.schema, self.name)
    }

    pub fn quoted(&self, engine: Engine) -> String {
        format!("{}.{}", engine.quote(&self.schema), engine.quote(&self.name))
    }

    /// The name for SQL that a person reads; see `Engine::spell`.
    pub fn spelt(&self, engine: Engine) -> String {
        format!("{}.{}", engine.spell(&self.schema), engine.spell(&self.name))
    }

    /// For the heartbeat's table: the one beside it that holds the database's id.
    pub fn id_table(&self) -> Table {
        Table { schema: self.schema.clone(), name: format!("{}_id", self.name), ..Table::default() }
    }

    /// The primary key, if it can be the replica identity.
    pub fn usable_key(&self) -> Option<&[String]> {
        (!self.primary_key.is_empty() && !self.has_deferrable_key).then_some(&self.primary_key)
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }
}

impl Column {
    pub fn is_timestamp(&self) -> bool {
        matches!(self.kind.as_str(), "timestamp" | "timestamptz" | "datetime")
    }
}

impl Catalog {
    pub fn setting(&self, name: &str) -> Option<&str> {
        self.settings.get(name).map(String::as_str)
    }

    /// Whether the name of a table may be looked up in several schemas.
    pub fn has_search_path(&self) -> bool {
        self.engine == Engine::Postgres
    }

    /// Whether the binlog's filters leave a database out.
    pub fn binlog_leaves_out(&self, schema: &str) -> bool {
        let is_in = |setting| {
            self.setting(setting).filter(|list| !list.is_empty()).map(|list| list.split(',').any(|name| name == schema))
        };
        is_in("binlog_do_db").map_or(is_in("binlog_ignore_db") == Some(true), |is_listed| !is_listed)
    }

    /// The table, its parent, and so on up to the root.
    pub fn ancestry<'a>(&'a self, table: &'a Table) -> impl Iterator<Item = &'a Table> {
        // A saved profile could be edited so that its parents form a cycle.
        std::iter::successors(Some(table), |table| self.tables.get(table.parents.first()?)).take(self.tables.len())
    }

    /// Those of the table and its ancestors through which the publication holds it. Only a partition is published
    /// through its ancestors: a child that inherits is not.
    pub fn publishing<'a>(&'a self, table: &'a Table, publication: &Publication) -> Vec<&'a Table> {
        let lineage = self
            .ancestry(table)
            .enumerate()
            .take_while(|(above, ancestor)| *above == 0 || ancestor.kind == TableKind::Partitioned);
        let lineage: Vec<_> = lineage.map(|(_, ancestor)| ancestor).collect();
        let is_excepted = lineage.iter().any(|ancestor| publication.excepted.contains(&ancestor.full_name()));
        lineage.into_iter().filter(|ancestor| !is_excepted && publication.holds(ancestor)).collect()
    }
}

impl Publication {
    pub fn holds(&self, table: &Table) -> bool {
        self.holds_whole(table) || self.tables.contains_key(&table.full_name())
    }

    /// Whether the table is held through `ALL TABLES` or its schema, in which case no row filter applies.
    pub fn holds_whole(&self, table: &Table) -> bool {
        (self.all_tables && !self.excepted.contains(&table.full_name())) || self.schemas.contains_key(&table.schema)
    }
}
