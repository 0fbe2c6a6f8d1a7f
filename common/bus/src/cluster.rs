//! Blocking queries about topics and offsets.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, anyhow};
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
};

use crate::{Partition, Topic, TopicDescriptions, describe::describe};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(2);

/// Queries the brokers through a consumer. Each query waits two seconds at most, and answers for every partition or
/// fails.
pub struct Cluster<'a, C: ConsumerContext>(pub &'a BaseConsumer<C>);

impl<C: ConsumerContext> Cluster<'_, C> {
    /// Describes the topics in `names` that exist.
    pub fn describe(&self, names: &[String]) -> Result<BTreeMap<String, Topic>> {
        require_all(self.try_describe(names)?)
    }

    /// Like `describe`, but a topic that is refused does not fail the others.
    pub fn try_describe(&self, names: &[String]) -> Result<TopicDescriptions> {
        describe(self.0.client(), names, TIMEOUT)
    }

    /// The number of brokers. Naming a topic avoids fetching the metadata of all topics.
    pub fn brokers(&self, any_topic: &str) -> Result<usize> {
        Ok(self.0.fetch_metadata(Some(any_topic), TIMEOUT).context("no broker answered")?.brokers().len())
    }

    /// Every topic that this client may see.
    pub fn topic_names(&self) -> Result<Vec<String>> {
        let metadata = self.0.fetch_metadata(None, TIMEOUT).context("no broker answered")?;
        Ok(metadata.topics().iter().map(|topic| topic.name().to_owned()).collect())
    }

    pub fn describe_one(&self, name: &str) -> Result<Option<Topic>> {
        Ok(self.describe(&[name.to_owned()])?.remove(name))
    }

    pub fn first_offsets(&self, partitions: &[Partition]) -> Result<Vec<i64>> {
        self.offsets_at_edge(partitions, Offset::Beginning)
    }

    /// High watermarks, provided that the consumer reads uncommitted records.
    pub fn end_offsets(&self, partitions: &[Partition]) -> Result<Vec<i64>> {
        self.offsets_at_edge(partitions, Offset::End)
    }

    /// The offset of the first record at or after that time, if there is one.
    pub fn offset_at(&self, partition: &Partition, unix_ms: i64) -> Result<Option<i64>> {
        let partitions = std::slice::from_ref(partition);
        let found = self.0.offsets_for_times(partition_list(partitions, Offset::Offset(unix_ms))?, TIMEOUT)?;
        Ok(read_offsets(&found, partitions)?.remove(0).map(|(offset, _)| offset))
    }

    /// The offsets that the consumer's group has committed, with their metadata.
    pub fn committed(&self, partitions: &[Partition]) -> Result<Vec<Option<(i64, String)>>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let found = self.0.committed_offsets(partition_list(partitions, Offset::Invalid)?, TIMEOUT);
        read_offsets(&found.context("cannot read the group's committed offsets")?, partitions)
    }

    fn offsets_at_edge(&self, partitions: &[Partition], edge: Offset) -> Result<Vec<i64>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let found =
            self.0.offsets_for_times(partition_list(partitions, edge)?, TIMEOUT).context("cannot list offsets")?;
        let offsets = read_offsets(&found, partitions)?.into_iter().zip(partitions);
        offsets.map(|(found, partition)| Ok(found.with_context(|| format!("{partition} gave no offset"))?.0)).collect()
    }
}

/// Fails if any topic could not be described.
pub fn require_all(topics: TopicDescriptions) -> Result<BTreeMap<String, Topic>> {
    let described = topics.into_iter().map(|(name, topic)| {
        let topic = topic.map_err(|code| anyhow!("cannot describe the topic {name}: {code}"))?;
        Ok((name, topic))
    });
    described.collect()
}

fn partition_list(partitions: &[Partition], offset: Offset) -> Result<TopicPartitionList> {
    let mut partition_list = TopicPartitionList::new();
    for partition in partitions {
        partition_list.add_partition_offset(&partition.topic, partition.index, offset)?;
    }
    Ok(partition_list)
}

fn read_offsets(partition_list: &TopicPartitionList, partitions: &[Partition]) -> Result<Vec<Option<(i64, String)>>> {
    let read_one = |partition: &Partition| {
        let element =
            partition_list.find_partition(&partition.topic, partition.index).context("it is not in the answer")?;
        element.error()?;
        anyhow::Ok(match element.offset() {
            Offset::Offset(offset) => Some((offset, element.metadata().to_owned())),
            _ => None,
        })
    };
    partitions
        .iter()
        .map(|partition| read_one(partition).with_context(|| format!("no offset for {partition}")))
        .collect()
}
