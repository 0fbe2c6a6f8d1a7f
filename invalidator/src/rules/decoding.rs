//! What the profile says of how a rule's columns arrive. The default is what holds without one.

use std::collections::BTreeSet;

use fenceline_config::ColumnType;
use fenceline_schemas::coverage::Spelling;

use super::TableTags;

/// How one rule's columns and old rows arrive.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Decoding {
    /// The columns that the profile describes.
    pub columns: Vec<ColumnForm>,
    /// Something may alter values on their way, so each column is also printed as it would be with no profile.
    pub is_unsure: bool,
    pub old_row: OldRow,
    /// The tables whose records are the rule's, by the names that the records carry. `None` with no catalog.
    pub tables: Option<BTreeSet<String>>,
    /// Set for a tracked table, with or without a profile.
    pub tags: Option<TableTags>,
}

/// Which old values an update or a delete brings.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum OldRow {
    /// The columns of the record's key, or all columns if the rule says `old_row = "full"`.
    #[default]
    AsDeclared,
    /// The same, but `message.key.columns` may make the record's key of columns whose old values are not logged.
    CustomKey,
    Full,
    /// These columns, and only when one of them has changed or the row is deleted.
    Identity(Vec<String>),
}

/// How one column's values arrive.
#[derive(Debug, Clone, PartialEq)]
pub struct ColumnForm {
    pub name: String,
    pub kind: ColumnType,
    pub coding: Coding,
    pub doubt: Doubt,
    pub nullable: bool,
    /// How values are spelt in the keys that a change is sure to invalidate.
    pub spelling: Spelling,
}

/// How a decimal or bytes are written where the encoding has no type for them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Coding {
    #[default]
    Base64,
    Hex,
    Digits,
    Double,
}

/// Which values do not arrive whole.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Doubt {
    #[default]
    None,
    /// No value does. The text completes "the column ...".
    All(&'static str),
    /// Values of this length may have been truncated.
    CutAt(usize),
    /// MySQL's zero date arrives as NULL, as the epoch, or as the column's default, which is on this day.
    ZeroDate(Option<String>),
    /// Sixteen bytes may be a UUID to the application.
    MayBeUuid,
}

impl Decoding {
    pub fn column(&self, name: &str) -> Option<&ColumnForm> {
        self.columns.iter().find(|column| crate::decode::same_name(&column.name, name))
    }
}
