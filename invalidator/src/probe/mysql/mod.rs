//! The catalog of MariaDB or MySQL.
//!
//! `information_schema` opens each table that it describes, which is too dear to do every second. But the server counts
//! its statements by kind, so the catalog is read again only after one that could have changed it.

mod binlog;
mod cascades;
mod dictionary;
mod statements;

use std::collections::BTreeMap;

use binlog::Binlog;
use statements::Running;

use super::database::{Reader, Wanted};
use crate::{
    profile::{
        Catalog, Trouble,
        catalog::{Column, Engine, Table, TableKind, XA_COMMITS},
    },
    session::{Row, Session, mysql_literal},
};

/// A statement is counted when it begins, and takes effect when it ends.
const COUNTERS: &str = "show global status where variable_name in ('Com_alter_table', 'Com_create_table', 'Com_drop_table', \
    'Com_rename_table', 'Com_truncate', 'Com_drop_db', 'Com_create_view', 'Com_drop_view', 'Com_create_index', 'Com_drop_index', \
    'Com_optimize', 'Com_repair', 'Com_grant', 'Com_revoke', 'Com_revoke_all', 'Com_grant_role', 'Com_revoke_role', 'Com_flush', \
    'Com_xa_commit')";
const OWN_SCHEMAS: &str = "table_schema not in ('mysql', 'information_schema', 'performance_schema', 'sys')";
/// Without PROCESS other users' statements are not listed, so the catalog is read again after this many looks.
const BLIND_LOOKS: u32 = 5;

type Texts = BTreeMap<String, String>;

#[derive(Default)]
pub struct MySql {
    binlog: Binlog,
    /// The counters and the settings before the last reading, unless that could change with neither.
    summary: Option<[Texts; 2]>,
    /// Absent with PROCESS.
    looks_left: Option<u32>,
}

impl Reader for MySql {
    fn reconnected(&mut self) {
        self.summary = None;
        self.binlog.reconnected();
    }

    fn read(&mut self, session: &mut Session, wanted: Wanted<'_>) -> Result<Option<Catalog>, Trouble> {
        let counters: Texts = session.rows(COUNTERS)?.iter().map(|row| (row.text(0), row.text(1))).collect();
        let summary = [counters, self.binlog.settings(session)?];
        self.looks_left = self.looks_left.map(|left| left.saturating_sub(1));
        if self.summary.as_ref() == Some(&summary) && self.looks_left != Some(0) {
            return Ok(None);
        }
        let ([counters, settings], running) = (&summary, Running::read(session)?);
        let mut catalog = Catalog { engine: Engine::MySql, settings: settings.clone(), ..Catalog::default() };
        catalog.settings.extend(binlog::filters(session)?);
        let count = |name: &str| counters.get(name).filter(|count| *count != "0");
        // The rows of an XA transaction are sent at its prepare, and nothing is when they change.
        let commits = count("Com_xa_commit").map(|count| format!("{count}/{}", running.xa_commits));
        catalog.settings.extend(commits.map(|commits| (XA_COMMITS.to_owned(), commits)));

        let has_process = outline(session, &mut catalog)?;
        let keys = cascades::read(session, &catalog)?;
        let wanted = wanted(&catalog);
        catalog.tables.retain(|name, _| wanted.contains(name));
        columns(session, &mut catalog)?;
        let is_settled = definitions(session, &mut catalog, &running, count("Com_alter_table"))?;
        cascades::follow(&keys, &mut catalog);
        self.summary = (is_settled && running.is_quiet()).then_some(summary);
        self.looks_left = (!has_process).then_some(BLIND_LOOKS);
        Ok(Some(catalog))
    }
}

/// Returns whether InnoDB's dictionary could be read.
fn outline(session: &mut Session, catalog: &mut Catalog) -> Result<bool, Trouble> {
    for row in session.rows(&format!(
        "select table_schema, table_name, table_type from information_schema.tables where {OWN_SCHEMAS}"
    ))? {
        let kind = if row.get(2) == Some("VIEW") { TableKind::View } else { TableKind::Stored };
        let doubt = (row.get(2) == Some("SYSTEM VERSIONED")).then(|| "is system-versioned".to_owned());
        let table = Table { schema: row.text(0), name: row.text(1), kind, doubt, ..Table::default() };
        catalog.tables.insert(table.full_name(), table);
    }
    let ids = dictionary::read(session, "name, table_id", "tables")?.unwrap_or_default();
    let named: Vec<_> =
        ids.iter().filter_map(|row| Some((dictionary::table_name(row.get(0)?, catalog)?, row))).collect();
    for ((schema, name), row) in named {
        if !name.is_empty() && !["mysql", "sys"].contains(&schema.as_str()) {
            let hidden = Table { schema, name, kind: TableKind::Hidden, ..Table::default() };
            let identity = catalog.tables.entry(hidden.full_name()).or_insert(hidden).identity.get_or_insert_default();
            identity.extend(["/", &row.text(1)]);
        }
    }
    Ok(!ids.is_empty())
}

/// Runs `select`, which ends in a table of `information_schema`, for just these tables.
fn rows_of<'a>(
    session: &mut Session,
    tables: impl Iterator<Item = (&'a str, &'a str)>,
    select: &str,
    rest: &str,
) -> Result<Vec<Row>, Trouble> {
    let (mut by_schema, mut rows) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    tables.for_each(|(schema, name)| by_schema.entry(schema).or_default().push(mysql_literal(name)));
    for (schema, names) in by_schema {
        let (schema, names) = (mysql_literal(schema), names.join(", "));
        rows.extend(
            session.rows(&format!("{select} where table_schema = {schema} and table_name in ({names}) {rest}"))?,
        );
    }
    Ok(rows)
}

fn names(catalog: &Catalog) -> impl Iterator<Item = (&str, &str)> {
    catalog.tables.values().map(|table| (&*table.schema, &*table.name))
}

/// The one that the row's first two fields name.
fn table_of<'c>(catalog: &'c mut Catalog, row: &Row) -> Option<&'c mut Table> {
    catalog.tables.get_mut(&format!("{}.{}", row.text(0), row.text(1)))
}

fn columns(session: &mut Session, catalog: &mut Catalog) -> Result<(), Trouble> {
    let select = "select table_schema, table_name, column_name, lower(data_type), column_type, is_nullable = 'YES', column_key = 'PRI',
        collation_name, coalesce(datetime_precision, numeric_precision, character_maximum_length), numeric_scale, column_default
        from information_schema.columns";
    for row in rows_of(session, names(catalog), select, "order by ordinal_position")? {
        let Some(table) = table_of(catalog, &row) else { continue };
        let is_unsigned = row.get(3) == Some("bigint") && row.text(4).contains("unsigned");
        let mut column = Column {
            name: row.text(2),
            kind: if is_unsigned { "bigint unsigned".to_owned() } else { row.text(3) },
            precision: row.number(8),
            scale: row.number(9),
            nullable: row.flag(5),
            ignores_case: row.text(7).ends_with("_ci"),
            identity: format!("{} {}", row.text(4), row.text(7)),
            ..Column::default()
        };
        let day = row.get(10).and_then(|default| default.trim_start_matches('\'').get(..10));
        let is_day = |day: &&str| {
            (column.is_timestamp() || column.kind == "date") && day.starts_with(|c: char| c.is_ascii_digit())
        };
        column.default_day = day.filter(is_day).map(str::to_owned);
        table.primary_key.extend(row.flag(6).then(|| column.name.clone()));
        table.columns.push(column);
    }
    Ok(())
}

/// An instant `ALTER TABLE` keeps InnoDB's id, and moves the table's time of creation. That has whole seconds, so while
/// a second change could still get the same time, the identity also tells of every other. Returns whether none could.
fn definitions(
    session: &mut Session,
    catalog: &mut Catalog,
    running: &Running,
    alters: Option<&String>,
) -> Result<bool, Trouble> {
    let select = "select table_schema, table_name, floor(unix_timestamp(create_time)), unix_timestamp() from information_schema.tables";
    let mut is_settled = true;
    for row in rows_of(session, names(catalog), select, "")? {
        let identity = table_of(catalog, &row).and_then(|table| table.identity.as_mut());
        let (Some(identity), Some(made), Some(now)) = (identity, row.number::<i64>(2), row.number(3)) else { continue };
        *identity += &format!("/{made}");
        let is_close = |other: &i64| made.abs_diff(*other) <= 1;
        let rivals = running.definitions_began.iter().filter(|began| is_close(began)).count();
        if is_close(&now) || rivals > 0 {
            *identity += &format!("/{alters:?}/{rivals}");
            is_settled = false;
        }
    }
    Ok(is_settled)
}
