//! Topic ids. They are the only sign that a topic was deleted and created again, and the `rdkafka`
//! crate does not expose them, so this module calls librdkafka's `DescribeTopics` itself.
#![expect(unsafe_code)]

use std::{
    collections::BTreeMap,
    ffi::{CStr, CString, c_char},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use fenceline_schemas::BusId;
use rdkafka::{
    ClientContext, bindings as c,
    client::Client,
    error::RDKafkaErrorCode,
    types::{RDKafkaAdminOp, RDKafkaRespErr},
};

use crate::Partition;

/// The two halves of Kafka's topic id, XORed. Brokers before 2.8 give zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TopicId(pub u64);

impl From<TopicId> for BusId {
    fn from(id: TopicId) -> BusId {
        BusId(id.0)
    }
}

/// What a broker reports of a topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Topic {
    pub id: TopicId,
    pub partitions: i32,
    /// The fewest replicas that any partition has.
    pub replicas: usize,
    /// The fewest in-sync replicas that any partition has.
    pub in_sync: usize,
    /// Every partition has a leader. Without one, a query for offsets would only time out.
    pub has_leaders: bool,
}

/// Each topic that exists, or why the broker would not describe it.
pub type TopicDescriptions = BTreeMap<String, Result<Topic, RDKafkaErrorCode>>;

impl Topic {
    pub fn partitions(self, name: &str) -> impl Iterator<Item = Partition> {
        (0..self.partitions).map(move |index| Partition { topic: name.to_owned(), index })
    }
}

/// Calls a librdkafka destructor when dropped.
struct Owned<T>(*mut T, unsafe extern "C" fn(*mut T));

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: each `Owned` is made from a new object and the destructor of its type.
            unsafe { self.1(self.0) }
        }
    }
}

/// Asks a broker, never a cache. A topic that does not exist is left out.
pub(crate) fn describe<C: ClientContext>(
    client: &Client<C>,
    names: &[String],
    timeout: Duration,
) -> Result<TopicDescriptions> {
    let mut topics = BTreeMap::new();
    if names.is_empty() {
        return Ok(topics);
    }
    let broker = live_broker(client, &names[0], timeout)?;
    let names = names.iter().map(|name| CString::new(name.as_str())).collect::<Result<Vec<_>, _>>()?;
    let mut pointers: Vec<*const c_char> = names.iter().map(|name| name.as_ptr()).collect();
    let timeout_ms = timeout.as_millis() as i32;
    let mut scratch: [c_char; 256] = [0; 256];

    // SAFETY: `client` outlives the call. librdkafka copies the names and the options. All that is read
    // from the result belongs to `event`, which lives to the end of the block, and is copied out.
    unsafe {
        let handle = client.native_ptr();
        let queue = Owned(c::rd_kafka_queue_new(handle), c::rd_kafka_queue_destroy);
        let wanted = c::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
        let wanted = Owned(wanted, c::rd_kafka_TopicCollection_destroy);
        let options = c::rd_kafka_AdminOptions_new(handle, RDKafkaAdminOp::RD_KAFKA_ADMIN_OP_ANY);
        let options = Owned(options, c::rd_kafka_AdminOptions_destroy);
        c::rd_kafka_AdminOptions_set_request_timeout(options.0, timeout_ms, scratch.as_mut_ptr(), scratch.len());
        c::rd_kafka_AdminOptions_set_broker(options.0, broker, scratch.as_mut_ptr(), scratch.len());
        c::rd_kafka_DescribeTopics(handle, wanted.0, options.0, queue.0);

        let event = Owned(c::rd_kafka_queue_poll(queue.0, timeout_ms + 1000), c::rd_kafka_event_destroy);
        ensure!(!event.0.is_null(), "no broker answered");
        if c::rd_kafka_event_error(event.0) != RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR {
            bail!("no broker answered: {}", CStr::from_ptr(c::rd_kafka_event_error_string(event.0)).to_string_lossy());
        }
        let mut count = 0;
        let list =
            c::rd_kafka_DescribeTopics_result_topics(c::rd_kafka_event_DescribeTopics_result(event.0), &mut count);
        ensure!(count == names.len(), "the broker described {count} of {} topics", names.len());
        for index in 0..count {
            let topic = *list.add(index);
            let name = CStr::from_ptr(c::rd_kafka_TopicDescription_name(topic)).to_string_lossy().into_owned();
            let error = c::rd_kafka_TopicDescription_error(topic);
            let code = if error.is_null() { RDKafkaErrorCode::NoError } else { c::rd_kafka_error_code(error).into() };
            match code {
                RDKafkaErrorCode::NoError => {}
                RDKafkaErrorCode::UnknownTopicOrPartition => continue,
                code => {
                    topics.insert(name, Err(code));
                    continue;
                }
            }
            let id = c::rd_kafka_TopicDescription_topic_id(topic);
            let id = c::rd_kafka_Uuid_most_significant_bits(id) ^ c::rd_kafka_Uuid_least_significant_bits(id);
            let mut partitions = 0;
            let infos = c::rd_kafka_TopicDescription_partitions(topic, &mut partitions);
            let (mut replicas, mut in_sync, mut has_leaders) = (usize::MAX, usize::MAX, true);
            for info in (0..partitions).map(|index| *infos.add(index)) {
                let (leader, mut count) = (c::rd_kafka_TopicPartitionInfo_leader(info), 0);
                has_leaders &= !leader.is_null() && c::rd_kafka_Node_id(leader) >= 0;
                c::rd_kafka_TopicPartitionInfo_replicas(info, &mut count);
                replicas = replicas.min(count);
                c::rd_kafka_TopicPartitionInfo_isr(info, &mut count);
                in_sync = in_sync.min(count);
            }
            let (id, partitions) = (TopicId(id.cast_unsigned()), partitions as i32);
            topics.insert(name, Ok(Topic { id, partitions, replicas, in_sync, has_leaders }));
        }
    }
    Ok(topics)
}

/// Left to itself librdkafka asks the controller, which may be down, and which its embedded broker lacks.
fn live_broker<C: ClientContext>(client: &Client<C>, topic: &str, timeout: Duration) -> Result<i32> {
    let metadata = client.fetch_metadata(Some(topic), timeout).context("no broker answered")?;
    let ids = || metadata.brokers().iter().map(|broker| broker.id());
    ids().find(|&id| id == metadata.orig_broker_id()).or_else(|| ids().next()).context("the cluster names no broker")
}
