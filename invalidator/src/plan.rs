//! Which topics are read, and what each is for.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use fenceline_bus::{Cluster, Logging, Topic};
use fenceline_schemas::config::{Config, Rule, Source};
use wildmatch::WildMatch;

use crate::widening::{Outcome, Widening, widen};

pub struct SourcePlan {
    pub index: usize,
    pub source: Source,
    /// Each with the pattern of its topics.
    rules: Vec<(WildMatch, Arc<Rule>)>,
}

impl SourcePlan {
    pub fn all(config: &Config) -> Vec<Arc<SourcePlan>> {
        let plans = config.sources.iter().enumerate().map(|(index, source)| {
            let rules = config.rules.iter().filter(|rule| rule.source == index);
            let rules = rules.map(|rule| (WildMatch::new(&rule.topic), Arc::new(rule.clone()))).collect();
            Arc::new(SourcePlan { index, source: source.clone(), rules })
        });
        plans.collect()
    }

    /// Those whose topics are read here.
    pub fn own(config: &Config) -> Vec<Arc<SourcePlan>> {
        SourcePlan::all(config).into_iter().filter(|plan| plan.source.relay.is_none()).collect()
    }

    /// Lists afresh the topics that the rules and the heartbeat use. Only a pattern makes it ask for all names.
    pub fn topics(&self, cluster: &Cluster<'_, Logging>) -> Result<BTreeMap<String, Topic>> {
        let wanted = self.rules().map(|rule| &rule.topic).chain([&self.source.heartbeat_topic]).cloned();
        let (patterns, mut names): (Vec<_>, Vec<_>) = wanted.partition(|topic| topic.contains('*'));
        if !patterns.is_empty() {
            names.extend(cluster.topic_names()?.into_iter().filter(|name| self.reads(name)));
        }
        names.sort_unstable();
        names.dedup();
        cluster.describe(&names)
    }

    pub fn reads(&self, topic: &str) -> bool {
        topic == self.source.heartbeat_topic || self.rules_of(topic).next().is_some()
    }

    pub fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.rules.iter().map(|(_, rule)| rule)
    }

    pub fn rules_of<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = &'a Arc<Rule>> {
        self.rules.iter().filter(move |(pattern, _)| pattern.matches(topic)).map(|(_, rule)| rule)
    }

    /// Covers everything that the topic's records could have invalidated.
    pub fn widen_topic(&self, topic: &str, cause: Widening, detail: &str, out: &mut Vec<Outcome>) {
        widen(self.rules_of(topic).map(|rule| rule.template.widest_prefix()), cause, detail, out);
    }

    pub fn widen_source(&self, cause: Widening, detail: &str, out: &mut Vec<Outcome>) {
        widen(self.rules().map(|rule| rule.template.widest_prefix()), cause, detail, out);
    }
}
