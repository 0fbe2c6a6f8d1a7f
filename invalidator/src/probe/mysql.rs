//! The catalog of MariaDB or MySQL.
//!
//! `information_schema` opens each table that it describes, which is too dear to do every second. But the server counts
//! its statements by kind, so the catalog is read again only after one that could have changed it.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Session,
    database::{Reader, Wanted},
    session::Row,
};
use crate::profile::{
    Catalog, Trouble,
    catalog::{Column, Engine, HIDDEN_BINLOG_FILTERS, Table, TableKind},
};

const COUNTERS: &str = "show global status where variable_name in ('Com_alter_table', 'Com_create_table', 'Com_drop_table', \
    'Com_rename_table', 'Com_truncate', 'Com_drop_db', 'Com_create_view', 'Com_drop_view', 'Com_drop_index', 'Com_optimize', \
    'Com_repair', 'Com_grant', 'Com_revoke', 'Com_revoke_all', 'Com_grant_role', 'Com_revoke_role', 'Com_flush')";
/// A statement is counted when it begins, and takes effect when it ends.
const SETTINGS: &str = "select @@global.binlog_format, @@global.binlog_row_image, count(*) from information_schema.processlist \
    where id <> connection_id() and info rlike '(?i)(^|[^a-z_])(alter|create|drop|rename|truncate|optimize|repair)[^a-z_]'";
const OWN_SCHEMAS: &str = "table_schema not in ('mysql', 'information_schema', 'performance_schema', 'sys')";
/// Without PROCESS other users' statements are not listed, so the catalog is read again after this many looks.
const BLIND_LOOKS: u32 = 5;

#[derive(Default)]
pub struct MySql {
    /// The counters and settings before the last reading, unless a statement was under way.
    summary: Option<Vec<String>>,
    /// Absent with PROCESS.
    looks_left: Option<u32>,
}

impl Reader for MySql {
    fn read(&mut self, session: &mut Session, wanted: Wanted<'_>) -> Result<Option<Catalog>, Trouble> {
        let counters = session.rows(COUNTERS)?;
        let state = session.rows(SETTINGS)?.remove(0);
        let summary: Vec<_> = counters.iter().map(|row| row.text(1)).chain([state.text(0), state.text(1)]).collect();
        self.looks_left = self.looks_left.map(|left| left.saturating_sub(1));
        if self.summary.as_ref() == Some(&summary) && self.looks_left != Some(0) {
            return Ok(None);
        }
        let settings = [("binlog_format", state.text(0)), ("binlog_row_image", state.text(1))];
        let settings =
            settings.into_iter().chain(binlog_filters(session)?).map(|(name, value)| (name.to_owned(), value));
        let mut catalog = Catalog { engine: Engine::MySql, settings: settings.collect(), ..Catalog::default() };
        let has_process = outline(session, &mut catalog)?;
        let links = cascading_keys(session, &catalog)?;
        let wanted = wanted(&catalog);
        catalog.tables.retain(|name, _| wanted.contains(name));
        columns(session, &mut catalog)?;
        cascades(&links, &mut catalog);
        self.summary = (state.get(2) == Some("0")).then_some(summary);
        self.looks_left = (!has_process).then_some(BLIND_LOOKS);
        Ok(Some(catalog))
    }
}

/// They take REPLICATION CLIENT. MySQL 8.4 has only the second name for the statement.
fn binlog_filters(session: &mut Session) -> Result<Vec<(&'static str, String)>, Trouble> {
    let status = first_allowed(session, ["show master status", "show binary log status"].map(str::to_owned))?;
    let Some(status) = status else { return Ok(vec![(HIDDEN_BINLOG_FILTERS, "true".to_owned())]) };
    let filters = status.iter().flat_map(|row| [("binlog_do_db", row.text(2)), ("binlog_ignore_db", row.text(3))]);
    Ok(filters.filter(|(_, list)| !list.is_empty()).collect())
}

fn first_allowed(session: &mut Session, queries: [String; 2]) -> Result<Option<Vec<Row>>, Trouble> {
    queries.iter().find_map(|sql| session.rows_if_allowed(sql).transpose()).transpose()
}

/// InnoDB's own dictionary takes PROCESS. MySQL 8 dropped `sys` from its names.
fn dictionary(session: &mut Session, fields: &str, table: &str) -> Result<Option<Vec<Row>>, Trouble> {
    first_allowed(
        session,
        ["innodb_sys", "innodb"]
            .map(|start| format!("select {fields} from information_schema.{start}_{table} order by 1")),
    )
}

/// From `vcs/my@0020table#P#p0` to `vcs` and `my table`.
///
/// Many letters outside ASCII have a code of two signs from a table of the server's own. A name with one is taken for
/// the known table that fits it, if only one does.
fn innodb_name(name: &str, catalog: &Catalog) -> Option<(String, String)> {
    const LETTER: char = char::REPLACEMENT_CHARACTER;
    let decode = |mut rest: &str| {
        let mut text = String::new();
        while let Some((plain, code)) = rest.split_once('@') {
            let sign = code.get(..4).and_then(|code| char::from_u32(u32::from_str_radix(code, 16).ok()?));
            text.extend(plain.chars().chain([sign.unwrap_or(LETTER)]));
            rest = code.get(if sign.is_some() { 4 } else { 2 }..).unwrap_or_default();
        }
        text + rest
    };
    let (schema, table) = name.split_once('/')?;
    let (schema, table) = (decode(schema), decode(table.split('#').next()?));
    if !schema.contains(LETTER) && !table.contains(LETTER) {
        return Some((schema, table));
    }
    let fits = |coded: &str, own: &str| {
        coded.chars().count() == own.chars().count()
            && coded.chars().zip(own.chars()).all(|(coded, own)| coded == own || (coded == LETTER && !own.is_ascii()))
    };
    let fitting: Vec<_> =
        catalog.tables.values().filter(|own| fits(&schema, &own.schema) && fits(&table, &own.name)).collect();
    Some(if let [only] = fitting[..] { (only.schema.clone(), only.name.clone()) } else { (schema, table) })
}

/// Returns whether InnoDB's dictionary could be read.
fn outline(session: &mut Session, catalog: &mut Catalog) -> Result<bool, Trouble> {
    for row in session.rows(&format!(
        "select table_schema, table_name, table_type from information_schema.tables where {OWN_SCHEMAS}"
    ))? {
        let kind = if row.get(2) == Some("VIEW") { TableKind::View } else { TableKind::Stored };
        let table = Table { schema: row.text(0), name: row.text(1), kind, ..Table::default() };
        catalog.tables.insert(table.full_name(), table);
    }
    let ids = dictionary(session, "name, table_id", "tables")?.unwrap_or_default();
    let named: Vec<_> = ids.iter().filter_map(|row| Some((innodb_name(row.get(0)?, catalog)?, row))).collect();
    for ((schema, name), row) in named {
        if !name.is_empty() && !["mysql", "sys"].contains(&schema.as_str()) {
            let hidden = Table { schema, name, kind: TableKind::Hidden, ..Table::default() };
            let identity = catalog.tables.entry(hidden.full_name()).or_insert(hidden).identity.get_or_insert_default();
            identity.extend(["/", &row.text(1)]);
        }
    }
    Ok(!ids.is_empty())
}

/// It reads the same whatever the session's mode says of backslashes.
pub fn literal(text: &str) -> String {
    format!("_utf8mb4 x'{}'", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>())
}

fn columns(session: &mut Session, catalog: &mut Catalog) -> Result<(), Trouble> {
    let mut by_schema = BTreeMap::<_, Vec<_>>::new();
    catalog
        .tables
        .values()
        .for_each(|table| by_schema.entry(table.schema.clone()).or_default().push(literal(&table.name)));
    for (schema, names) in by_schema {
        let sql = format!(
            "select table_schema, table_name, column_name, lower(data_type), column_type, is_nullable = 'YES', column_key = 'PRI', collation_name,
                    coalesce(datetime_precision, numeric_precision, character_maximum_length), numeric_scale, column_default
             from information_schema.columns where table_schema = {} and table_name in ({}) order by ordinal_position",
            literal(&schema),
            names.join(", ")
        );
        for row in session.rows(&sql)? {
            let Some(table) = catalog.tables.get_mut(&format!("{}.{}", row.text(0), row.text(1))) else { continue };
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
    }
    Ok(())
}

/// Each child table with its parent.
fn cascading_keys(session: &mut Session, catalog: &Catalog) -> Result<Vec<(String, String)>, Trouble> {
    // The low four bits are CASCADE and SET NULL, on a delete and on an update.
    Ok(match dictionary(session, "for_name, ref_name, type & 15", "foreign")? {
        Some(rows) => {
            let name = |row: &Row, index| {
                innodb_name(row.get(index)?, catalog).map(|(schema, table)| format!("{schema}.{table}"))
            };
            rows.iter().filter(|row| row.get(2) != Some("0")).filter_map(|row| name(row, 0).zip(name(row, 1))).collect()
        }
        None => {
            let sql = "select concat(constraint_schema, '.', table_name), concat(unique_constraint_schema, '.', referenced_table_name)
                from information_schema.referential_constraints
                where delete_rule in ('CASCADE', 'SET NULL') or update_rule in ('CASCADE', 'SET NULL')";
            session.rows(sql)?.iter().map(|row| (row.text(0), row.text(1))).collect()
        }
    })
}

/// A cascade goes on through every level, and only the statement's own table is logged.
fn cascades(links: &[(String, String)], catalog: &mut Catalog) {
    for (name, table) in &mut catalog.tables {
        let (mut children, mut parents) = (vec![name], BTreeSet::new());
        while let Some(child) = children.pop() {
            let own = links.iter().filter(|(own, _)| own == child).map(|(_, parent)| parent);
            children.extend(own.filter(|parent| parents.insert(*parent)));
        }
        table.cascades_from = parents.into_iter().cloned().collect();
    }
}
