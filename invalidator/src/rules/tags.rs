//! The tags of a tracked table's changes.
//!
//! Which columns have tags, and which old values arrive, is known from the catalog and never guessed from a record. So
//! a row of NULLs and zeros is taken as it is. A record that belies the catalog invalidates all the table's tags.

use fenceline_schemas::{
    Invalidation,
    coverage::{Spelling, TagColumn, TagKind},
    tags,
};

use super::widening::{RuleOutput, Widening};
use crate::decode::{Cell, Change, Op, Row, TableName};

/// How a tag column's values arrive.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TagEncoding {
    Signed,
    /// An integer of this many bits, whose upper half may arrive as negative numbers.
    Unsigned(u32),
    Uuid,
}

/// A column whose old and new values are sure to arrive.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TagForm {
    pub name: String,
    pub encoding: TagEncoding,
    pub nullable: bool,
}

impl TagForm {
    pub fn column(&self) -> TagColumn {
        let kind = if self.encoding == TagEncoding::Uuid { TagKind::Uuid } else { TagKind::Integer };
        TagColumn { name: self.name.clone(), kind }
    }

    pub fn spelling(&self) -> Spelling {
        if self.encoding == TagEncoding::Uuid { Spelling::Uuid } else { Spelling::Integer }
    }

    /// The tag of a value, which begins with `start`. `None` if the value does not fit the column.
    fn tag(&self, start: &[u8], cell: &Cell<'_>) -> Option<Vec<u8>> {
        let mut digits = itoa::Buffer::new();
        let text = match (self.encoding, cell) {
            (TagEncoding::Unsigned(bits), &Cell::Int(number @ ..0)) => {
                digits.format(number.cast_unsigned() & (u64::MAX >> (64 - bits)))
            }
            (TagEncoding::Signed | TagEncoding::Unsigned(_), &Cell::Int(number)) => digits.format(number),
            (TagEncoding::Uuid, Cell::Text(text)) if Spelling::Uuid.length(text.as_bytes()) == Some(text.len()) => text,
            _ => return None,
        };
        Some([start, text.as_bytes()].concat())
    }
}

/// A table whose writes change a tracked one without reaching the log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CascadeParent {
    /// As `schema.table`.
    pub table: String,
    /// Its updates do so too, and not only its deletes.
    pub by_update: bool,
}

/// A tracked table under one profile.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TableTags {
    prefix: String,
    table_tag: Vec<u8>,
    /// Each with the start of its tags.
    columns: Vec<(TagForm, Vec<u8>)>,
    /// If not, an update brings its old row only when it changes the replica identity, which holds every tag column.
    has_whole_old_rows: bool,
    pub cascade_parents: Vec<CascadeParent>,
}

impl TableTags {
    /// The tags of a table of which nothing is known: only the table's own.
    pub fn new(source: &str, table: &str) -> TableTags {
        let prefix = tags::table_prefix(source, table);
        let table_tag = tags::of_table(&prefix).into_bytes();
        TableTags { prefix, table_tag, columns: Vec::new(), has_whole_old_rows: false, cascade_parents: Vec::new() }
    }

    pub fn with_columns(self, forms: Vec<TagForm>, has_whole_old_rows: bool) -> TableTags {
        let with_start = |form: TagForm| {
            let start = tags::of_value(&self.prefix, &form.name, "").into_bytes();
            (form, start)
        };
        TableTags { columns: forms.into_iter().map(with_start).collect(), has_whole_old_rows, ..self }
    }

    /// The start of all its tags.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    pub fn forms(&self) -> impl Iterator<Item = &TagForm> {
        self.columns.iter().map(|(form, _)| form)
    }

    /// Appends the invalidations for a change of one of its rows. The table's tag comes first.
    pub fn apply(&self, change: &Change<'_>, out: &mut Vec<RuleOutput>) {
        let start = out.len();
        out.push(changed(self.table_tag.clone()));
        for (form, tag_start) in &self.columns {
            if let Err(why) = self.push_values(change, form, tag_start, out) {
                out.truncate(start);
                let widened = Some((Widening::UnknownColumn, format!("`{}` {why}", form.name)));
                return out.push(RuleOutput { widened, ..self.all() });
            }
        }
    }

    fn push_values(
        &self,
        change: &Change<'_>,
        form: &TagForm,
        tag_start: &[u8],
        out: &mut Vec<RuleOutput>,
    ) -> Result<(), &'static str> {
        let (old, new) = (|| cell(change.before.as_ref(), form), || cell(change.after.as_ref(), form));
        let cells = match change.op {
            _ if change.is_unwrapped() => return Err("has no known old value in an unwrapped record"),
            Op::Create | Op::Read => [None, Some(new()?)],
            Op::Delete => [Some(old()?), None],
            Op::Update if change.before.is_none() && !self.has_whole_old_rows => [None, Some(new()?)],
            Op::Update => {
                let (old, new) = (old()?, new()?);
                [Some(old).filter(|old| *old != new), Some(new)]
            }
            Op::NullValue | Op::Truncate | Op::Boundary => return Err("is not in the record"),
        };
        for cell in cells.into_iter().flatten().filter(|cell| !(form.nullable && **cell == Cell::Null)) {
            out.push(changed(form.tag(tag_start, cell).ok_or("has a value that does not fit its type")?));
        }
        Ok(())
    }

    pub fn cascades_from(&self, table: &TableName) -> Option<&CascadeParent> {
        self.cascade_parents.iter().find(|parent| table.may_match(&parent.table))
    }

    /// Invalidates all its tags.
    pub fn all(&self) -> RuleOutput {
        RuleOutput::exact(Invalidation::Prefix { prefix: self.prefix.clone().into_bytes() })
    }
}

impl CascadeParent {
    /// Whether this change of the parent may have cascaded. Debezium sends a change of the primary key as a delete and
    /// an insert.
    pub fn may_cascade(&self, change: &Change<'_>) -> bool {
        match change.op {
            Op::Create | Op::Boundary => false,
            Op::Update => self.by_update || change.op_is_guessed,
            Op::Delete | Op::NullValue | Op::Truncate | Op::Read => true,
        }
    }
}

fn cell<'c, 'a>(row: Option<&'c Row<'a>>, form: &TagForm) -> Result<&'c Cell<'a>, &'static str> {
    row.and_then(|row| row.get(&form.name)).ok_or("is not in the record")
}

fn changed(key: Vec<u8>) -> RuleOutput {
    RuleOutput::exact(Invalidation::Changed { key, version: None })
}
