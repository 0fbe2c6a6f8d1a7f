//! Debezium's `source` block, which says where and when a change was made.

use super::{
    Cell, Headers, LogPosition, Row, TableName,
    log_position::{binlog, sql_server},
};

/// The databases whose connectors have quirks that a record does not otherwise show.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    MySql,
    SqlServer,
    MongoDb,
    Other,
}

/// Where the fields of `source` are kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Envelope,
    CloudEvent,
    Unwrapped,
}

/// The fields of a change's `source`, wherever its layout keeps them.
pub struct SourceBlock<'a> {
    pub(super) row: Row<'a>,
    pub(super) layout: Layout,
    pub(super) headers: Headers<'a>,
}

/// A header's text, without the quotes that a JSON header converter adds.
pub fn header_text<'a>(headers: Headers<'a>, name: &str) -> Option<&'a str> {
    std::str::from_utf8(headers(name)?).ok().map(|text| text.trim_matches('"'))
}

impl<'a> SourceBlock<'a> {
    fn get(&self, name: &str) -> Option<Cell<'a>> {
        let added = |name: String| {
            self.row.get(&name).cloned().or_else(|| Some(Cell::Text(header_text(self.headers, &name)?.into())))
        };
        match self.layout {
            Layout::Envelope => self.row.get(name).cloned(),
            Layout::CloudEvent => self.row.get(&format!("iodebezium{}", name.replace('_', ""))).cloned(),
            // `__ts_ms` is the connector's clock, not the database's.
            Layout::Unwrapped => {
                added(format!("__source_{name}")).or_else(|| added(format!("__{name}")).filter(|_| name != "ts_ms"))
            }
        }
    }

    fn text(&self, name: &str) -> Option<String> {
        self.get(name)?.text().filter(|text| !text.is_empty()).map(str::to_owned)
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.get(name)?.int()?.try_into().ok()
    }

    /// The connector's `topic.prefix`.
    pub fn server(&self) -> Option<String> {
        self.text("name")
    }

    pub fn dialect(&self) -> Dialect {
        match self.text("connector").as_deref() {
            Some("mysql" | "mariadb") => Dialect::MySql,
            Some("sqlserver") => Dialect::SqlServer,
            Some("mongodb") => Dialect::MongoDb,
            _ => Dialect::Other,
        }
    }

    pub fn table(&self) -> Option<TableName> {
        let table = self.text("table").or_else(|| self.text("collection"))?;
        let owners = match (self.text("db"), self.text("schema")) {
            (Some(database), Some(schema)) => vec![schema.clone(), format!("{database}.{schema}")],
            (None, Some(schema)) => vec![schema],
            // An unwrapped row may name its database and leave out its schema.
            (Some(database), None) if self.layout != Layout::Unwrapped => vec![database],
            _ => Vec::new(),
        };
        Some(TableName { qualified: owners.iter().map(|owner| format!("{owner}.{table}")).collect(), table })
    }

    /// The change's time on the database's clock, which is no later than its commit.
    pub fn committed_ms(&self) -> Option<i64> {
        self.get("ts_ms")?.int()
    }

    /// An incremental snapshot runs beside the stream, so no change is skipped because of it.
    pub fn is_incremental_snapshot(&self) -> bool {
        self.text("snapshot").is_some_and(|kind| kind.eq_ignore_ascii_case("incremental"))
    }

    pub fn is_snapshot(&self) -> bool {
        self.get("snapshot") == Some(Cell::Bool(true))
            || self.text("snapshot").is_some_and(|kind| !kind.eq_ignore_ascii_case("false"))
    }

    /// A position that is the same for all rows of one snapshot, and differs for a later snapshot.
    pub fn snapshot_point(&self) -> Option<LogPosition> {
        self.number("lsn").map(|lsn| LogPosition(0, lsn)).or_else(|| self.position())
    }

    /// A position at or after every transaction that was committed before this change.
    pub fn position(&self) -> Option<LogPosition> {
        let postgres = || {
            let sequence: Vec<Option<String>> = serde_json::from_str(&self.text("sequence")?).ok()?;
            Some(LogPosition(0, sequence.first()?.as_ref()?.parse().ok()?))
        };
        let mongodb = || Some(LogPosition(self.number("ts_ms")? / 1000, self.number("ord")?));
        postgres()
            .or_else(|| binlog(&self.text("file")?, self.number("pos")?))
            .or_else(|| sql_server(&self.text("commit_lsn")?))
            .or_else(mongodb)
    }
}
