//! The tags of all the statements that one value was computed from.

use std::collections::{BTreeMap, BTreeSet};

use fenceline_schemas::tags;

/// Every change of a table invalidates the table's own tag, so that one can stand in for any of its others.
#[derive(Default)]
pub struct TagSet {
    /// By their table's tag. An empty set means the whole table.
    by_table: BTreeMap<Vec<u8>, BTreeSet<Vec<u8>>>,
}

impl TagSet {
    /// Returns false if the key is no tag.
    pub fn insert(&mut self, key: &[u8]) -> bool {
        let Some(table) = tags::widened(key) else { return false };
        if table == key {
            self.by_table.insert(table, BTreeSet::new());
        } else if self.by_table.get(&table).is_none_or(|values| !values.is_empty()) {
            self.by_table.entry(table).or_default().insert(key.to_vec());
        }
        true
    }

    /// The tags, after falling back to tables' tags until there are at most `max`. The table with the most goes first.
    /// More are left only if there are more tables than that.
    pub fn into_at_most(self, max: usize) -> Vec<Vec<u8>> {
        let mut tables = Vec::from_iter(self.by_table);
        tables.sort_by_key(|(_, values)| std::cmp::Reverse(values.len()));
        let mut count: usize = tables.iter().map(|(_, values)| values.len().max(1)).sum();
        let mut kept = Vec::new();
        for (table, values) in tables {
            if values.is_empty() || count > max {
                count -= values.len().saturating_sub(1);
                kept.push(table);
            } else {
                kept.extend(values);
            }
        }
        kept
    }
}
