//! What the connector must capture so that the rules get exact keys.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use fenceline_config::Rule;
use fenceline_invalidator::profile::{
    Catalog,
    catalog::Table,
    judge::{Tables, named_tables},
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
}

/// The tables that the rules name, with their partitions and inheriting children.
pub fn of<'a>(catalog: &'a Catalog, rules: impl Iterator<Item = &'a Rule>) -> Result<Vec<Captured<'a>>> {
    let (tables, mut all) = (Tables::new(catalog), BTreeMap::new());
    for rule in rules {
        let named: Vec<_> = named_tables(catalog, &rule.table).collect();
        ensure!(
            !named.is_empty(),
            "a rule is for {}, which does not exist; mend the rule, --preset or --database",
            rule.table
        );
        for table in tables.below(named).into_values() {
            require_logged(table, catalog.engine)?;
            let fresh = Captured { table, columns: BTreeSet::new(), keyed: BTreeSet::new(), says_whole_rows: false };
            let captured = all.entry(table.full_name()).or_insert(fresh);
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
