//! A rule together with what the profile says of it.

use std::{
    collections::BTreeSet,
    sync::{Arc, OnceLock},
};

use fenceline_config::{DEFAULT_PLACEHOLDER, Rule, RuleKind, sanitize_topic_name, tag_template};
use fenceline_schemas::{Invalidation, RuleState, RuleStatus, coverage::CoveredRule, tags};
use wildmatch::WildMatch;

use super::{
    Decoding, Placeholder, TableTags,
    reach::{Namespaces, Reach},
    render::{Rendered, Renderer},
};
use crate::{
    decode::{Change, Dialect, Row, TableName},
    rules::widening::{RuleOutput, Widening},
};

/// A widening of more tracked tables than this takes all the source's tags, with one prefix.
const MAX_WIDENED_TABLES: usize = 64;

/// A rule, with its state and its decoding under one profile. That of a tracked table's tag stands for the rules of its
/// tag columns too.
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

    pub fn without_profile(rule: Rule, source: &str, namespaces: Arc<Namespaces>) -> PlannedRule {
        let (table, template) = (rule.table.clone(), rule.template.to_string());
        let status = RuleStatus { table, rule: template, state: RuleState::Unverified, cause: None, cure: None };
        let tags = (rule.kind != RuleKind::Written).then(|| TableTags::new(source, &rule.table));
        PlannedRule::new(rule, Decoding { tags, ..Decoding::default() }, status, [0; 32], namespaces)
    }

    pub fn is_tracked(&self) -> bool {
        self.decoding.tags.is_some()
    }

    /// The text that all its keys begin with.
    pub fn widest_prefix(&self) -> &str {
        self.decoding.tags.as_ref().map_or_else(|| self.rule.template.fixed_start(), TableTags::prefix)
    }

    /// Whether its `table` may be a logical name, whose tables are not known.
    pub fn may_be_logical(&self) -> bool {
        self.decoding.tables.is_none() && !self.is_tracked()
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
        self.may_be_logical() && (names_the_topic || (table.may_be_part_of(&self.rule.table) && has_columns))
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

    /// The rules that it stands for, as the coverage lists them.
    pub fn covered(&self) -> Vec<CoveredRule> {
        let mut covered = CoveredRule { state: self.status.state, ..self.rule.declared_coverage() };
        if let (Some(tags), RuleKind::TableTag(listed)) = (&self.decoding.tags, &self.rule.kind) {
            covered.digest = self.digest.first_chunk().copied().map(u64::from_be_bytes);
            let of_column = |name: &String| {
                let form = tags.forms().find(|form| form.name == *name);
                CoveredRule {
                    template: tag_template(tags.prefix(), name),
                    state: if form.is_some() { covered.state } else { covered.state.max(RuleState::Unverified) },
                    columns: form.map(|form| (name.clone(), form.spelling())).into_iter().collect(),
                    ..covered.clone()
                }
            };
            return [covered.clone()].into_iter().chain(listed.iter().map(of_column)).collect();
        }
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
        vec![covered]
    }

    fn widest(&self) -> &Option<Arc<[Invalidation]>> {
        // Nothing but tags lies under a table's prefix.
        self.widest.get_or_init(|| (!self.is_tracked()).then(|| self.reach.narrow(self.widest_prefix().as_bytes()))?)
    }

    /// Whether a prefix may stand for the keys of a bulk change. `TagBatch` does that for a tracked table.
    pub fn may_collapse(&self) -> bool {
        !self.is_tracked() && !self.widest_prefix().is_empty() && self.reach.feeds_only_copies()
    }

    /// The output for a row of a bulk change. Only the first counts as a widening.
    pub fn collapsed(&self, is_first: bool) -> RuleOutput {
        let detail = "one transaction has changed very many rows";
        let output = self.widened(self.widest_prefix().into(), Widening::BulkChange, detail.into());
        RuleOutput { widened: output.widened.filter(|_| is_first), ..output }
    }

    /// The output that widens to `prefix`, split if that would reach a namespace which the rule cannot feed.
    pub fn widened(&self, prefix: Vec<u8>, cause: Widening, detail: String) -> RuleOutput {
        let is_widest = prefix == self.widest_prefix().as_bytes();
        let parts = if is_widest { self.widest().clone() } else { self.reach.narrow(&prefix) };
        RuleOutput { invalidation: Invalidation::Prefix { prefix }, widened: Some((cause, detail)), parts }
    }
}

/// Covers every key of these rules of one source, with one output for each prefix that no other of them covers.
pub fn widen<'a>(
    rules: impl IntoIterator<Item = &'a Arc<PlannedRule>>,
    cause: Widening,
    detail: &str,
    out: &mut Vec<RuleOutput>,
) {
    let rules = Vec::from_iter(rules);
    let widest = |planned: &&Arc<PlannedRule>| planned.widened(planned.widest_prefix().into(), cause, detail.into());
    let mut outputs: Vec<_> = rules.iter().map(widest).filter(|output| !output.published().is_empty()).collect();
    let mut tables: BTreeSet<_> =
        rules.iter().filter_map(|planned| Some(planned.decoding.tags.as_ref()?.prefix())).collect();
    if tables.len() > MAX_WIDENED_TABLES {
        // A table's prefix is its source's, then its name and a colon.
        let source = tables.pop_first().and_then(|table| table.strip_suffix(':')?.rsplit_once(':'));
        let prefix = source.map_or_else(|| tags::PREFIX.into(), |(start, _)| format!("{start}:").into());
        let widened = Some((cause, detail.to_owned()));
        outputs.push(RuleOutput { widened, ..RuleOutput::exact(Invalidation::Prefix { prefix }) });
    }
    outputs.sort_by(|a, b| {
        (a.invalidation.target(), a.parts.is_some()).cmp(&(b.invalidation.target(), b.parts.is_some()))
    });
    outputs.dedup_by(|later, earlier| match earlier.parts {
        None => later.invalidation.target().starts_with(earlier.invalidation.target()),
        Some(_) => later == earlier,
    });
    out.append(&mut outputs);
}
