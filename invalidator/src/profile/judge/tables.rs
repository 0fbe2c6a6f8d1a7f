//! Which tables of the catalog a rule is about.

use std::collections::{BTreeMap, BTreeSet};

use fenceline_config::sanitize_topic_name;
use wildmatch::WildMatch;

use super::Pipeline;
use crate::{
    profile::{
        Catalog,
        catalog::{Table, TableKind},
    },
    rules::{PlannedRule, plan::SourcePlan},
};

/// The tables that a rule's `table` matches. A rule may spell a table as its topic does.
pub fn named<'a>(catalog: &'a Catalog, pattern: &str) -> impl Iterator<Item = &'a Table> + use<'a> {
    let exact = catalog.tables.get(pattern);
    let pattern = exact.is_none().then(|| WildMatch::new(&sanitize_topic_name(pattern)));
    let others = pattern.into_iter().flat_map(|pattern| {
        catalog
            .tables
            .iter()
            .filter(move |(name, _)| pattern.matches(&sanitize_topic_name(name)))
            .map(|(_, table)| table)
    });
    exact.into_iter().chain(others)
}

/// The tables to read in full, out of an `outline` that has only every table's name and parents.
pub fn wanted_tables(plan: &SourcePlan, outline: &Catalog) -> BTreeSet<String> {
    let (tables, mut wanted) = (Tables::new(outline), BTreeSet::new());
    for planned in &plan.rules {
        let relatives = tables.family(planned, None).relatives;
        if relatives.is_empty() && !planned.is_tracked() {
            // A logical name may stand for any of them.
            return outline.tables.keys().cloned().collect();
        }
        wanted.extend(relatives.into_iter().map(Table::full_name));
    }
    wanted.extend(named(outline, &plan.source.heartbeat_table).map(Table::full_name));
    wanted
}

/// A catalog with an index from each table to its partitions and inheriting children.
pub struct Tables<'a> {
    catalog: &'a Catalog,
    children: BTreeMap<&'a str, Vec<&'a Table>>,
}

/// The tables that one rule is about.
pub struct Family<'a> {
    pub catalog: &'a Catalog,
    /// The rule's `table` matches no table, so it is a logical name, and these are the tables that are routed to its
    /// topic.
    pub is_by_routing: bool,
    /// The tables that hold the rule's rows: the named ones and all below them, except partitioned tables, which hold
    /// none.
    pub members: Vec<&'a Table>,
    /// The members, the partitioned tables, and all their ancestors.
    pub relatives: Vec<&'a Table>,
}

impl<'a> Tables<'a> {
    pub fn new(catalog: &'a Catalog) -> Tables<'a> {
        let mut children = BTreeMap::<_, Vec<_>>::new();
        for table in catalog.tables.values() {
            table.parents.iter().for_each(|parent| children.entry(parent.as_str()).or_default().push(table));
        }
        Tables { catalog, children }
    }

    pub(super) fn family(&self, planned: &PlannedRule, pipeline: Option<&Pipeline<'_>>) -> Family<'a> {
        if planned.is_tracked() {
            return self.family_of_table(&planned.rule.table);
        }
        let mut open: Vec<_> = named(self.catalog, &planned.rule.table).collect();
        let is_by_routing = open.is_empty();
        if let (true, Some(pipeline)) = (is_by_routing, pipeline) {
            open.extend(self.catalog.tables.values().filter(|table| planned.reads(&pipeline.route(table).topic)));
        }
        // A pattern is not meant for the views that it happens to match.
        if open.iter().any(|table| table.kind != TableKind::View) {
            open.retain(|table| table.kind != TableKind::View);
        }
        self.family_of(open, is_by_routing)
    }

    /// The family of exactly this table.
    pub(super) fn family_of_table(&self, name: &str) -> Family<'a> {
        self.family_of(Vec::from_iter(self.catalog.tables.get(name)), false)
    }

    fn family_of(&self, tables: Vec<&'a Table>, is_by_routing: bool) -> Family<'a> {
        let below = self.below(tables);
        let above = below.values().flat_map(|table| self.catalog.ancestry(table));
        let relatives: BTreeMap<_, _> = above.map(|table| (table.full_name(), table)).collect();
        Family {
            catalog: self.catalog,
            is_by_routing,
            members: below.into_values().filter(|table| table.kind != TableKind::Partitioned).collect(),
            relatives: relatives.into_values().collect(),
        }
    }

    /// These tables, and their partitions and inheriting children at any depth.
    pub fn below(&self, mut open: Vec<&'a Table>) -> BTreeMap<String, &'a Table> {
        let mut below = BTreeMap::new();
        while let Some(table) = open.pop() {
            if below.insert(table.full_name(), table).is_none() {
                open.extend(self.children.get(table.full_name().as_str()).into_iter().flatten());
            }
        }
        below
    }

    /// One of the rule's tables that holds rows.
    pub fn first_of(&self, planned: &PlannedRule) -> Option<&'a Table> {
        let first = planned.decoding.tables.as_ref()?.first()?;
        self.catalog.tables.get(first)
    }
}
