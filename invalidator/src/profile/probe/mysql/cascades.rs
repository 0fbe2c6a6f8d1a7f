//! Foreign keys that change rows. A cascade goes on through every level, and only the statement's own table is logged.

use std::collections::{BTreeMap, BTreeSet};

use super::dictionary::{self, rows_of};
use crate::{AccessError, database::Session, profile::Catalog};

/// The bits of a key's type in InnoDB's dictionary. The last stands for both CASCADE and SET NULL.
const DELETE_DELETES: u32 = 1;
const DELETE_SETS_NULL: u32 = 2;
const UPDATE_UPDATES: u32 = 4 | 8;

/// A foreign key with a cascading action.
#[derive(Default)]
pub struct ForeignKey {
    pub child: String,
    pub parent: String,
    actions: u32,
    /// The child's columns. These and `referenced` are in lower case.
    columns: Vec<String>,
    referenced: Vec<String>,
    references_primary_key: bool,
}

/// One way in which a foreign key changes its child's rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cascade {
    /// An index into the foreign keys.
    key: usize,
    /// Whether an update of the parent causes it, and not a delete.
    on_update: bool,
}

/// Reads the foreign keys that cascade. Empty without the PROCESS privilege, but then no rule is verified anyway.
pub fn read(session: &mut Session, catalog: &Catalog) -> Result<Vec<ForeignKey>, AccessError> {
    let keys = dictionary::read(session, "id, for_name, ref_name, type & 15", "foreign")?.unwrap_or_default();
    let named = keys.iter().filter(|row| row.get(3) != Some("0")).filter_map(|row| {
        let [child, parent] = [1, 2].map(|index| dictionary::table_name(row.get(index)?, catalog));
        Some((row, child?, parent?))
    });
    let named: Vec<_> = named.collect();
    if named.is_empty() {
        return Ok(Vec::new());
    }
    let columns = dictionary::read(session, "id, for_col_name, ref_col_name", "foreign_cols")?.unwrap_or_default();
    let parents: BTreeSet<_> = named.iter().map(|(_, _, (schema, name))| (&**schema, &**name)).collect();
    let select = "select table_schema, table_name, column_name from information_schema.statistics";
    let primary = rows_of(session, parents.into_iter(), select, "and index_name = 'PRIMARY'")?;
    let primary: BTreeSet<_> =
        primary.iter().map(|row| (row.text(0), row.text(1), row.text(2).to_lowercase())).collect();
    let keys = named.iter().map(|(row, child, (schema, name))| {
        let of_key = columns.iter().filter(|column| column.get(0) == row.get(0));
        let (columns, referenced): (_, Vec<_>) =
            of_key.map(|pair| (pair.text(1).to_lowercase(), pair.text(2).to_lowercase())).unzip();
        let is_primary = |column: &String| primary.contains(&(schema.clone(), name.clone(), column.clone()));
        ForeignKey {
            child: format!("{}.{}", child.0, child.1),
            parent: format!("{schema}.{name}"),
            actions: row.number(3).unwrap_or(u32::MAX),
            references_primary_key: !referenced.is_empty() && referenced.iter().all(is_primary),
            columns,
            referenced,
        }
    });
    Ok(keys.collect())
}

/// Adds the tables whose writes may cascade to these, through any number of levels.
pub fn add_parents(keys: &[ForeignKey], tables: &mut BTreeSet<String>) {
    let mut known = 0;
    while std::mem::replace(&mut known, tables.len()) < tables.len() {
        for key in keys {
            tables.extend(tables.contains(&key.child).then(|| key.parent.clone()));
        }
    }
}

/// Records in each table the tables whose writes cascade to it, through any number of levels.
pub fn follow(keys: &[ForeignKey], catalog: &mut Catalog) {
    let mut by_child = BTreeMap::<_, Vec<_>>::new();
    keys.iter().enumerate().for_each(|(at, key)| by_child.entry(key.child.as_str()).or_default().push((at, key)));
    for (name, table) in &mut catalog.tables {
        let acting = |child: &str, is_wanted: &dyn Fn(&ForeignKey, u32) -> bool| {
            let of_child = by_child.get(child).into_iter().flatten().copied();
            let actions = of_child.flat_map(|(at, key)| {
                [DELETE_DELETES, DELETE_SETS_NULL, UPDATE_UPDATES].map(|action| (at, key, action))
            });
            let actions = actions.filter(|&(_, key, action)| key.actions & action != 0 && is_wanted(key, action));
            Vec::from_iter(actions.map(|(at, _, action)| Cascade { key: at, on_update: action == UPDATE_UPDATES }))
        };
        let (mut open, mut found) = (acting(name, &|_, _| true), BTreeSet::new());
        while let Some(cascade) = open.pop() {
            let below = &keys[cascade.key];
            let leads_to_it = |key: &ForeignKey, action| match cascade.on_update {
                true => action != DELETE_DELETES && key.columns.iter().any(|column| below.referenced.contains(column)),
                false => action == DELETE_DELETES,
            };
            if found.insert(cascade) {
                open.extend(acting(&below.parent, &leads_to_it));
            }
        }
        // Debezium sends a change of the primary key as a delete and an insert.
        let parents = |as_update: bool| {
            let matching = found
                .iter()
                .filter(|cascade| (cascade.on_update && !keys[cascade.key].references_primary_key) == as_update);
            Vec::from_iter(BTreeSet::from_iter(matching.map(|cascade| keys[cascade.key].parent.clone())))
        };
        (table.cascades_from, table.updates_cascade_from) = (parents(false), parents(true));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::catalog::Table;

    #[test]
    fn cascade_is_followed_up_only_by_the_writes_that_can_cause_it() {
        let key = |child: &str, column: &str, parent: &str, referenced: &str, actions| ForeignKey {
            child: child.into(),
            parent: parent.into(),
            actions,
            columns: vec![column.into()],
            referenced: vec![referenced.into()],
            references_primary_key: referenced == "id",
        };
        let keys = [
            key("t", "code", "by_code", "code", UPDATE_UPDATES),
            key("by_code", "code", "nulls_the_code", "id", DELETE_SETS_NULL),
            key("by_code", "other", "spares_the_code", "name", DELETE_DELETES | UPDATE_UPDATES),
            key("t", "owner", "owner", "id", DELETE_DELETES | UPDATE_UPDATES),
            key("owner", "id", "renames_the_owner", "name", UPDATE_UPDATES),
            key("owner", "boss", "owner", "id", DELETE_DELETES),
            key("owner", "team", "spares_the_owner", "id", DELETE_SETS_NULL),
        ];
        let mut catalog = Catalog { tables: [("t".to_owned(), Table::default())].into(), ..Catalog::default() };
        follow(&keys, &mut catalog);
        assert_eq!(catalog.tables["t"].cascades_from, ["nulls_the_code", "owner"]);
        assert_eq!(catalog.tables["t"].updates_cascade_from, ["by_code", "renames_the_owner"]);
    }
}
