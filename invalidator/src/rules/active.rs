//! Applies one rule to a change. The rule is rendered for the old row and for the new. A column that cannot be trusted
//! is unknown, which widens the key to the text before it.

use std::sync::Arc;

use fenceline_schemas::{
    Invalidation, Version,
    coverage::{Target, WriteKind},
};
use serde_json::value::RawValue;

use super::{
    OldRow, Placeholder, PlannedRule,
    render::{Rendered, Renderer},
    widening::{RuleOutput, Widening},
};
use crate::decode::{Cell, Change, Op, Row};

/// A rule, and what one partition's records have shown about it.
pub struct ActiveRule {
    pub planned: Arc<PlannedRule>,
    /// The last update came without its old row, so the old rows of deletes hold made-up values.
    full_row_disproved: bool,
}

impl ActiveRule {
    pub fn new(planned: Arc<PlannedRule>) -> ActiveRule {
        ActiveRule { planned, full_row_disproved: false }
    }

    /// Appends the invalidations for a change of a single row.
    pub fn apply(&mut self, change: &Change<'_>, placeholder: &Placeholder, out: &mut Vec<RuleOutput>) {
        if let Some(tags) = &self.planned.decoding.tags {
            return tags.apply(change, out);
        }
        let before = self.trusted_old_row(change);
        if !self.applies_to(change) {
            return;
        }
        let dialect = || change.source().dialect();
        let mut renderer = Renderer::new(&self.planned.rule, &self.planned.decoding, placeholder, &dialect);
        let start = out.len();
        self.apply_one_spelling(change, before, &renderer, out);
        while renderer.choose_next() {
            let mut others = Vec::new();
            self.apply_one_spelling(change, before, &renderer, &mut others);
            others.retain(|other| !out[start..].iter().any(|known| known == other || covers(known, other)));
            out.append(&mut others);
        }
    }

    fn apply_one_spelling<'a>(
        &self,
        change: &Change<'a>,
        before: Option<&Row<'a>>,
        renderer: &Renderer<'_>,
        out: &mut Vec<RuleOutput>,
    ) {
        let after = change.after.as_ref();
        let old = matches!(change.op, Op::Update | Op::Delete | Op::NullValue)
            .then(|| renderer.render(&|name| self.old_value(change, before, name)));
        let new = matches!(change.op, Op::Create | Op::Update | Op::Read).then(|| {
            renderer.render(&|name| in_row(after, name).or_else(|| in_key(change, name)).ok_or("is not in the record"))
        });

        let rose = |version: &Version| before.and_then(|row| renderer.version(row)).is_none_or(|old| old < *version);
        let version = after.filter(|_| change.op != Op::Read).and_then(|row| renderer.version(row)).filter(rose);
        let old = old.filter(|old| Some(old) != new.as_ref());
        let old = old.and_then(|old| self.output(old, |key| Invalidation::Deleted { key }));
        let version = version.filter(|_| matches!(new, Some(Rendered::Key(_))));
        let new = new.and_then(|new| self.output(new, |key| Invalidation::Changed { key, version }));
        match (old, new) {
            (Some(old), Some(new)) if covers(&old, &new) => out.push(old),
            (Some(old), Some(new)) if covers(&new, &old) => out.push(new),
            (old, new) => out.extend(old.into_iter().chain(new)),
        }
    }

    /// Finds the old value of a column, or says why it is unknown. `before` is the old row, if that is whole.
    fn old_value<'c, 'a>(
        &self,
        change: &'c Change<'a>,
        before: Option<&'c Row<'a>>,
        name: &str,
    ) -> Result<ColumnLocation<'c, 'a>, &'static str> {
        let PlannedRule { rule, decoding, .. } = &*self.planned;
        let after = change.after.as_ref();
        // An update keeps its key: Debezium turns a change of key into a delete and an insert. But it sees a
        // change only in the columns whose old values the database has logged.
        let logged = || match &decoding.old_row {
            OldRow::AsDeclared | OldRow::Full => in_key(change, name),
            OldRow::Identity(columns) if columns.iter().any(|column| column == name) => match change.op {
                Op::Update if change.before.is_none() && !change.is_unwrapped() => in_row(after, name),
                _ => in_row(change.before.as_ref(), name),
            }
            .or_else(|| in_key(change, name)),
            OldRow::Identity(_) | OldRow::CustomKey => None,
        };
        let unchanged = || in_row(after, name).filter(|_| rule.unchanging.iter().any(|column| column == name));
        in_row(before, name).or_else(logged).or_else(unchanged).ok_or_else(|| match &decoding.old_row {
            _ if before.is_some() => "is not in the record",
            OldRow::Identity(_) => "has no known old value: it is not in the table's replica identity",
            _ if self.has_full_old_row() => {
                "has no known old value: whole old rows were expected, as with old_row = \"full\", but the stream does not carry them"
            }
            OldRow::CustomKey => "has no known old value: message.key.columns is set, and the replica identity is not known",
            _ => "has no known old value: it is not in the record's key, and the rule has neither old_row = \"full\" nor `unchanging`",
        })
    }

    fn has_full_old_row(&self) -> bool {
        match self.planned.decoding.old_row {
            OldRow::AsDeclared | OldRow::CustomKey => self.planned.rule.full_old_row,
            OldRow::Full => true,
            OldRow::Identity(_) => false,
        }
    }

    fn applies_to(&self, change: &Change<'_>) -> bool {
        let on = |write| self.planned.rule.on.contains(&write);
        let as_update = || on(WriteKind::Update) && change.is_half_of_an_update();
        match change.op {
            Op::Create => on(WriteKind::Insert) || as_update(),
            Op::Update => on(WriteKind::Update) || (change.op_is_guessed && on(WriteKind::Insert)),
            Op::Delete | Op::NullValue => on(WriteKind::Delete) || as_update(),
            Op::Read | Op::Truncate => true,
            Op::Boundary => false,
        }
    }

    /// The change's old row, if it is whole and holds real values.
    fn trusted_old_row<'c, 'a>(&mut self, change: &'c Change<'a>) -> Option<&'c Row<'a>> {
        let before = change
            .before
            .as_ref()
            .filter(|row| self.has_full_old_row() && !self.looks_made_up(row, change.key.as_ref()));
        if change.op == Op::Update && !change.is_unwrapped() {
            self.full_row_disproved = before.is_none();
        }
        before.filter(|_| !self.full_row_disproved)
    }

    /// Catches a wrong `old_row = "full"` before any update has disproved it. A real row may hold NULL in the rule's
    /// columns, but then its other columns are hardly all blank too.
    fn looks_made_up(&self, before: &Row<'_>, key: Option<&Row<'_>>) -> bool {
        let beside_key = |name: &str| key.is_none_or(|key| key.get(name).is_none());
        let (mut any, mut all_null) = (false, true);
        for cell in
            self.planned.rule.template.columns().filter(|name| beside_key(name)).filter_map(|name| before.get(name))
        {
            if !cell.is_blank() {
                return false;
            }
            (any, all_null) = (true, all_null && *cell == Cell::Null);
        }
        any && (!all_null
            || before.iter().all(|(name, cell)| cell.is_blank() || !beside_key(name) || name.starts_with("__")))
    }

    fn output(&self, rendered: Rendered, of_key: impl FnOnce(Vec<u8>) -> Invalidation) -> Option<RuleOutput> {
        match rendered {
            Rendered::None => None,
            Rendered::Widened(prefix, why) => Some(self.planned.widened(prefix, Widening::UnknownColumn, why)),
            Rendered::Key(text) | Rendered::KeyOrNone(text) => {
                Some(RuleOutput::exact(match self.planned.rule.target {
                    Target::Key => of_key(text),
                    Target::Prefix => Invalidation::Prefix { prefix: text },
                }))
            }
        }
    }
}

/// A row that holds a column, and the column's name there if that differs.
type ColumnLocation<'c, 'a> = (&'c Row<'a>, Option<&'static str>);

fn in_row<'c, 'a>(row: Option<&'c Row<'a>>, name: &str) -> Option<ColumnLocation<'c, 'a>> {
    row.filter(|row| row.get(name).is_some()).map(|row| (row, None))
}

/// Finds a column in the record's key. The key of an unwrapped MongoDB document calls its `_id` `id`.
fn in_key<'c, 'a>(change: &'c Change<'a>, name: &str) -> Option<ColumnLocation<'c, 'a>> {
    let key = change.key.as_ref()?;
    let is_document = || {
        let row = change.after.as_ref().or(change.before.as_ref());
        // The tombstone of an enveloped document has the same key, but with JSON in its text.
        let is_json = key.text("id").is_some_and(|id| row.is_none() && serde_json::from_str::<&RawValue>(id).is_ok());
        name == "_id" && change.is_unwrapped() && key.cells.len() == 1 && !is_json && in_row(row, "id").is_none()
    };
    in_row(Some(key), name).or_else(|| key.get("id").filter(|_| is_document()).map(|_| (key, Some("id"))))
}

fn covers(wider: &RuleOutput, other: &RuleOutput) -> bool {
    matches!(&wider.invalidation, Invalidation::Prefix { prefix } if other.invalidation.target().starts_with(prefix))
}
