//! Topics' settings, creating the bus, and deleting topics.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use futures_executor::block_on;
use rdkafka::{
    admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication},
    error::RDKafkaErrorCode::{self, InvalidConfig, InvalidRequest, PolicyViolation},
};

use crate::{Client, Clients, Logging, cluster::TIMEOUT};

/// A topic's settings, with the broker's defaults filled in. Empty if the broker would not give them.
pub type TopicSettings = BTreeMap<String, String>;

/// A Kafka admin client with blocking calls.
pub struct KafkaAdmin(Client<AdminClient<Logging>>);

impl KafkaAdmin {
    pub fn new(clients: &Clients) -> Result<KafkaAdmin> {
        clients.create(Logging, &[], &[]).map(KafkaAdmin)
    }

    /// In the order of `names`.
    pub fn topic_settings(&self, names: &[&str]) -> Result<Vec<TopicSettings>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        let topics: Vec<_> = names.iter().map(|name| ResourceSpecifier::Topic(name)).collect();
        let described = block_on(self.0.describe_configs(&topics, &options()))?;
        ensure!(described.len() == names.len(), "the broker described {} of {} topics", described.len(), names.len());
        let settings = described.into_iter().map(|topic| {
            let entries = topic.map(|topic| topic.entries).unwrap_or_default();
            entries.into_iter().filter_map(|entry| Some((entry.name, entry.value?))).collect()
        });
        Ok(settings.collect())
    }

    /// Topics that do not exist are skipped.
    pub fn delete_topics(&self, names: &[String]) -> Result<()> {
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let refused = block_on(self.0.delete_topics(&names, &options()))?.into_iter().filter_map(Result::err);
        let refused = refused.filter(|(_, code)| *code != RDKafkaErrorCode::UnknownTopicOrPartition);
        let refused: Vec<_> = refused.map(|(name, code)| format!("{name}: {code}")).collect();
        ensure!(refused.is_empty(), "cannot delete {}; use kafka-topics.sh --delete", refused.join(", "));
        Ok(())
    }

    /// Creates the bus topic, unless it exists.
    pub fn create_bus(&self, name: &str, brokers: usize) -> Result<()> {
        let settings = [("message.timestamp.type", "LogAppendTime"), ("retention.ms", "3600000")];
        self.create_ordered(name, brokers, &settings, &[("segment.ms", "600000")])
    }

    /// Creates a topic of one partition, unless it exists. With three brokers or more, two of three replicas must have
    /// each record.
    ///
    /// A managed Kafka may forbid the durability settings or the `optional` ones. The topic is then created without
    /// them.
    pub fn create_ordered(
        &self,
        name: &str,
        brokers: usize,
        required: &[(&str, &str)],
        optional: &[(&str, &str)],
    ) -> Result<()> {
        let durable = [("unclean.leader.election.enable", "false"), ("min.insync.replicas", "2")];
        let (replicas, durable) = if brokers >= 3 { (3, &durable[..]) } else { (-1, &durable[..1]) };
        let create = |more: &[&[(&str, &str)]]| {
            let topic = NewTopic::new(name, 1, TopicReplication::Fixed(replicas)).set("cleanup.policy", "delete");
            let topic = required
                .iter()
                .chain(more.iter().copied().flatten())
                .fold(topic, |topic, (key, value)| topic.set(key, value));
            let refusal = block_on(self.0.create_topics([&topic], &options()))?.pop().and_then(Result::err);
            anyhow::Ok(refusal.map(|(_, code)| code).filter(|code| *code != RDKafkaErrorCode::TopicAlreadyExists))
        };
        let mut refusal = None;
        for more in [&[durable, optional][..], &[durable], &[&durable[1..]], &[]] {
            refusal = create(more)?;
            if !matches!(refusal, Some(InvalidConfig | InvalidRequest | PolicyViolation)) {
                break;
            }
        }
        refusal.map_or(Ok(()), |code| {
            bail!("cannot create the topic {name}: {code}; allow that, or create it with one partition")
        })
    }
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(TIMEOUT * 3))
}
