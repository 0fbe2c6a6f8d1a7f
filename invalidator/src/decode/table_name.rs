//! The name of a change's table, and how it is matched against a rule's.

use std::collections::BTreeSet;

use wildmatch::WildMatch;

/// As much of a table's name as a record gives.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct TableName {
    /// `schema.table`, `database.table` and `database.schema.table`, as far as they are known.
    pub(super) qualified: Vec<String>,
    pub(super) table: String,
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

    /// Whether the table could be one that a rule's `table` matches. With no schema known, only the last part is
    /// compared.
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
