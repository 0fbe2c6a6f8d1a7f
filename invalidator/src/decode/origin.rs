//! Debezium's `source` block, and the log positions that it shares with Connect's stored offset.

use std::collections::BTreeSet;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use wildmatch::WildMatch;

use super::{Cell, Headers, Row};

/// A place in one database's log, in commit order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogPosition(pub u64, pub u64);

impl LogPosition {
    /// Kafka has acknowledged every transaction before this place. An offset from the middle of a
    /// snapshot has none, since it names the place where the snapshot will end.
    pub fn of_stored_offset(offset: &Value) -> Option<LogPosition> {
        let running = |flag: &Value| *flag == true || ["true", "INITIAL", "BLOCKING"].iter().any(|name| flag == name);
        if (running(&offset["snapshot"]) || running(&offset["initsync"])) && offset["snapshot_completed"] != true {
            return None;
        }
        // PostgreSQL's `lsn` is where a change was written, which is not in commit order.
        let postgres = || Some(LogPosition(0, offset["lsn_commit"].as_u64()?));
        let mongodb = || Some(LogPosition(offset["sec"].as_u64()?, offset["ord"].as_u64()?));
        postgres()
            .or_else(|| binlog(offset["file"].as_str()?, offset["pos"].as_u64()?))
            .or_else(|| sql_server(offset["commit_lsn"].as_str()?))
            .or_else(mongodb)
            .or_else(|| resume_token(offset["resume_token"].as_str()?))
    }
}

/// An idle MongoDB connector stores -1 for `sec` and `ord`, and only its token says where it is. That is hex, alone or
/// as the `_data` of a BSON document in base64: the byte 0x82, then the two numbers.
///
/// The token of an idle stream may share its time with an event that is still to come, so it stands for the place before.
fn resume_token(token: &str) -> Option<LogPosition> {
    const DATA: &[u8] = b"\x02_data\0";
    let document = STANDARD.decode(token).unwrap_or_default();
    let in_document = document.windows(DATA.len()).position(|field| field == DATA);
    // A BSON string has four bytes of length in front.
    let hex = in_document.map_or(Some(token.as_bytes()), |at| document.get(at + DATA.len() + 4..))?;
    let hex = std::str::from_utf8(hex.strip_prefix(b"82")?.get(..16)?).ok()?;
    let before = u64::from_str_radix(hex, 16).ok()?.checked_sub(1)?;
    Some(LogPosition(before >> 32, before & u64::from(u32::MAX)))
}

/// By the file's number, since `mysql-bin.1000000` sorts before `mysql-bin.999999` as text.
fn binlog(file: &str, position: u64) -> Option<LogPosition> {
    Some(LogPosition(file.rsplit_once('.')?.1.parse().ok()?, position))
}

fn sql_server(lsn: &str) -> Option<LogPosition> {
    let (file, rest) = lsn.split_once(':')?;
    Some(LogPosition(u64::from_str_radix(file, 16).ok()?, u64::from_str_radix(&rest.replace(':', ""), 16).ok()?))
}

/// The databases whose connectors have habits that a record does not otherwise show.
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

/// As much of a table's name as a record gives.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TableName {
    /// `schema.table`, `database.table` and `database.schema.table`, as far as they are known.
    qualified: Vec<String>,
    table: String,
}

impl TableName {
    pub fn parse(name: &str) -> TableName {
        let qualified = name.contains('.').then(|| name.to_owned());
        TableName {
            qualified: qualified.into_iter().collect(),
            table: name.rsplit('.').next().unwrap_or(name).to_owned(),
        }
    }

    pub fn is_among(&self, names: &BTreeSet<String>) -> bool {
        match self.qualified.is_empty() {
            true => names.iter().any(|name| name.strip_suffix(&self.table).is_some_and(|schema| schema.ends_with('.'))),
            false => self.qualified.iter().any(|name| names.contains(name)),
        }
    }

    /// Whether it could be a shard or a partition of that table, as `orders_1` and `tenant.orders` of `public.orders`.
    pub fn may_be_part_of(&self, whole: &str) -> bool {
        self.table.starts_with(whole.rsplit('.').next().unwrap_or(whole))
    }

    pub fn may_match(&self, pattern: &str) -> bool {
        let matches = |pattern: &str, name: &str| {
            pattern == name || (pattern.contains('*') && WildMatch::new(pattern).matches(name))
        };
        if self.qualified.is_empty() {
            matches(pattern.rsplit('.').next().unwrap_or(pattern), &self.table)
        } else {
            self.qualified.iter().any(|name| matches(pattern, name))
        }
    }
}

impl std::fmt::Display for TableName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.qualified.first().unwrap_or(&self.table))
    }
}

pub struct Origin<'a> {
    pub(super) row: Row<'a>,
    pub(super) layout: Layout,
    pub(super) headers: Headers<'a>,
}

/// A JSON header converter puts text in quotes.
pub fn header_text<'a>(headers: Headers<'a>, name: &str) -> Option<&'a str> {
    std::str::from_utf8(headers(name)?).ok().map(|text| text.trim_matches('"'))
}

impl<'a> Origin<'a> {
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

    /// No later than the commit, on the database's clock.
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

    /// The same for all rows of one snapshot, and another for a later one.
    pub fn snapshot_point(&self) -> Option<LogPosition> {
        self.number("lsn").map(|lsn| LogPosition(0, lsn)).or_else(|| self.position())
    }

    /// Every transaction committed before this change lies at or before this place.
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
