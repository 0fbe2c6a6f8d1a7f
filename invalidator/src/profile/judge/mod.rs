//! From a profile to a plan: how each rule's columns are decoded, and what state it is in.
//!
//! The invalidator runs by the plan, and `fenceline check` prints the findings that led to it, so the two
//! cannot disagree. Nothing here does I/O.

mod capture;
mod cascades;
mod columns;
mod findings;
pub mod log;
mod order;
mod pipeline;
mod schema;
mod source;
mod tables;
mod tag_columns;
#[cfg(test)]
mod tests;
mod topics;
mod tracked;
mod types;
pub mod write_risk;

use std::{collections::BTreeMap, sync::Arc};

pub use columns::TIME_AS_VERSION;
use fenceline_config::{Freshness, Proof, Rule, RuleKind};
use fenceline_schemas::{RuleState, RuleStatus};
pub use findings::{Finding, Findings, Status};

pub use order::PINNED;
use pipeline::Pipeline;
pub use schema::schema_if_captured;
use sha2::{Digest, Sha256};
use tables::Family;
pub use tables::{Tables, named as named_tables, wanted_tables};
pub use tag_columns::tag_encoding;
pub use topics::check_durability;
use tracked::Tracker;
pub use types::form_of;

use crate::{
    profile::{Catalog, Profile, catalog::Table},
    rules::{PlannedRule, plan::SourcePlan},
};

/// What a profile means for one source.
pub struct Judgement {
    pub plan: Arc<SourcePlan>,
    /// The findings about the source, and then those about each rule.
    pub findings: Findings,
    /// Where the catalog and the routers say that the rules' records go.
    pub expected_topics: Vec<String>,
}

/// Makes the plan for a profile. `base` is the source's plan under any other profile, or none.
pub fn judge(base: &SourcePlan, profile: &Profile, freshness: &Freshness) -> Judgement {
    let mut findings = Findings::default();
    let pipeline = source::judge_connector(&mut findings, &base.source, &profile.connector, freshness);
    let catalog = source::judge_database(&mut findings, &base.source, &profile.database, pipeline.as_ref());
    topics::judge_source(&mut findings, &base.source, &profile.topics);
    if base.source.proof == Proof::Order {
        order::judge(&mut findings, &base.source, profile, pipeline.as_ref());
    }
    let (of_source, tables) = (findings.0.len(), catalog.map(Tables::new));
    let mut expected_topics = Vec::new();
    let tracker = (!base.source.tracked.is_empty()).then(|| Tracker::new(&base.source, profile, catalog));

    let rules = base.rules.iter().map(|planned| {
        let (rule, first) = (&planned.rule, findings.0.len());
        let family = tables.as_ref().map(|tables| tables.family(planned, pipeline.as_ref()));
        let delivery = capture::judge(&mut findings, base, planned, family.as_ref(), pipeline.as_ref());
        let mut decoding = columns::judge(&mut findings, rule, family.as_ref(), pipeline.as_ref(), &delivery);
        topics::judge_rule(&mut findings, planned, &delivery.topics, &profile.topics);
        let tracker = tracker.as_ref().filter(|_| planned.is_tracked());
        if let (Some(tracker), RuleKind::TableTag(listed)) = (tracker, &rule.kind) {
            let (family, pipeline) = (family.as_ref(), pipeline.as_ref());
            decoding.tags = Some(tracker.tags(&mut findings, (rule, listed), family, pipeline, &delivery, &decoding));
            // What passes for each of a thousand tables is not worth a line.
            let own = findings.0.split_off(first);
            findings.0.extend(own.into_iter().filter(|finding| finding.status != Status::Pass));
        }
        expected_topics.extend(delivery.topics);

        let of_tracked = tracker.into_iter().flat_map(|tracker| &tracker.findings.0);
        let concerning = findings.0[..of_source].iter().chain(of_tracked).chain(&findings.0[first..]);
        let worst = concerning.rev().max_by_key(|finding| (finding.best_state, finding.status));
        let worst = worst.filter(|finding| finding.best_state != RuleState::Verified);
        let status = RuleStatus {
            state: worst.map_or(RuleState::Verified, |finding| finding.best_state),
            cause: worst.map(|finding| finding.detail.clone()),
            cure: worst.and_then(|finding| finding.fix.clone()),
            ..planned.status.clone()
        };
        let mut digest = digest(base, planned, status.state, profile, family.as_ref(), pipeline.as_ref());
        if let Some((tracker, tags)) = tracker.zip(decoding.tags.as_ref()) {
            digest = tracker.digest(digest, rule, family.as_ref(), tags);
        }
        Arc::new(PlannedRule::new(rule.clone(), decoding, status, digest, base.namespaces.clone()))
    });
    let rules: Vec<_> = rules.collect();
    expected_topics.dedup();
    findings.0.extend(tracker.into_iter().flat_map(|tracker| tracker.findings.0));
    // If the catalog was read whole, because a rule has a logical name, tables that no rule is about are not judged.
    for (tables, catalog) in tables.iter().zip(catalog) {
        let related = base.rules.iter().flat_map(|planned| tables.family(planned, pipeline.as_ref()).relatives);
        for table in BTreeMap::from_iter(related.map(|table| (table.full_name(), table))).into_values() {
            write_risk::judge(&mut findings, &base.source, catalog, table, pipeline.as_ref());
        }
    }

    let placeholder =
        pipeline.as_ref().and_then(Pipeline::placeholder).filter(|configured| *configured != base.source.placeholder);
    let plan = SourcePlan {
        schema: catalog.and_then(|catalog| schema::of_rules(catalog, &base.source.heartbeat_table, &rules)),
        index: base.index,
        source: base.source.clone(),
        rules,
        placeholders: [base.source.placeholder.clone()].into_iter().chain(placeholder).collect(),
        uncompacted_ms: topics::uncompacted_ms(&profile.topics),
        namespaces: base.namespaces.clone(),
        neighbours: base.neighbours.clone(),
    };
    Judgement { plan: Arc::new(plan), findings, expected_topics }
}

/// The digest of a rule and of everything in the profile that affects it. A lost part counts only as lost, so that a
/// replica which remembers it agrees with one that never read it.
fn digest(
    base: &SourcePlan,
    planned: &PlannedRule,
    state: RuleState,
    profile: &Profile,
    family: Option<&Family<'_>>,
    pipeline: Option<&Pipeline<'_>>,
) -> [u8; 32] {
    let Rule { table, topic, is_rerouted, on, target, template, version, full_old_row, unchanging, types, .. } =
        &planned.rule;
    let rule = (table, topic, is_rerouted, on, target, template.to_string(), version, full_old_row, unchanging, types);
    // Part of the digest, so that a rule is widened before it joins the coverage.
    let is_covering = state == RuleState::Verified && base.source.proof != Proof::Heartbeat;
    // Checkpoints store marks made of this text. So do not rename the variants or fields of `WriteKind`, `Target`,
    // `ColumnType`, `TimeUnit` or `EventFormat`: every mark would change, and replicas of two releases would keep
    // widening each other's rules.
    let rule = format!("{rule:?} {:?} {:?} {is_covering}", base.source.format, base.source.placeholder);
    let connector = profile.connector.current().map(|connector| &connector.settings);
    let topics = profile.topics.current().map(|topics| topics::compacted(planned, topics));
    // Which publication it is, and for a logical name which tables, is known only from the connector.
    let pipeline = pipeline.filter(|_| connector.is_some());
    let tables = profile.database.current().zip(family).map(|(catalog, family)| {
        let tables = if family.is_by_routing && pipeline.is_none() { &[][..] } else { &family.relatives };
        let tables: Vec<_> = tables.iter().map(|&table| (table, memberships(catalog, table, pipeline))).collect();
        (tables, &catalog.settings, catalog.doubt.is_some())
    });
    // The tracker digests the connector's settings once for all its tables.
    let connector = connector.filter(|_| !planned.is_tracked());
    let text = serde_json::to_vec(&(rule, connector, topics, tables)).expect("the profile has string keys");
    Sha256::digest(text).into()
}

/// The identities of everything that puts a table into the connector's publication, or into any if that one is not
/// known.
fn memberships<'a>(
    catalog: &'a Catalog,
    table: &Table,
    pipeline: Option<&Pipeline<'_>>,
) -> Vec<[Option<&'a String>; 3]> {
    let is_used = |name: &str| pipeline.is_none_or(|pipeline| pipeline.connector.publication() == Some(name));
    let publications = catalog.publications.iter().filter(|(name, _)| is_used(name));
    let memberships = publications.map(|(_, publication)| {
        let listed = publication.tables.get(&table.full_name()).map(|published| &published.identity);
        [Some(&publication.identity), publication.schemas.get(&table.schema), listed]
    });
    memberships.collect()
}
