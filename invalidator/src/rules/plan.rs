//! Which topics are read, what each is for, and under what profile.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use fenceline_bus::{Cluster, Described, Logging};
use fenceline_config::{Config, Proof, Rule, Source};
use fenceline_schemas::{
    RuleReport, RuleState,
    coverage::{Coverage, CoveredRule, Unusable},
};
use sha2::{Digest, Sha256};

use crate::rules::{
    Planned, Spaces, widen,
    widening::{Outcome, Widening},
};

/// A broker takes 4 KiB of metadata with a committed offset. Past this many, rules share their marks.
const MAX_MARKS: usize = 64;

pub struct SourcePlan {
    pub index: usize,
    pub source: Source,
    /// In the order of the configuration, under any profile.
    pub rules: Vec<Arc<Planned>>,
    /// What the connector may write for a large value that it was not sent.
    pub placeholders: Vec<Vec<u8>>,
    /// By topic, where the profile knows it: for how many ms a record is safe from compaction.
    pub uncompacted_ms: BTreeMap<String, i64>,
    pub spaces: Arc<Spaces>,
    /// The rules of other sources that may print a key of one of these.
    pub neighbours: Arc<[CoveredRule]>,
}

impl SourcePlan {
    /// With no profile.
    pub fn all(config: &Config) -> Vec<Arc<SourcePlan>> {
        let spaces = Spaces::new(config);
        let plans = config.sources.iter().enumerate().map(|(index, source)| {
            let rules = config.rules.iter().filter(|rule| rule.source == index);
            let is_neighbour = |other: &&Rule| {
                let start = other.template.widest_prefix();
                let overlaps =
                    |rule: &Rule| rule.template.widest_prefix().bytes().zip(start.bytes()).all(|(a, b)| a == b);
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
                rules: rules.map(|rule| Arc::new(Planned::trusted(rule.clone(), spaces.clone()))).collect(),
                placeholders: vec![source.placeholder.clone()],
                uncompacted_ms: BTreeMap::new(),
                spaces: spaces.clone(),
            })
        });
        plans.collect()
    }

    /// Those whose topics are read here.
    pub fn own(config: &Config) -> Vec<Arc<SourcePlan>> {
        SourcePlan::all(config).into_iter().filter(|plan| plan.source.relay.is_none()).collect()
    }

    /// Lists afresh the topics that the rules and the heartbeat use. Only a pattern makes it ask for all names.
    pub fn topics(&self, cluster: &Cluster<'_, Logging>) -> Result<Described> {
        let wanted = self.rules.iter().map(|planned| &planned.rule.topic).chain([&self.source.heartbeat_topic]);
        let (patterns, mut names): (Vec<_>, Vec<_>) = wanted.cloned().partition(|topic| topic.contains('*'));
        if !patterns.is_empty() {
            names.extend(cluster.topic_names()?.into_iter().filter(|name| self.reads(name)));
        }
        names.sort_unstable();
        names.dedup();
        cluster.describe_each(&names)
    }

    pub fn reads(&self, topic: &str) -> bool {
        topic == self.source.heartbeat_topic || self.rules_of(topic).next().is_some()
    }

    pub fn rules_of<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = &'a Arc<Planned>> {
        self.rules.iter().filter(move |planned| planned.reads(topic))
    }

    /// Covers everything that the topic's records could have invalidated.
    pub fn widen_topic(&self, topic: &str, cause: Widening, detail: &str, out: &mut Vec<Outcome>) {
        widen(self.rules_of(topic), cause, detail, out);
    }

    pub fn widen_source(&self, cause: Widening, detail: &str, out: &mut Vec<Outcome>) {
        widen(&self.rules, cause, detail, out);
    }

    /// Covers the rules that were read differently under the earlier plan, both as they were and as they are.
    pub fn widen_since(&self, earlier: &SourcePlan, out: &mut Vec<Outcome>) {
        let changed = self.rules.iter().zip(&earlier.rules).filter(|(now, then)| now.digest != then.digest);
        let detail = "the connector's settings, the topic's or the table have changed";
        widen(changed.flat_map(|(now, then)| [now, then]), Widening::ProfileChanged, detail, out);
    }

    /// The heartbeat's topic has those of all rules, since a rule may have no topic yet, and a change that the log
    /// does not show has no record anywhere.
    pub fn marks(&self, topic: &str) -> Marks {
        let is_concerned = |planned: &&Arc<Planned>| topic == self.source.heartbeat_topic || planned.reads(topic);
        let rules: Vec<_> = self.rules.iter().filter(is_concerned).cloned().collect();
        let marks = rules.chunks(rules.len().div_ceil(MAX_MARKS).max(1)).map(|rules| {
            let digest = rules.iter().fold(Sha256::new(), |hash, planned| hash.chain_update(planned.digest)).finalize();
            (digest[..6].iter().map(|byte| format!("{byte:02x}")).collect(), rules.to_vec())
        });
        Marks(marks.collect())
    }

    /// With `is_unordered`, the order proof has found a second partition, which the profile may not show.
    pub fn covered_rules(&self, is_unordered: bool) -> Vec<CoveredRule> {
        let own = self.rules.iter().map(|planned| planned.covered());
        let own =
            own.map(|rule| CoveredRule { state: if is_unordered { RuleState::Blind } else { rule.state }, ..rule });
        own.chain(self.neighbours.iter().cloned()).collect()
    }

    /// Nothing if the source's watermark does not prove that its changes have arrived.
    pub fn coverage(&self, is_unordered: bool) -> Option<Result<Coverage, Unusable>> {
        (self.source.proof != Proof::Heartbeat).then(|| Coverage::new(&self.covered_rules(is_unordered)))
    }

    pub fn report(&self) -> RuleReport {
        RuleReport::new(&self.source.name, self.rules.iter().map(|planned| planned.status.clone()).collect())
    }
}

/// Short digests for the checkpoints of a topic, each with the rules that it stands for.
pub struct Marks(Vec<(String, Vec<Arc<Planned>>)>);

impl Marks {
    pub fn texts(&self) -> Vec<String> {
        self.0.iter().map(|(mark, _)| mark.clone()).collect()
    }

    /// The rules that a checkpoint with these marks was not read under.
    pub fn missing_from<'a>(&'a self, marks: &'a [String]) -> impl Iterator<Item = &'a Arc<Planned>> {
        self.0.iter().filter(|(mark, _)| !marks.contains(mark)).flat_map(|(_, rules)| rules)
    }
}
