//! What the connector must capture so that the rules get exact keys.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use fenceline_config::{Rule, RuleKind};
use fenceline_invalidator::profile::{
    Catalog,
    catalog::Table,
    judge::{Tables, named_tables, tag_encoding},
};

use super::rules::require_logged;

/// A table that the connector captures, and the columns that it must send.
pub struct Captured<'a> {
    pub table: &'a Table,
    pub columns: BTreeSet<&'a str>,
    /// The columns that keys are made from, whose old values are needed too.
    pub keyed: BTreeSet<&'a str>,
    /// A rule has `old_row = "full"`.
    pub says_whole_rows: bool,
    /// A written rule needs its records' keys. The keys of any other table stay out of Kafka.
    pub keeps_key: bool,
    pub is_tracked: bool,
}

impl<'a> Captured<'a> {
    /// A table of which nothing is sent but that it has changed.
    fn bare(table: &'a Table) -> Captured<'a> {
        let (columns, keyed) = (BTreeSet::new(), BTreeSet::new());
        Captured { table, columns, keyed, says_whole_rows: false, keeps_key: false, is_tracked: false }
    }

    /// A tracked table with no tag column yet.
    pub fn for_tags(table: &'a Table) -> Captured<'a> {
        Captured { is_tracked: true, ..Captured::bare(table) }
    }
}

/// The tables that the rules name, with their partitions and inheriting children, and those whose writes cascade to a
/// tracked table without reaching the log.
pub fn of<'a>(catalog: &'a Catalog, rules: impl Iterator<Item = &'a Rule>) -> Result<Vec<Captured<'a>>> {
    let (tables, mut all) = (Tables::new(catalog), BTreeMap::new());
    for rule in rules {
        match &rule.kind {
            RuleKind::Written => {}
            RuleKind::TableTag(columns) => {
                add_tracked(&mut all, catalog, &tables, &rule.table, columns)?;
                continue;
            }
            RuleKind::ColumnTag => continue,
        }
        let named: Vec<_> = named_tables(catalog, &rule.table).collect();
        ensure!(
            !named.is_empty(),
            "a rule is for {}, which does not exist; mend the rule, --preset or --database",
            rule.table
        );
        for table in tables.below(named).into_values() {
            require_logged(table, catalog.engine)?;
            let captured = all.entry(table.full_name()).or_insert(Captured::bare(table));
            captured.keeps_key = true;
            let used = rule.template.columns().chain(rule.version.as_deref());
            captured.columns.extend(used.chain(table.primary_key.iter().map(String::as_str)));
            if let Some(column) = captured.columns.iter().find(|name| table.column(name).is_none()) {
                anyhow::bail!("{} has no column {column}; mend the rule {}", table.full_name(), rule.template);
            }
            captured.keyed.extend(rule.template.columns());
            captured.says_whole_rows |= rule.full_old_row;
        }
    }
    Ok(all.into_values().collect())
}

fn add_tracked<'a>(
    all: &mut BTreeMap<String, Captured<'a>>,
    catalog: &'a Catalog,
    tables: &Tables<'a>,
    name: &str,
    columns: &'a [String],
) -> Result<()> {
    let table = catalog.tables.get(name).with_context(|| {
        format!(
            "{name} is tracked, and does not exist; take it off [source.tracked] in fenceline.toml, or mend --database"
        )
    })?;
    for table in tables.below(vec![table]).into_values() {
        require_logged(table, catalog.engine)?;
        let captured = all.entry(table.full_name()).or_insert(Captured::bare(table));
        captured.is_tracked = true;
        for column in columns {
            ensure!(
                table.column(column).is_some_and(|column| tag_encoding(catalog, table, column).is_some()),
                "{name} has no plain integer or UUID column {column}; take that off its line in [source.tracked]"
            );
            captured.columns.insert(column);
            captured.keyed.insert(column);
        }
    }
    let parents = table.cascades_from.iter().chain(&table.updates_cascade_from);
    for parent in parents.filter_map(|parent| catalog.tables.get(parent)) {
        all.entry(parent.full_name()).or_insert(Captured::bare(parent));
    }
    Ok(())
}

/// The tables in this publication that are no longer captured.
pub fn released<'a>(
    catalog: &'a Catalog,
    publication: &str,
    heartbeat: &Table,
    captured: &[Captured<'_>],
) -> Vec<&'a Table> {
    let kept: BTreeSet<_> =
        captured.iter().map(|captured| captured.table).chain([heartbeat]).map(Table::full_name).collect();
    let published = catalog.publications.get(publication).into_iter().flat_map(|publication| publication.tables.keys());
    published.filter(|name| !kept.contains(*name)).filter_map(|name| catalog.tables.get(name)).collect()
}
