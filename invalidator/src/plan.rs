//! Which topics are read, and what each is for.

use std::sync::Arc;

use fenceline_schemas::config::{Config, Rule, Source};

use crate::widening::{Outcome, Widening, widen};

pub struct SourcePlan {
    pub index: usize,
    pub source: Source,
    pub heartbeat_topic: String,
    /// Each with its topic.
    rules: Vec<(String, Arc<Rule>)>,
}

impl SourcePlan {
    pub fn all(config: &Config) -> Vec<Arc<SourcePlan>> {
        let plans = config.sources.iter().enumerate().map(|(index, source)| {
            let rules = config.rules.iter().filter(|rule| rule.source == index);
            Arc::new(SourcePlan {
                index,
                source: source.clone(),
                heartbeat_topic: source.topic_of(&source.heartbeat_table),
                rules: rules.map(|rule| (source.topic_of(&rule.table), Arc::new(rule.clone()))).collect(),
            })
        });
        plans.collect()
    }

    pub fn topics(&self) -> Vec<String> {
        let mut topics: Vec<_> =
            self.rules.iter().map(|(topic, _)| topic).chain([&self.heartbeat_topic]).cloned().collect();
        topics.sort_unstable();
        topics.dedup();
        topics
    }

    pub fn reads(&self, topic: &str) -> bool {
        topic == self.heartbeat_topic || self.rules_of(topic).next().is_some()
    }

    pub fn rules_of<'a>(&'a self, topic: &'a str) -> impl Iterator<Item = &'a Arc<Rule>> {
        self.rules.iter().filter(move |(own, _)| own == topic).map(|(_, rule)| rule)
    }

    /// Covers everything that the topic's records could have invalidated.
    pub fn widen_topic(&self, topic: &str, cause: Widening, detail: &str, out: &mut Vec<Outcome>) {
        widen(self.rules_of(topic).map(|rule| rule.template.widest_prefix()), cause, detail, out);
    }

    pub fn widen_source(&self, cause: Widening, detail: &str, out: &mut Vec<Outcome>) {
        widen(self.rules.iter().map(|(_, rule)| rule.template.widest_prefix()), cause, detail, out);
    }
}
