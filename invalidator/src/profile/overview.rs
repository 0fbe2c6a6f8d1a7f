//! What a database holds besides the rules' tables, as far as it decides what a statement means. It is read only for
//! a source with tracked tables.

use std::collections::BTreeSet;

use fenceline_schemas::coverage::Changes;
use serde::{Deserialize, Serialize};

/// A write that reaches more tables than this counts as changing any, which keeps the coverage small.
const MAX_REACHED: usize = 128;

/// The query cache's part of a catalog. Its fields that `Schema` has too mean the same.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Overview {
    /// `None` unless the id's table can be read, and has exactly one row.
    pub database_id: Option<String>,
    pub names_ignore_case: bool,
    /// Sorted by schema and name.
    pub relations: Vec<RelationFacts>,
    pub user_functions: BTreeSet<String>,
    pub user_operators: BTreeSet<String>,
    pub user_casts: BTreeSet<String>,
    /// Changes with the roles' rights, and with whatever else can alter every statement's result.
    pub identity: String,
    /// MySQL's databases whose triggers this user may not see.
    pub hidden_triggers: BTreeSet<String>,
}

/// A table, a view or a sequence.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RelationFacts {
    pub schema: String,
    pub name: String,
    /// It is anything but a table.
    pub is_view: bool,
    pub has_row_security: bool,
    /// This and the next field are sure only for the tables that the catalog describes in full.
    pub has_volatile_column: bool,
    /// MySQL's generated and invisible columns.
    pub unusual_columns: Vec<String>,
    pub changes: Changes,
}

impl RelationFacts {
    /// An ordinary table, of which a write may change anything.
    pub fn new(schema: String, name: String) -> RelationFacts {
        RelationFacts {
            schema,
            name,
            is_view: false,
            has_row_security: false,
            has_volatile_column: false,
            unusual_columns: Vec::new(),
            changes: Changes::Any,
        }
    }
}

/// How a write to one relation leads to others, which are given as indexes into the relations.
#[derive(Debug, Clone, Default)]
pub struct Links {
    /// It has a trigger or a rule, or may have one.
    pub has_hooks: bool,
    /// Its partitions, its children, and the tables that its foreign keys cascade to.
    pub below: Vec<usize>,
    pub parents: Vec<usize>,
}

impl Overview {
    /// Takes the relations, and works out what a write to each can change. `links` are in the same order.
    pub fn set_relations(&mut self, mut relations: Vec<RelationFacts>, links: &[Links]) {
        for start in 0..relations.len() {
            let written = reach([start].into(), |at| &links[at].below);
            let is_plain =
                |written: &BTreeSet<usize>| !written.iter().any(|&at| links[at].has_hooks || relations[at].is_view);
            // A row of a partition or a child is a row of its ancestors too, but their triggers do not fire.
            let changed = written.filter(is_plain).and_then(|written| reach(written, |at| &links[at].parents));
            let names = changed.map(|changed| {
                BTreeSet::from_iter(changed.into_iter().filter(|&at| at != start).map(|at| relations[at].name.clone()))
            });
            relations[start].changes = names.map_or(Changes::Any, |names| Changes::Tables(Vec::from_iter(names)));
        }
        relations.sort_by(|a, b| (&a.schema, &a.name).cmp(&(&b.schema, &b.name)));
        self.relations = relations;
    }

    pub fn relation(&self, schema: &str, name: &str) -> Option<&RelationFacts> {
        let at = self.relations.binary_search_by(|relation| (&*relation.schema, &*relation.name).cmp(&(schema, name)));
        at.ok().map(|at| &self.relations[at])
    }
}

/// These relations and all that `next` leads to. `None` if they are too many.
fn reach<'a>(mut found: BTreeSet<usize>, next: impl Fn(usize) -> &'a Vec<usize>) -> Option<BTreeSet<usize>> {
    let mut open = Vec::from_iter(found.iter().copied());
    while let Some(at) = open.pop() {
        open.extend(next(at).iter().filter(|&&other| found.insert(other)));
        if found.len() > MAX_REACHED {
            return None;
        }
    }
    Some(found)
}
