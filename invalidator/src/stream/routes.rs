//! Which of a topic's rules a table's records concern. Each table is matched against the rules once.

use std::{cell::Cell, rc::Rc};

use foldhash::HashMap;

use super::bulk::Run;
use crate::{decode::TableName, rules::ActiveRule};

/// With more tables than this in one topic, the matching starts afresh.
const MAX_TABLES: usize = 16_384;

/// The rules for one table, as indexes into the topic's.
#[derive(Default)]
pub struct Route {
    pub named: Vec<usize>,
    /// If no rule names the table: those whose table may be its logical name.
    pub possible: Vec<usize>,
    /// The tracked tables that its writes may cascade to.
    pub children: Vec<usize>,
    pub run: Cell<Run>,
}

/// The routes of the tables that have been seen under the current plan. `None` stands for records that name no table.
#[derive(Default)]
pub struct Routes(HashMap<Option<TableName>, Rc<Route>>);

impl Routes {
    pub fn of(&mut self, table: &Option<TableName>, rules: &[ActiveRule]) -> Rc<Route> {
        if let Some(route) = self.0.get(table) {
            return route.clone();
        }
        let mut route = Route::default();
        for (at, ActiveRule { planned, .. }) in rules.iter().enumerate() {
            if !planned.rule.is_rerouted || table.as_ref().is_none_or(|table| planned.names(table)) {
                route.named.push(at);
            } else if planned.may_be_logical() {
                route.possible.push(at);
            }
            let is_child = planned.decoding.tags.as_ref().is_some_and(|tags| match table {
                Some(table) => tags.cascades_from(table).is_some(),
                None => !tags.cascade_parents.is_empty(),
            });
            route.children.extend(is_child.then_some(at));
        }
        if !route.named.is_empty() {
            route.possible.clear();
        }
        if self.0.len() >= MAX_TABLES {
            self.0.clear();
        }
        self.0.entry(table.clone()).or_insert(Rc::new(route)).clone()
    }
}
