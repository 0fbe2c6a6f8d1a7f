//! The catalog of MariaDB or MySQL.
//!
//! `information_schema` opens each table that it describes, which is too slow to do every second. But the server counts
//! its statements by kind, so the catalog is read again only after a statement that could have changed it.

mod binlog;
mod cascades;
mod dictionary;
mod overview;
mod statements;

use std::collections::BTreeSet;

use binlog::{Binlog, Variables};
use dictionary::rows_of;
use statements::Running;

use super::catalog_reader::{CatalogReader, TableFilter};
use crate::{
    AccessError,
    database::{Engine, Row, Session},
    profile::{
        Catalog,
        catalog::{Column, Table, TableKind, XA_COMMITS},
    },
};

/// The counters of statements that can change the catalog. A statement is counted when it begins, and takes effect when
/// it ends.
const COUNTERS: &str = "'Com_alter_table', 'Com_create_table', 'Com_drop_table', \
    'Com_rename_table', 'Com_truncate', 'Com_drop_db', 'Com_create_view', 'Com_drop_view', 'Com_create_index', 'Com_drop_index', \
    'Com_optimize', 'Com_repair', 'Com_grant', 'Com_revoke', 'Com_revoke_all', 'Com_grant_role', 'Com_revoke_role', 'Com_flush', \
    'Com_xa_commit'";
const USER_SCHEMAS: &str = "table_schema not in ('mysql', 'information_schema', 'performance_schema', 'sys')";
/// Without PROCESS other users' statements are not listed, so the catalog is read in full after this many calls.
const READS_WITHOUT_PROCESS: u32 = 5;

#[derive(Default)]
pub struct MySql {
    with_overview: bool,
    binlog: Binlog,
    /// The counters and the settings from before the last full read. `None` if the catalog could change while both stay
    /// the same.
    summary: Option<[Variables; 2]>,
    /// Calls until the next full read. `None` for a user with PROCESS.
    reads_left: Option<u32>,
}

impl MySql {
    pub fn new(with_overview: bool) -> MySql {
        MySql { with_overview, ..MySql::default() }
    }
}

impl CatalogReader for MySql {
    fn reconnected(&mut self) {
        self.summary = None;
        self.binlog.reconnected();
    }

    fn read(&mut self, session: &mut Session, wanted: TableFilter<'_>) -> Result<Option<Catalog>, AccessError> {
        let others: String =
            overview::counters().filter(|_| self.with_overview).map(|name| format!(", '{name}'")).collect();
        let sql = format!("show global status where variable_name in ({COUNTERS}{others})");
        let counters: Variables = session.rows(&sql)?.iter().map(|row| (row.text(0), row.text(1))).collect();
        let summary = [counters, self.binlog.settings(session)?];
        self.reads_left = self.reads_left.map(|left| left.saturating_sub(1));
        if self.summary.as_ref() == Some(&summary) && self.reads_left != Some(0) {
            return Ok(None);
        }
        let ([counters, settings], running) = (&summary, Running::read(session)?);
        let mut catalog = Catalog { engine: Engine::MySql, settings: settings.clone(), ..Catalog::default() };
        catalog.settings.extend(binlog::filters(session)?);
        let count = |name: &str| counters.get(name).filter(|count| *count != "0");
        // The rows of an XA transaction are sent at its prepare, and nothing is sent at the commit that makes them
        // visible.
        let commits = count("Com_xa_commit").map(|count| format!("{count}/{}", running.xa_commits));
        catalog.settings.extend(commits.map(|commits| (XA_COMMITS.to_owned(), commits)));

        let mut sequences = BTreeSet::new();
        let has_process = outline(session, &mut catalog, &mut sequences)?;
        let keys = cascades::read(session, &catalog)?;
        let (mut wanted, outline) = (wanted(&catalog), self.with_overview.then(|| catalog.tables.clone()));
        if self.with_overview {
            cascades::add_parents(&keys, &mut wanted);
        }
        catalog.tables.retain(|name, _| wanted.contains(name));
        columns(session, &mut catalog)?;
        let is_settled = definitions(session, &mut catalog, &running, count("Com_alter_table"))?;
        cascades::follow(&keys, &mut catalog);
        if let Some(outline) = &outline {
            let (sequences, keys, running_grants) = (&sequences, &keys[..], running.grants);
            let known = overview::Known { outline, sequences, catalog: &catalog, keys, counters, running_grants };
            catalog.overview = Some(overview::read(session, &known)?);
        }
        self.summary = (is_settled && running.is_quiet()).then_some(summary);
        self.reads_left = (!has_process).then_some(READS_WITHOUT_PROCESS);
        Ok(Some(catalog))
    }
}

/// Lists every table with its kind and InnoDB's id, and notes which are MariaDB's sequences. Returns whether InnoDB's
/// dictionary could be read.
fn outline(
    session: &mut Session,
    catalog: &mut Catalog,
    sequences: &mut BTreeSet<String>,
) -> Result<bool, AccessError> {
    for row in session.rows(&format!(
        "select table_schema, table_name, table_type from information_schema.tables where {USER_SCHEMAS}"
    ))? {
        let kind = if row.get(2) == Some("VIEW") { TableKind::View } else { TableKind::Stored };
        let doubt = (row.get(2) == Some("SYSTEM VERSIONED")).then(|| "is system-versioned".to_owned());
        let table = Table { schema: row.text(0), name: row.text(1), kind, doubt, ..Table::default() };
        sequences.extend((row.get(2) == Some("SEQUENCE")).then(|| table.full_name()));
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

fn names(catalog: &Catalog) -> impl Iterator<Item = (&str, &str)> {
    catalog.tables.values().map(|table| (&*table.schema, &*table.name))
}

/// The table that the row's first two fields name.
fn table_of<'c>(catalog: &'c mut Catalog, row: &Row) -> Option<&'c mut Table> {
    catalog.tables.get_mut(&format!("{}.{}", row.text(0), row.text(1)))
}

fn columns(session: &mut Session, catalog: &mut Catalog) -> Result<(), AccessError> {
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

/// Adds each table's creation time to its identity, since an instant `ALTER TABLE` moves that time and keeps InnoDB's
/// id. The time has whole seconds, so while a second change could still get the same time, the identity also counts all
/// other changes of definitions. Returns whether no table is in that state.
fn definitions(
    session: &mut Session,
    catalog: &mut Catalog,
    running: &Running,
    alters: Option<&String>,
) -> Result<bool, AccessError> {
    let select = "select table_schema, table_name, floor(unix_timestamp(create_time)), unix_timestamp() from information_schema.tables";
    let mut is_settled = true;
    for row in rows_of(session, names(catalog), select, "")? {
        let identity = table_of(catalog, &row).and_then(|table| table.identity.as_mut());
        let (Some(identity), Some(created), Some(now)) = (identity, row.number::<i64>(2), row.number(3)) else {
            continue;
        };
        *identity += &format!("/{created}");
        let is_close = |other: &i64| created.abs_diff(*other) <= 1;
        let concurrent = running.definitions_began.iter().filter(|began| is_close(began)).count();
        if is_close(&now) || concurrent > 0 {
            *identity += &format!("/{alters:?}/{concurrent}");
            is_settled = false;
        }
    }
    Ok(is_settled)
}
