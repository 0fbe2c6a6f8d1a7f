//! Maps a change to invalidations. A rule is rendered for the old row and for the new, and a column
//! that cannot be trusted is unknown, which widens the key to the text before it.

mod print;
mod render;

use std::sync::Arc;

use fenceline_schemas::{
    Invalidation, Version,
    config::{Rule, Target, Write},
};
pub use render::Placeholder;
use render::{Rendered, Renderer};

use crate::{
    decode::{Cell, Change, Op, Row},
    widening::{Outcome, Widening},
};

/// A rule, and what one partition has shown about it.
pub struct ActiveRule {
    pub rule: Arc<Rule>,
    /// The last update came without its old row, so those of deletes are made up.
    full_row_disproved: bool,
}

impl ActiveRule {
    pub fn new(rule: Arc<Rule>) -> ActiveRule {
        ActiveRule { rule, full_row_disproved: false }
    }

    /// For a change of a single row.
    pub fn apply(&mut self, change: &Change<'_>, placeholder: &Placeholder, out: &mut Vec<Outcome>) {
        let before = self.trusted_old_row(change);
        if !self.applies_to(change) {
            return;
        }
        let renderer = Renderer { rule: &self.rule, placeholder };
        let in_key = |name: &str| change.key.as_ref().filter(|key| key.get(name).is_some());
        let after = change.after.as_ref();
        let old = matches!(change.op, Op::Update | Op::Delete | Op::NullValue).then(|| {
            renderer.render(&|name| {
                // An update keeps its key: Debezium turns a change of key into a delete and an insert.
                let unchanged = after.filter(|_| self.rule.unchanging.iter().any(|column| column == name));
                before.or(in_key(name)).or(unchanged).ok_or(self.why_unknown())
            })
        });
        let new = matches!(change.op, Op::Create | Op::Update | Op::Read).then(|| {
            renderer.render(&|name| after.or(in_key(name)).ok_or("is unknown, because the change has no new row"))
        });

        let rose = |version: &Version| before.and_then(|row| renderer.version(row)).is_none_or(|old| old < *version);
        let version = after.filter(|_| change.op != Op::Read).and_then(|row| renderer.version(row)).filter(rose);
        let old = old.filter(|old| Some(old) != new.as_ref());
        let old = old.and_then(|old| self.outcome(old, |key| Invalidation::Deleted { key }));
        let version = version.filter(|_| matches!(new, Some(Rendered::Key(_))));
        let new = new.and_then(|new| self.outcome(new, |key| Invalidation::Changed { key, version }));
        match (old, new) {
            (Some(old), Some(new)) if covers(&old, &new) => out.push(old),
            (Some(old), Some(new)) if covers(&new, &old) => out.push(new),
            (old, new) => out.extend(old.into_iter().chain(new)),
        }
    }

    fn applies_to(&self, change: &Change<'_>) -> bool {
        let on = |write| self.rule.on.contains(&write);
        match change.op {
            Op::Create => on(Write::Insert),
            Op::Update => on(Write::Update) || (change.op_is_guessed && on(Write::Insert)),
            Op::Delete | Op::NullValue => on(Write::Delete),
            Op::Read | Op::Truncate => true,
        }
    }

    fn trusted_old_row<'c, 'a>(&mut self, change: &'c Change<'a>) -> Option<&'c Row<'a>> {
        let before = change
            .before
            .as_ref()
            .filter(|row| self.rule.full_old_row && !self.looks_made_up(row, change.key.as_ref()));
        if change.op == Op::Update && !change.is_unwrapped() {
            self.full_row_disproved = before.is_none();
        }
        before.filter(|_| !self.full_row_disproved)
    }

    /// Catches a wrong `old_row = "full"` before any update has disproved it. A real row may hold a
    /// NULL in the rule's columns, but then hardly nothing else at all.
    fn looks_made_up(&self, before: &Row<'_>, key: Option<&Row<'_>>) -> bool {
        let beside_key = |name: &str| key.is_none_or(|key| key.get(name).is_none());
        let (mut any, mut all_null) = (false, true);
        for cell in self.rule.template.columns().filter(|name| beside_key(name)).filter_map(|name| before.get(name)) {
            if !cell.is_blank() {
                return false;
            }
            (any, all_null) = (true, all_null && *cell == Cell::Null);
        }
        any && (!all_null
            || before.iter().all(|(name, cell)| cell.is_blank() || !beside_key(name) || name.starts_with("__")))
    }

    fn why_unknown(&self) -> &'static str {
        if self.rule.full_old_row {
            "has no known old value: the rule says old_row = \"full\", but the stream does not carry whole old rows"
        } else {
            "has no known old value: it is not in the record's key, and the rule has neither old_row = \"full\" nor `unchanging`"
        }
    }

    fn outcome(&self, rendered: Rendered, of_key: impl FnOnce(Vec<u8>) -> Invalidation) -> Option<Outcome> {
        match rendered {
            Rendered::None => None,
            Rendered::Widened(prefix, why) => Some(Outcome::widened(prefix, Widening::UnknownColumn, why)),
            Rendered::Key(text) | Rendered::KeyOrNone(text) => Some(Outcome::exact(match self.rule.target {
                Target::Key => of_key(text),
                Target::Prefix => Invalidation::Prefix { prefix: text },
            })),
        }
    }
}

fn covers(wider: &Outcome, other: &Outcome) -> bool {
    matches!(&wider.invalidation, Invalidation::Prefix { prefix } if other.invalidation.target().starts_with(prefix))
}
