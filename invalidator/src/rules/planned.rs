//! A rule together with what the profile says of it.

use std::sync::{Arc, OnceLock};

use fenceline_config::{DEFAULT_PLACEHOLDER, Rule, sanitize_topic_name};
use fenceline_schemas::{Invalidation, RuleState, RuleStatus, coverage::CoveredRule};
use wildmatch::WildMatch;

use super::{
    Decoding, Placeholder,
    reach::{Namespaces, Reach},
    render::{Rendered, Renderer},
};
use crate::{
    decode::{Change, Dialect, Row, TableName},
    rules::widening::{RuleOutput, Widening},
};

/// A rule, with its state and its decoding under one profile.
pub struct PlannedRule {
    pub rule: Rule,
    pub decoding: Decoding,
    pub status: RuleStatus,
    /// Changes whenever the rule does, or anything that the profile says about its tables.
    pub digest: [u8; 32],
    /// The pattern of the rule's topics. `None` if it names a single topic.
    topics: Option<WildMatch>,
    reach: Reach,
    /// The parts that are published in place of the rule's widest prefix, if that must be split.
    widest: OnceLock<Option<Arc<[Invalidation]>>>,
}

impl PlannedRule {
    pub fn new(
        rule: Rule,
        decoding: Decoding,
        status: RuleStatus,
        digest: [u8; 32],
        namespaces: Arc<Namespaces>,
    ) -> PlannedRule {
        let kind_of = |name: &str| {
            let known = decoding.column(name).filter(|_| !decoding.is_unsure).map(|column| column.kind);
            known.or(rule.declared_type(name))
        };
        let topics = rule.topic.contains('*').then(|| WildMatch::new(&rule.topic));
        let reach = Reach::new(&rule, &kind_of, namespaces);
        PlannedRule { rule, decoding, status, digest, topics, reach, widest: Default::default() }
    }

    pub fn without_profile(rule: Rule, namespaces: Arc<Namespaces>) -> PlannedRule {
        let (table, template) = (rule.table.clone(), rule.template.to_string());
        let status = RuleStatus { table, rule: template, state: RuleState::Unverified, cause: None, cure: None };
        PlannedRule::new(rule, Decoding::default(), status, [0; 32], namespaces)
    }

    pub fn reads(&self, topic: &str) -> bool {
        self.topics.as_ref().map_or_else(|| self.rule.topic == topic, |topics| topics.matches(topic))
    }

    /// Whether a record from this table is the rule's, on a topic that has other tables too.
    pub fn names(&self, table: &TableName) -> bool {
        table.may_match(&self.rule.table) || self.decoding.tables.as_ref().is_some_and(|tables| table.is_among(tables))
    }

    /// Whether the rule's table may be the logical name of this one. A router leaves the physical table's name in a
    /// record. With no catalog to tell which tables a logical name stands for, they are matched by name.
    pub fn may_stand_for(&self, table: &TableName, change: &Change<'_>) -> bool {
        let table_in_topic = sanitize_topic_name(self.rule.table.rsplit('.').next().unwrap_or_default());
        let names_the_topic = self.rule.topic.rsplit('.').next() == Some(&table_in_topic);
        let row = change.after.as_ref().or(change.before.as_ref());
        let has_columns = row.is_none_or(|row| self.rule.template.columns().all(|column| row.get(column).is_some()));
        self.decoding.tables.is_none() && (names_the_topic || (table.may_be_part_of(&self.rule.table) && has_columns))
    }

    /// The first spelling of a row's key, or its known start and a `*`. `None` if a column is NULL.
    pub fn key_of(&self, row: &Row<'_>, decoding: &Decoding) -> Option<String> {
        let placeholder = Placeholder::new(&[DEFAULT_PLACEHOLDER.into()]);
        let renderer = Renderer::new(&self.rule, decoding, &placeholder, &|| Dialect::Other);
        match renderer.render(&|_| Ok((row, None))) {
            Rendered::Key(key) | Rendered::KeyOrNone(key) => Some(String::from_utf8_lossy(&key).into_owned()),
            Rendered::Widened(start, _) => Some(format!("{}*", String::from_utf8_lossy(&start))),
            Rendered::None => None,
        }
    }

    /// The rule as the coverage lists it.
    pub fn covered(&self) -> CoveredRule {
        let mut covered = CoveredRule { state: self.status.state, ..self.rule.declared_coverage() };
        let forms = self.rule.template.columns().filter_map(|name| Some((name, self.decoding.column(name)?)));
        covered
            .columns
            .extend(forms.filter(|_| !self.decoding.is_unsure).map(|(name, form)| (name.to_owned(), form.spelling)));
        covered.widens_to = self.widest().as_ref().map(|parts| {
            parts
                .iter()
                .filter(|part| matches!(part, Invalidation::Prefix { .. }))
                .map(|part| part.target().to_vec())
                .collect()
        });
        covered
    }

    fn widest(&self) -> &Option<Arc<[Invalidation]>> {
        self.widest.get_or_init(|| self.reach.narrow(self.rule.template.fixed_start().as_bytes()))
    }

    /// The output that widens to `prefix`, split if that would reach a namespace which the rule cannot feed.
    pub fn widened(&self, prefix: Vec<u8>, cause: Widening, detail: String) -> RuleOutput {
        let is_widest = prefix == self.rule.template.fixed_start().as_bytes();
        let parts = if is_widest { self.widest().clone() } else { self.reach.narrow(&prefix) };
        RuleOutput { invalidation: Invalidation::Prefix { prefix }, widened: Some((cause, detail)), parts }
    }
}

/// Covers every key of the rules, with one output for each prefix that no other of them covers.
pub fn widen<'a>(
    rules: impl IntoIterator<Item = &'a Arc<PlannedRule>>,
    cause: Widening,
    detail: &str,
    out: &mut Vec<RuleOutput>,
) {
    let widest =
        |planned: &Arc<PlannedRule>| planned.widened(planned.rule.template.fixed_start().into(), cause, detail.into());
    let mut outputs: Vec<_> = rules.into_iter().map(widest).filter(|output| !output.published().is_empty()).collect();
    outputs.sort_by(|a, b| {
        (a.invalidation.target(), a.parts.is_some()).cmp(&(b.invalidation.target(), b.parts.is_some()))
    });
    outputs.dedup_by(|later, earlier| match earlier.parts {
        None => later.invalidation.target().starts_with(earlier.invalidation.target()),
        Some(_) => later == earlier,
    });
    out.append(&mut outputs);
}
