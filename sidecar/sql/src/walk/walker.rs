//! What a walk keeps track of, and what it can only judge at the end.

use std::collections::BTreeSet;

use fenceline_schemas::{
    coverage::{Schema, TrackedTable},
    engine::Engine,
};
use sqlparser::ast::{Ident, ObjectName, Query};

use crate::{builtins, input::Session, pins, plan::Reference, refusal::Refusal};

pub type Walked<T = ()> = Result<T, Refusal>;

/// The refusal for what only other databases have, or what is too rare to be worth judging.
pub const FOREIGN: Refusal = Refusal::Unsupported("syntax that the analysis does not know");
/// A chain such as `a OR b OR c` is as deep as it is long.
const MAX_DEPTH: usize = 600;

pub struct Walker<'a> {
    pub schema: &'a Schema,
    pub session: &'a Session,
    pub references: Vec<Reference<'a>>,
    /// Every item of every `FROM` clause so far.
    pub items: Vec<Item<'a>>,
    /// The common table expressions in scope, and whether every server would agree that they are.
    pub ctes: Vec<(String, bool)>,
    /// Each `t.c`, which PostgreSQL reads as the call `c(t)` if there is no such column.
    pub fields: BTreeSet<(String, String)>,
    pub fuel: usize,
    depth: usize,
}

/// A table, a subquery or a common table expression in a `FROM` clause.
#[derive(Clone)]
pub struct Item<'a> {
    pub name: String,
    /// Unless it has an alias, a column may be given as `schema.table.column`.
    pub schema: Option<&'a str>,
    /// The reference's index and its table, if the item's columns are known to be that table's.
    pub table: Option<(usize, &'a TrackedTable)>,
}

/// Every place at which the query reads a table.
pub fn references<'a>(query: &Query, schema: &'a Schema, session: &'a Session) -> Walked<Vec<Reference<'a>>> {
    let mut walker = Walker {
        schema,
        session,
        references: Vec::new(),
        items: Vec::new(),
        ctes: Vec::new(),
        fields: BTreeSet::new(),
        fuel: pins::FUEL,
        depth: 0,
    };
    walker.query(query)?;
    walker.fields.iter().try_for_each(|(item, field)| walker.check_field(item, field))?;
    if walker.references.is_empty() { Err(Refusal::NoTable) } else { Ok(walker.references) }
}

impl Walker<'_> {
    pub fn is_mysql(&self) -> bool {
        self.schema.engine == Engine::MySql
    }

    pub fn deeper<T>(&mut self, walk: impl FnOnce(&mut Self) -> Walked<T>) -> Walked<T> {
        if self.depth == MAX_DEPTH {
            return Err(Refusal::TooLarge);
        }
        self.depth += 1;
        let walked = walk(self);
        self.depth -= 1;
        walked
    }

    /// Whether two names of tables, schemas or aliases are surely the same.
    pub fn is_same(&self, a: &str, b: &str) -> bool {
        a == b || (self.schema.names_ignore_case && a.eq_ignore_ascii_case(b))
    }

    /// Whether some server could take them to be the same.
    pub fn may_be_same(&self, a: &str, b: &str) -> bool {
        a == b || (self.is_mysql() && (a.eq_ignore_ascii_case(b) || !a.is_ascii() || !b.is_ascii()))
    }

    /// Notes the use of a column, or of whatever else such a name can mean.
    pub fn column(&mut self, name: &[&Ident]) -> Walked {
        match name {
            _ if self.is_mysql() => {}
            [.., column] if builtins::SYSTEM_COLUMNS.has(&column.value) => {
                return Err(Refusal::UnknownColumn(column.value.clone()));
            }
            [.., item, field] => {
                self.fields.insert((item.value.clone(), field.value.clone()));
            }
            _ => {}
        }
        Ok(())
    }

    /// Judges by all items of that name, whichever is in scope.
    fn check_field(&self, item: &str, field: &String) -> Walked {
        let mut tables = self.items.iter().filter(|other| other.name == item).map(|item| item.table);
        // The other built-in functions that take a whole row are pure.
        let may_be_call = field.starts_with("pg_") || self.schema.user_functions.contains(&field.to_lowercase());
        if may_be_call && !tables.clone().all(|table| table.is_some_and(|(_, table)| table.columns.contains(field))) {
            return Err(Refusal::Function(field.clone()));
        }
        match tables.any(|table| table.is_none_or(|(_, table)| table.columns.contains(field))) {
            true => Ok(()),
            false => Err(Refusal::UnknownColumn(format!("{item}.{field}"))),
        }
    }
}

pub fn require(is_known: bool) -> Walked {
    if is_known { Ok(()) } else { Err(FOREIGN) }
}

pub fn parts(name: &ObjectName) -> Walked<Vec<&Ident>> {
    name.0.iter().map(|part| part.as_ident().ok_or(FOREIGN)).collect()
}
