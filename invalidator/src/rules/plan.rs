//! A source's plan: which topics are read, for which rules, and under what profile.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use fenceline_bus::{Cluster, Logging, TopicDescriptions};
use fenceline_config::{Config, Proof, Rule, RuleKind, Source};
use fenceline_schemas::{
    RuleReport, RuleState,
    coverage::{Coverage, CoverageError, CoveredRule, Schema, Tracking},
};
use sha2::{Digest, Sha256};

use crate::rules::{
    Namespaces, PlannedRule, widen,
    widening::{RuleOutput, Widening},
};

/// A broker accepts 4 KiB of metadata with a committed offset. Past this many marks, rules share them.
const MAX_MARKS: usize = 64;

/// A source's rules, under one profile or none.
pub struct SourcePlan {
    /// The source's index in the configuration.
    pub index: usize,
    pub source: Source,
    /// In the order of the configuration, whatever the profile. A tracked table has one.
    pub rules: Vec<Arc<PlannedRule>>,
    /// What the connector may write for a large value that it was not sent.
    pub placeholders: Vec<Vec<u8>>,
    /// By topic, where the profile knows it: for how many ms a record is safe from compaction.
    pub uncompacted_ms: BTreeMap<String, i64>,
    pub namespaces: Arc<Namespaces>,
    /// The rules of other sources that may produce the same keys as these rules.
    pub neighbours: Arc<[CoveredRule]>,
    /// Set if the source has tracked tables, and the catalog and the database's id have been read.
    pub schema: Option<Schema>,
}

/// A source's coverage.
pub struct PlannedCoverage {
    pub coverage: Coverage,
    /// Why it lacks the tracked tables, if it does.
    pub left_out: Option<CoverageError>,
}

impl SourcePlan {
    /// The plan of every source, with no profile.
    pub fn all(config: &Config) -> Vec<Arc<SourcePlan>> {
        let namespaces = Namespaces::new(config);
        let plans = config.sources.iter().enumerate().map(|(index, source)| {
            let rules = config.rules.iter().filter(|rule| rule.source == index);
            let is_neighbour = |other: &&Rule| {
                let start = other.template.fixed_start();
                let overlaps =
                    |rule: &Rule| rule.template.fixed_start().bytes().zip(start.bytes()).all(|(a, b)| a == b);
                other.source != index && rules.clone().any(overlaps)
            };
            let neighbours = config.rules.iter().filter(is_neighbour).map(|other| CoveredRule {
                source: Some(config.sources[other.source].name.clone()),
                ..other.declared_coverage()
            });
            Arc::new(SourcePlan {
                neighbours: neighbours.collect(),
                index,
                source: source.clone(),
                rules: rules
                    .filter(|rule| rule.kind != RuleKind::ColumnTag)
                    .map(|rule| Arc::new(PlannedRule::without_profile(rule.clone(), &source.name, namespaces.clone())))
                    .collect(),
                schema: None,
                placeholders: vec![source.placeholder.clone()],
                uncompacted_ms: BTreeMap::new(),
                namespaces: namespaces.clone(),
            })
        });
        plans.collect()
    }

    /// The plans of the sources that are not relayed, with no profile.
    pub fn local(config: &Config) -> Vec<Arc<SourcePlan>> {
        SourcePlan::all(config).into_iter().filter(|plan| plan.source.relay.is_none()).collect()
    }

    /// Lists afresh the topics that the rules and the heartbeat use. Only a pattern makes it ask for all names.
    pub fn topics(&self, cluster: &Cluster<'_, Logging>) -> Result<TopicDescriptions> {
        let wanted = self.rules.iter().map(|planned| &planned.rule.topic).chain([&self.source.heartbeat_topic]);
        let (patterns, mut names): (Vec<_>, Vec<_>) = wanted.cloned().partition(|topic| topic.contains('*'));
        if !patterns.is_empty() {
            names.extend(cluster.topic_names()?.into_iter().filter(|name| self.reads(name)));
        }
        names.sort_unstable();
        names.dedup();
        cluster.try_describe(&names)
    }

    pub fn reads(&self, topic: &str) -> bool {
        topic == self.source.heartbeat_topic || self.rules_of(topic).next().is_some()
    }

    pub fn rules_of<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = &'a Arc<PlannedRule>> {
        self.rules.iter().filter(move |planned| planned.reads(topic))
    }

    /// Covers everything that the topic's records could have invalidated.
    pub fn widen_topic(&self, topic: &str, cause: Widening, detail: &str, out: &mut Vec<RuleOutput>) {
        widen(self.rules_of(topic), cause, detail, out);
    }

    pub fn widen_source(&self, cause: Widening, detail: &str, out: &mut Vec<RuleOutput>) {
        widen(&self.rules, cause, detail, out);
    }

    /// Covers the rules that were read differently under the earlier plan, both as they were and as they are.
    pub fn widen_since(&self, earlier: &SourcePlan, out: &mut Vec<RuleOutput>) {
        let changed = self.rules.iter().zip(&earlier.rules).filter(|(now, then)| now.digest != then.digest);
        let detail = "the connector's settings, the topic's or the table have changed";
        widen(changed.flat_map(|(now, then)| [now, then]), Widening::ProfileChanged, detail, out);
    }

    /// The marks for a topic's checkpoints. The heartbeat's topic has those of all rules, since a rule may have no
    /// topic yet, and a change that the log does not show has no record anywhere.
    pub fn marks(&self, topic: &str) -> Marks {
        let is_concerned = |planned: &&Arc<PlannedRule>| topic == self.source.heartbeat_topic || planned.reads(topic);
        let rules: Vec<_> = self.rules.iter().filter(is_concerned).cloned().collect();
        let marks = rules.chunks(rules.len().div_ceil(MAX_MARKS).max(1)).map(|rules| {
            let digest = rules.iter().fold(Sha256::new(), |hash, planned| hash.chain_update(planned.digest)).finalize();
            (digest[..6].iter().map(|byte| format!("{byte:02x}")).collect(), rules.to_vec())
        });
        Marks(marks.collect())
    }

    /// The rules as the coverage lists them. `is_unordered` says that the proof by order has found a second partition,
    /// which the profile may not show.
    pub fn covered_rules(&self, is_unordered: bool) -> Vec<CoveredRule> {
        let rules = self.rules.iter().flat_map(|planned| planned.covered());
        let rules =
            rules.map(|rule| CoveredRule { state: if is_unordered { RuleState::Blind } else { rule.state }, ..rule });
        rules.chain(self.neighbours.iter().cloned()).collect()
    }

    /// The coverage for the sidecars. `None` if the source's watermark does not prove that its changes have arrived.
    pub fn coverage(&self, is_unordered: bool) -> Option<Result<PlannedCoverage, CoverageError>> {
        if self.source.proof == Proof::Heartbeat {
            return None;
        }
        let (mut rules, mut schema) = (self.covered_rules(is_unordered), self.schema.clone());
        for relation in schema.iter_mut().flat_map(|schema| &mut schema.relations).filter(|_| is_unordered) {
            if matches!(relation.tracking, Tracking::Tracked(_)) {
                relation.tracking = Tracking::Unverified;
            }
        }
        Some(match Coverage::new(&rules, schema.as_ref()) {
            Ok(coverage) => Ok(PlannedCoverage { coverage, left_out: None }),
            // The written rules hold without the query cache. Only the rules of tags have a digest.
            Err(why) => {
                rules.retain(|rule| rule.digest.is_none());
                Coverage::new(&rules, None).map(|coverage| PlannedCoverage { coverage, left_out: Some(why) })
            }
        })
    }

    pub fn report(&self) -> RuleReport {
        RuleReport::new(&self.source.name, self.rules.iter().map(|planned| planned.status.clone()).collect())
    }
}

/// Short digests for the checkpoints of a topic, each with the rules that it stands for.
pub struct Marks(Vec<(String, Vec<Arc<PlannedRule>>)>);

impl Marks {
    pub fn texts(&self) -> Vec<String> {
        self.0.iter().map(|(mark, _)| mark.clone()).collect()
    }

    /// The rules that a checkpoint with these marks was not read under.
    pub fn missing_from<'a>(&'a self, marks: &'a [String]) -> impl Iterator<Item = &'a Arc<PlannedRule>> {
        self.0.iter().filter(|(mark, _)| !marks.contains(mark)).flat_map(|(_, rules)| rules)
    }
}
