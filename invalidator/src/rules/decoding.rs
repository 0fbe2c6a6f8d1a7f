//! What the profile says of how a rule's columns arrive. The default is what holds without one.

use std::collections::BTreeSet;

use fenceline_config::ColumnType;
use fenceline_schemas::coverage::Spelling;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Decoding {
    /// Those that the profile describes.
    pub columns: Vec<ColumnForm>,
    /// Something may alter values on their way, so a column is also printed as it would be with no profile.
    pub is_unsure: bool,
    pub old_row: OldRow,
    /// The tables whose records are the rule's, by the names that they come under.
    pub tables: Option<BTreeSet<String>>,
}

/// Which old values an update or a delete brings.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum OldRow {
    /// Those of the record's key, or all if the rule says so.
    #[default]
    AsDeclared,
    /// The same, but the record's key may be made of other columns than the log has old values of.
    ForeignKey,
    Full,
    /// These, and only when one of them has changed or the row is deleted.
    Identity(Vec<String>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct ColumnForm {
    pub name: String,
    pub kind: ColumnType,
    pub coding: Coding,
    pub doubt: Doubt,
    pub nullable: bool,
    /// Which keys a change is sure to invalidate.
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
    /// It completes "the column ...".
    All(&'static str),
    /// Those of this length.
    CutAt(usize),
    /// MySQL's zero date arrives as NULL, as the epoch, or as the column's default, which is on this day.
    ZeroDate(Option<String>),
    /// Sixteen bytes may be a UUID to the application.
    MayBeUuid,
}

impl Decoding {
    pub fn column(&self, name: &str) -> Option<&ColumnForm> {
        self.columns.iter().find(|column| crate::decode::same(&column.name, name))
    }
}
