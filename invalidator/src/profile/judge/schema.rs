//! Makes the `Schema` that a coverage carries.

use std::{collections::BTreeMap, sync::Arc};

use fenceline_config::Tracked;
use fenceline_schemas::{
    RuleState,
    coverage::{Relation, Schema, TagColumn, TrackedTable, Tracking},
};

use super::{Findings, Tables, tag_columns};
use crate::{
    profile::{Catalog, catalog::TableKind, overview::Overview},
    rules::{PlannedRule, TagForm},
};

/// By listed table: its tag columns, or `None` if its rules are not verified.
type Listed<'a> = BTreeMap<&'a str, Option<Vec<TagColumn>>>;

/// The schema under these rules. `None` without the database's id, since no connection could then be trusted.
pub fn of_rules(catalog: &Catalog, heartbeat_table: &str, rules: &[Arc<PlannedRule>]) -> Option<Schema> {
    let overview = catalog.overview.as_ref().filter(|overview| overview.database_id.is_some())?;
    let heartbeat = super::tables::named(catalog, heartbeat_table).next()?;
    let listed = rules.iter().filter_map(|planned| {
        let columns = planned.decoding.tags.as_ref()?.forms().map(TagForm::column).collect();
        Some((planned.rule.table.as_str(), Some(columns).filter(|_| planned.status.state == RuleState::Verified)))
    });
    Some(build(catalog, overview, catalog.setting("database").unwrap_or(&heartbeat.schema), &listed.collect()))
}

/// The schema if these tables were tracked, and the connector sent all that the log holds of them.
pub fn schema_if_captured(catalog: &Catalog, database: &str, tracked: &[Tracked]) -> Schema {
    let tables = Tables::new(catalog);
    let listed = tracked.iter().map(|Tracked { table, columns }| {
        let family = tables.family_of_table(table);
        let is_logged = family.members.iter().all(|table| table.kind == TableKind::Stored && table.doubt.is_none());
        let forms = tag_columns::judge(&mut Findings::default(), table, columns, &family, &[], None);
        (table.as_str(), is_logged.then(|| forms.iter().map(TagForm::column).collect()))
    });
    build(catalog, &catalog.overview.clone().unwrap_or_default(), database, &listed.collect())
}

fn build(catalog: &Catalog, overview: &Overview, database: &str, listed: &Listed<'_>) -> Schema {
    let relations = overview.relations.iter().map(|facts| {
        let name = format!("{}.{}", facts.schema, facts.name);
        let tracking = match (listed.get(name.as_str()), catalog.tables.get(&name)) {
            _ if facts.is_view => Tracking::View,
            _ if facts.has_row_security => Tracking::RowSecurity,
            _ if facts.has_volatile_column => Tracking::VolatileColumn,
            (None, _) => Tracking::Untracked,
            (Some(Some(tag_columns)), Some(table)) => Tracking::Tracked(TrackedTable {
                table: name,
                columns: table.columns.iter().map(|column| column.name.clone()).collect(),
                tag_columns: tag_columns.clone(),
            }),
            (Some(_), _) => Tracking::Unverified,
        };
        Relation { schema: facts.schema.clone(), name: facts.name.clone(), tracking, changes: facts.changes.clone() }
    });
    Schema {
        engine: catalog.engine,
        database: database.to_owned(),
        database_id: overview.database_id.clone().unwrap_or_default(),
        names_ignore_case: overview.names_ignore_case,
        relations: relations.collect(),
        user_functions: overview.user_functions.iter().cloned().collect(),
        user_operators: overview.user_operators.iter().cloned().collect(),
        user_casts: overview.user_casts.iter().cloned().collect(),
    }
}
