//! From a profile to a plan: how each rule's columns are decoded, and what state it is in.
//!
//! The invalidator runs by the plan, and `fenceline check` prints the findings that led to it, so the two
//! cannot disagree. Nothing here does I/O.

mod capture;
mod columns;
mod findings;
pub mod harm;
pub mod log;
mod order;
mod pipe;
mod source;
mod tables;
#[cfg(test)]
mod tests;
mod topics;
mod types;

use std::{collections::BTreeMap, sync::Arc};

pub use columns::TIME_AS_VERSION;
use fenceline_config::{Freshness, Proof, Rule};
use fenceline_schemas::{RuleState, RuleStatus};
pub use findings::{Finding, Findings, Status};

pub use order::PINNED;
use pipe::Pipe;
use sha2::{Digest, Sha256};
use tables::Family;
pub use tables::{Tables, named as named_tables, wanted_tables};
pub use topics::check_durability;
pub use types::form_of;

use crate::{
    profile::{Catalog, Profile, catalog::Table},
    rules::{Planned, plan::SourcePlan},
};

pub struct Judged {
    pub plan: Arc<SourcePlan>,
    /// Of the source, and then of each rule.
    pub findings: Findings,
    /// Where the catalog and the routers say that the rules' records go.
    pub expected_topics: Vec<String>,
}

/// `base` is the source's plan under any profile.
pub fn judge(base: &SourcePlan, profile: &Profile, freshness: &Freshness) -> Judged {
    let mut findings = Findings::default();
    let pipe = source::judge_connector(&mut findings, &base.source, &profile.connector, freshness);
    let catalog = source::judge_database(&mut findings, &base.source, &profile.database, pipe.as_ref());
    topics::judge_source(&mut findings, &base.source, &profile.topics);
    if base.source.proof == Proof::Order {
        order::judge(&mut findings, &base.source, profile, pipe.as_ref());
    }
    let (of_source, tables) = (findings.0.len(), catalog.map(Tables::new));
    let mut expected_topics = Vec::new();

    let rules = base.rules.iter().map(|planned| {
        let (rule, first) = (&planned.rule, findings.0.len());
        let family = tables.as_ref().map(|tables| tables.family(planned, pipe.as_ref()));
        let arrival = capture::judge(&mut findings, base, planned, family.as_ref(), pipe.as_ref());
        let decoding = columns::judge(&mut findings, rule, family.as_ref(), pipe.as_ref(), &arrival);
        topics::judge_rule(&mut findings, planned, &arrival.topics, &profile.topics);
        expected_topics.extend(arrival.topics);

        let concerning = findings.0[..of_source].iter().chain(&findings.0[first..]);
        let worst = concerning.rev().max_by_key(|finding| (finding.leaves, finding.status));
        let worst = worst.filter(|finding| finding.leaves != RuleState::Verified);
        let status = RuleStatus {
            state: worst.map_or(RuleState::Verified, |finding| finding.leaves),
            cause: worst.map(|finding| finding.detail.clone()),
            cure: worst.and_then(|finding| finding.fix.clone()),
            ..planned.status.clone()
        };
        let digest = digest(base, planned, status.state, profile, family.as_ref(), pipe.as_ref());
        Arc::new(Planned::new(rule.clone(), decoding, status, digest, base.spaces.clone()))
    });
    let rules = rules.collect();
    // Of a catalog that was read whole, for a logical name, the other tables are not our concern.
    for (tables, catalog) in tables.iter().zip(catalog) {
        let related = base.rules.iter().flat_map(|planned| tables.family(planned, pipe.as_ref()).relatives);
        for table in BTreeMap::from_iter(related.map(|table| (table.full_name(), table))).into_values() {
            harm::judge(&mut findings, &base.source, catalog, table, pipe.as_ref());
        }
    }

    let placeholder = pipe.as_ref().and_then(Pipe::placeholder).filter(|own| *own != base.source.placeholder);
    let plan = SourcePlan {
        index: base.index,
        source: base.source.clone(),
        rules,
        placeholders: [base.source.placeholder.clone()].into_iter().chain(placeholder).collect(),
        uncompacted_ms: topics::uncompacted_ms(&profile.topics),
        spaces: base.spaces.clone(),
        neighbours: base.neighbours.clone(),
    };
    Judged { plan: Arc::new(plan), findings, expected_topics }
}

/// A lost part counts only as lost, so that a replica which remembers it agrees with one that never read it.
fn digest(
    base: &SourcePlan,
    planned: &Planned,
    state: RuleState,
    profile: &Profile,
    family: Option<&Family<'_>>,
    pipe: Option<&Pipe<'_>>,
) -> [u8; 32] {
    let Rule { table, topic, routed, on, target, template, version, full_old_row, unchanging, types, .. } =
        &planned.rule;
    let rule = (table, topic, routed, on, target, template.to_string(), version, full_old_row, unchanging, types);
    // So a rule that joins the coverage is widened first.
    let is_covering = state == RuleState::Verified && base.source.proof != Proof::Heartbeat;
    let rule = format!("{rule:?} {:?} {:?} {is_covering}", base.source.format, base.source.placeholder);
    let connector = profile.connector.current().map(|connector| &connector.settings);
    let topics = profile.topics.current().map(|topics| topics::compacted(planned, topics));
    // Which publication it is, and for a logical name which tables, is known only from the connector.
    let pipe = pipe.filter(|_| connector.is_some());
    let tables = profile.database.current().zip(family).map(|(catalog, family)| {
        let tables = if family.is_by_routing && pipe.is_none() { &[][..] } else { &family.relatives };
        let tables: Vec<_> = tables.iter().map(|&table| (table, memberships(catalog, table, pipe))).collect();
        (tables, &catalog.settings, catalog.doubt.is_some())
    });
    let text = serde_json::to_vec(&(rule, connector, topics, tables)).expect("the profile has string keys");
    Sha256::digest(text).into()
}

/// The identities of all that puts a table into the connector's publication, or into any if that is not known.
fn memberships<'a>(catalog: &'a Catalog, table: &Table, pipe: Option<&Pipe<'_>>) -> Vec<[Option<&'a String>; 3]> {
    let is_used = |name: &str| pipe.is_none_or(|pipe| pipe.connector.publication() == Some(name));
    let publications = catalog.publications.iter().filter(|(name, _)| is_used(name));
    let memberships = publications.map(|(_, publication)| {
        let own = publication.tables.get(&table.full_name()).map(|published| &published.identity);
        [Some(&publication.identity), publication.schemas.get(&table.schema), own]
    });
    memberships.collect()
}
