//! The partitions, replicas and settings of a source's topics.

use std::sync::Arc;

use anyhow::Result;
use fenceline_bus::{Client, Clients, Cluster, KafkaAdmin, Logging, Topic, TopicSettings};
use rdkafka::consumer::BaseConsumer;

use super::reading::{Probe, ProbeInput, Reading};
use crate::{
    AccessError,
    profile::{TopicFacts, Topics},
    rules::plan::SourcePlan,
};

/// Reads the source's topics and the bus.
pub struct TopicsProbe {
    plan: Arc<SourcePlan>,
    consumer: Client<BaseConsumer<Logging>>,
    admin: KafkaAdmin,
    bus: String,
}

/// Describes one topic. `None` if it does not exist.
pub fn read_facts(cluster: &Cluster<'_, Logging>, admin: &KafkaAdmin, name: &str) -> Result<Option<TopicFacts>> {
    let Some(topic) = cluster.describe_one(name)? else { return Ok(None) };
    Ok(Some(facts_of(topic, admin.topic_settings(&[name])?.remove(0))))
}

/// Keeps only the settings that the profile judges.
pub fn facts_of(topic: Topic, mut settings: TopicSettings) -> TopicFacts {
    settings.retain(|name, _| TopicFacts::SETTINGS.contains(&name.as_str()));
    TopicFacts { partitions: topic.partitions, replicas: topic.replicas, settings }
}

impl TopicsProbe {
    pub fn new(plan: Arc<SourcePlan>, clients: &Clients) -> Result<TopicsProbe> {
        let (consumer, admin) = (clients.create(Logging, &[], &[])?, KafkaAdmin::new(clients)?);
        Ok(TopicsProbe { plan, consumer, admin, bus: clients.bus().to_owned() })
    }

    fn read_topics(&self, expected: &[String]) -> Result<Topics> {
        // The consumer has no partitions. Polling it serves its log and error events.
        while self.consumer.poll(std::time::Duration::ZERO).is_some() {}
        let cluster = Cluster(&self.consumer);
        let mut described = self.plan.topics(&cluster)?;
        // A list of all topics leaves out those that we may not see, so a pattern would miss them in silence.
        let is_unlisted = |name: &&String| {
            !described.contains_key(*name) && self.plan.rules_of(name).any(|planned| planned.rule.topic != **name)
        };
        let mut unlisted: Vec<_> = expected.iter().filter(is_unlisted).cloned().collect();
        unlisted.sort_unstable();
        unlisted.dedup();
        described.append(&mut cluster.try_describe(&unlisted)?);

        let names: Vec<_> = described.keys().map(String::as_str).collect();
        let settings = self.admin.topic_settings(&names)?;
        let topics = described.iter().zip(settings).map(|((name, topic), settings)| {
            (name.clone(), topic.map(|topic| facts_of(topic, settings)).unwrap_or_default())
        });
        Ok(Topics {
            brokers: cluster.brokers(&self.plan.source.heartbeat_topic)?,
            topics: topics.collect(),
            bus: read_facts(&cluster, &self.admin, &self.bus)?.map(|facts| (self.bus.clone(), facts)),
        })
    }
}

impl Probe for TopicsProbe {
    type Found = Topics;

    fn read(&mut self, input: &ProbeInput) -> Result<Reading<Topics>, AccessError> {
        let topics = self.read_topics(&input.expected_topics).map_err(|error| {
            AccessError::transient(
                format!("the topics' settings cannot be read: {error:#}"),
                "check the brokers, and allow DescribeConfigs on the topics",
            )
        })?;
        Ok(Reading { found: Arc::new(topics), covers_ms: input.heartbeat_ms })
    }
}
