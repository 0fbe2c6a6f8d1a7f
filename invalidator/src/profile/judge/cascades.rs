//! Whether anything stands in for the cascades that MySQL does not log.

use fenceline_config::Rule;
use fenceline_schemas::coverage::{Target, WriteKind};

use super::{Finding, Findings, Pipeline};
use crate::{
    decode::TableName,
    profile::{Catalog, catalog::Table},
    rules::{CascadeParent, PlannedRule, plan::SourcePlan},
};

/// Requires a prefix rule on each table whose writes cascade to this one. A tracked table needs none for a parent whose
/// changes come in its own topic: those parents are returned.
pub fn judge(
    findings: &mut Findings,
    plan: &SourcePlan,
    planned: &PlannedRule,
    (catalog, table): (&Catalog, &Table),
    pipeline: Option<&Pipeline<'_>>,
) -> Vec<CascadeParent> {
    let (start, mut followed) = (planned.widest_prefix(), Vec::<CascadeParent>::new());
    // With `message.key.columns`, Debezium sends a change of the primary key as an update.
    let has_custom_keys = pipeline.is_some_and(|pipeline| pipeline.connector.get("message.key.columns").is_some());
    let by_update = table.updates_cascade_from.iter().chain(table.cascades_from.iter().filter(|_| has_custom_keys));
    let by_delete = table.cascades_from.iter().map(|parent| (parent, WriteKind::Delete, "delete"));
    for (parent, write, word) in by_delete.chain(by_update.map(|parent| (parent, WriteKind::Update, "update"))) {
        if planned.is_tracked() && pipeline.is_some_and(|pipeline| arrives(catalog, parent, planned, pipeline)) {
            followed.retain(|known| known.table != *parent);
            followed.push(CascadeParent { table: parent.clone(), by_update: write == WriteKind::Update });
            continue;
        }
        let covers = |other: &Rule| {
            other.target == Target::Prefix
                && other.on.contains(&write)
                && TableName::parse(parent).may_match(&other.table)
                && start.starts_with(other.template.fixed_start())
        };
        let rule = format!(
            "add a [[rule]] with table = \"{parent}\", on = [\"{word}\"] and a prefix that covers its children, such as \"{start}\""
        );
        let fix = if planned.is_tracked() {
            format!("run `fenceline init --queries --apply` again; or {rule}")
        } else {
            rule
        };
        let detail = format!("{word}s in {parent} cascade to {} without reaching the binlog", table.full_name());
        let is_covered = plan.rules.iter().any(|other| covers(&other.rule));
        findings.require(is_covered, "cascade", detail, fix).into_iter().for_each(Finding::blind);
    }
    followed
}

/// Whether every write of the parent comes as itself in a topic that the rule reads.
fn arrives(catalog: &Catalog, parent: &str, planned: &PlannedRule, pipeline: &Pipeline<'_>) -> bool {
    catalog.tables.get(parent).is_some_and(|parent| {
        let route = pipeline.route(parent);
        parent.doubt.is_none()
            && !catalog.binlog_leaves_out(&parent.schema)
            && pipeline.excludes_table(parent).is_none()
            && pipeline.connector.choice("skip.messages.without.change", "false") != "true"
            && (&route.dropped_by, &route.unwrapped_by, &route.unknown) == (&None, &None, &None)
            && planned.reads(&route.topic)
    })
}
