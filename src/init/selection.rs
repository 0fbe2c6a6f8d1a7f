//! Which tables `--queries` is asked to track: all, or those of `--table`, less those of `--exclude`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use fenceline_invalidator::{
    database::Engine,
    profile::{
        Catalog,
        catalog::{Table, TableKind},
    },
};
use wildmatch::WildMatch;

use super::rules;
use crate::cli::Init;

pub struct Selection<'a> {
    /// A partition is not among them if a table above it is.
    pub tables: Vec<&'a Table>,
    /// The full names of the tables of `--exclude`.
    pub excluded: BTreeSet<String>,
}

/// `usual_schema` is `public`, or MySQL's database.
pub fn select<'a>(catalog: &'a Catalog, args: &Init, usual_schema: &str, heartbeat: &Table) -> Result<Selection<'a>> {
    let matching = |flag: &str, patterns: &[String]| {
        let found = patterns.iter().map(|pattern| matching(catalog, usual_schema, flag, pattern));
        Ok::<BTreeSet<_>, anyhow::Error>(found.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    };
    let (asked, excluded) = (matching("--table", &args.table)?, matching("--exclude", &args.exclude)?);
    let own = [heartbeat.full_name(), heartbeat.id_table().full_name()];
    let is_selected = |table: &Table| {
        let name = table.full_name();
        let is_asked = match args.table.is_empty() {
            true => table.kind != TableKind::View && is_at_home(catalog, usual_schema, table),
            false => asked.contains(&name),
        };
        // The rows of a partition or a child are those of the table above it too.
        is_asked && !own.contains(&name) && !catalog.ancestry(table).any(|table| excluded.contains(&table.full_name()))
    };
    let is_within_another = |table: &Table| {
        catalog.ancestry(table).skip(1).any(|above| above.kind == TableKind::Partitioned && is_selected(above))
    };
    let tables = catalog.tables.values().filter(|table| is_selected(table) && !is_within_another(table)).collect();
    Ok(Selection { tables, excluded })
}

/// MySQL's catalog holds all the server's databases.
fn is_at_home(catalog: &Catalog, usual_schema: &str, table: &Table) -> bool {
    catalog.engine == Engine::Postgres || table.schema == usual_schema
}

/// The full names of the tables that a name or a pattern stands for. One with no schema is sought in every schema of
/// the database.
fn matching(catalog: &Catalog, usual_schema: &str, flag: &str, asked: &str) -> Result<Vec<String>> {
    if !asked.contains('*') {
        return Ok(vec![rules::find(catalog, usual_schema, flag, asked)?.full_name()]);
    }
    let pattern = WildMatch::new(asked);
    let matches = |table: &&Table| match asked.contains('.') {
        true => pattern.matches(&table.full_name()),
        false => pattern.matches(&table.name) && is_at_home(catalog, usual_schema, table),
    };
    let tables = catalog.tables.values().filter(|table| table.kind != TableKind::View).filter(matches);
    let names: Vec<_> = tables.map(Table::full_name).collect();
    ensure!(!names.is_empty(), "{flag} {asked} matches no table that this user can see; mend it, or --database");
    Ok(names)
}
