//! `[source.tracked]`: the tables whose queries can be cached, each with its tag columns.

use serde_json::json;

use crate::reader::{Table, strings_of};

/// Each tag column adds up to two invalidations to every change of its table.
pub const MAX_TAG_COLUMNS: usize = 16;

const EXAMPLE: &str = "write a line such as \"public.product\" = [\"id\", \"shop_id\"], with the name in quotes";

/// A table whose changes invalidate tags.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tracked {
    /// As `schema.table`.
    pub table: String,
    /// The columns whose values have tags of their own.
    pub columns: Vec<String>,
}

impl Tracked {
    /// Whether this `schema.table` can be listed: it has one reading, and is no pattern.
    pub fn is_table_name(name: &str) -> bool {
        let parts = name.split_once('.').filter(|(schema, table)| !schema.is_empty() && !table.is_empty());
        parts.is_some_and(|(_, table)| !table.contains('.')) && !name.contains(['*', '?'])
    }

    /// Whether a template can name this column.
    pub fn is_column_name(name: &str) -> bool {
        !name.is_empty() && name.trim() == name && !name.contains(['{', '}', '(', '|', ':'])
    }
}

pub(crate) fn read(source: &mut Table<'_>) -> Vec<Tracked> {
    let columns = json!({"type": "array", "items": {"type": "string"}, "maxItems": MAX_TAG_COLUMNS});
    let Some(value) = source.value("tracked", json!({"type": "object", "additionalProperties": columns})) else {
        return Vec::new();
    };
    let Some(entries) = value.get_ref().as_table() else {
        source.fault("tracked", "must be a table", format!("under the header [source.tracked], {EXAMPLE}"));
        return Vec::new();
    };
    let tracked = entries.iter().filter_map(|(name, value)| {
        let table = name.get_ref().to_string();
        let columns = checked_columns(&table, strings_of(value.get_ref()));
        let columns = columns.map_err(|(problem, cure)| {
            source.fault_at(value, format!("the tracked table `{table}` {problem}"), cure);
        });
        Some(Tracked { columns: columns.ok()?, table })
    });
    tracked.collect()
}

/// The error is a problem and its cure.
fn checked_columns(table: &str, columns: Option<Vec<String>>) -> Result<Vec<String>, (String, &'static str)> {
    let columns = columns.ok_or(("has no list of columns".to_owned(), EXAMPLE))?;
    let is_repeated = |(at, column): &(usize, &String)| columns[..*at].contains(column);
    if table.contains(['*', '?']) {
        Err(("holds a wildcard".to_owned(), "list each table, or let `fenceline init --queries` do it"))
    } else if !Tracked::is_table_name(table) {
        Err(("is not of the form schema.table".to_owned(), EXAMPLE))
    } else if columns.len() > MAX_TAG_COLUMNS {
        Err((format!("has more than {MAX_TAG_COLUMNS} tag columns"), "keep those that queries select by"))
    } else if let Some(column) = columns.iter().find(|column| !Tracked::is_column_name(column)) {
        Err((format!("has the column {column:?}, which a tag cannot name"), "remove it from the list"))
    } else if let Some((_, column)) = columns.iter().enumerate().find(is_repeated) {
        Err((format!("lists `{column}` twice"), "remove one"))
    } else {
        Ok(columns)
    }
}
