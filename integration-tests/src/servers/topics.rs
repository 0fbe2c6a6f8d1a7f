//! Creates, changes, writes and reads Kafka topics.

use std::time::Duration;

use fenceline_bus::{Client, Clients, Cluster, KafkaAdmin, Logging};
use fenceline_config::Kafka;
use futures_executor::block_on;
use rdkafka::{
    Message,
    admin::{AdminClient, AdminOptions, AlterConfig, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication},
    consumer::{BaseConsumer, Consumer},
    producer::{BaseProducer, BaseRecord, DefaultProducerContext, FutureProducer, FutureRecord, Producer},
};

use crate::wait::{WAIT_LIMIT, eventually};

/// A Kafka client that administers, writes and reads topics.
pub struct Topics {
    pub clients: Clients,
    admin: Client<AdminClient<Logging>>,
    consumer: Client<BaseConsumer<Logging>>,
    producer: Client<FutureProducer<Logging>>,
}

impl Topics {
    pub fn new(brokers: &str) -> Topics {
        let clients = Clients::new(&Kafka {
            brokers: brokers.to_owned(),
            bus: String::new(),
            properties: Vec::new(),
            oauth: None,
        })
        .expect("the settings are valid");
        Topics {
            admin: clients.create(Logging, &[], &[]).expect("a client can be made"),
            consumer: clients
                .create(Logging, &[], &[("isolation.level", "read_uncommitted")])
                .expect("a client can be made"),
            producer: clients
                .create(Logging, &[("linger.ms", "0"), ("topic.metadata.refresh.interval.ms", "500")], &[])
                .expect("a client can be made"),
            clients,
        }
    }

    pub fn cluster(&self) -> Cluster<'_, Logging> {
        Cluster(&self.consumer)
    }

    pub fn create(&self, name: &str, partitions: i32) {
        self.create_as(&NewTopic::new(name, partitions, TopicReplication::Fixed(1)));
    }

    pub fn create_as(&self, topic: &NewTopic<'_>) {
        eventually("the topic is created", || {
            block_on(self.admin.create_topics([topic], &options())).expect("Kafka answers").remove(0)
        });
        self.end_offsets(topic.name);
    }

    /// The controller answers before the brokers know of a change. So this, like the other changes, waits until a
    /// broker shows it.
    pub fn delete(&self, name: &str) {
        let id = || eventually("Kafka answers", || self.cluster().describe_one(name)).map(|topic| topic.id);
        let old = eventually("the topic exists", || id().ok_or(name));
        block_on(self.admin.delete_topics(&[name], &options()))
            .expect("Kafka answers")
            .remove(0)
            .expect("the topic exists");
        // An invalidator or a producer may have made it again.
        eventually("the topic is gone", || (id() != Some(old)).then_some(()).ok_or(name));
    }

    pub fn grow(&self, name: &str, partitions: usize) {
        let grown = block_on(self.admin.create_partitions(&[NewPartitions::new(name, partitions)], &options()));
        grown.expect("Kafka answers").remove(0).expect("the topic has fewer");
        eventually("the topic has grown", || (self.end_offsets(name).len() == partitions).then_some(()).ok_or(name));
    }

    /// Replaces the topic's settings with this one. Keeps `min.insync.replicas`, without which no rule would be
    /// verified.
    pub fn configure(&self, name: &str, key: &str, value: &str) {
        let in_sync = self.setting(name, "min.insync.replicas");
        let settings = AlterConfig::new(ResourceSpecifier::Topic(name)).set("min.insync.replicas", &in_sync);
        let altered = block_on(self.admin.alter_configs(&[settings.set(key, value)], &options()));
        altered.expect("Kafka answers").remove(0).expect("the setting is valid");
        eventually("the topic has the setting", || (self.setting(name, key) == value).then_some(()).ok_or(key));
    }

    pub fn setting(&self, name: &str, key: &str) -> String {
        let admin = KafkaAdmin::new(&self.clients).expect("a client can be made");
        let mut settings = admin.topic_settings(&[name]).expect("Kafka answers").remove(0);
        settings.remove(key).expect("the topic has that setting")
    }

    /// Removes every record, as retention would.
    pub fn expire(&self, name: &str) {
        let mut offsets = rdkafka::TopicPartitionList::new();
        for (index, end) in (0..).zip(self.end_offsets(name)) {
            offsets.add_partition_offset(name, index, rdkafka::Offset::Offset(end)).expect("the offset is valid");
        }
        block_on(self.admin.delete_records(&offsets, &options())).expect("Kafka answers");
    }

    /// Each partition's end offset. Waits until the topic exists.
    pub fn end_offsets(&self, name: &str) -> Vec<i64> {
        eventually("the topic has offsets", || {
            let topic = self.cluster().describe_one(name)?.ok_or_else(|| anyhow::anyhow!("{name} does not exist"))?;
            let partitions: Vec<_> = topic.partitions(name).collect();
            self.cluster().end_offsets(&partitions)
        })
    }

    /// Writes `(key, value)` records, and waits until Kafka has them all.
    pub fn produce_all<K: AsRef<[u8]>, V: AsRef<[u8]>>(&self, topic: &str, records: impl Iterator<Item = (K, V)>) {
        let producer: Client<BaseProducer> = self
            .clients
            .create(DefaultProducerContext, &[("linger.ms", "20"), ("enable.idempotence", "true")], &[])
            .expect("a client can be made");
        for (key, value) in records {
            while producer.send(BaseRecord::to(topic).key(key.as_ref()).payload(value.as_ref())).is_err() {
                producer.poll(Duration::from_millis(10));
            }
        }
        producer.flush(WAIT_LIMIT).expect("Kafka takes the records");
    }

    /// Writes each list of records to the first partition, in a transaction of its own.
    pub fn produce_in_transactions(&self, topic: &str, transactions: impl Iterator<Item = Vec<(String, Vec<u8>)>>) {
        let producer: Client<BaseProducer> = self
            .clients
            .create(DefaultProducerContext, &[("transactional.id", topic)], &[])
            .expect("a client can be made");
        producer.init_transactions(WAIT_LIMIT).expect("Kafka has a coordinator");
        for records in transactions {
            producer.begin_transaction().expect("none is open");
            for (key, value) in &records {
                producer.send(BaseRecord::to(topic).partition(0).key(key).payload(value)).expect("the queue has room");
            }
            producer.commit_transaction(WAIT_LIMIT).expect("Kafka takes the records");
        }
    }

    /// The offsets of the records that the first partition still has.
    pub fn record_offsets(&self, name: &str) -> Vec<i64> {
        self.read(name, |record| record.offset())
    }

    /// The values of the records in the first partition.
    pub fn values(&self, name: &str) -> Vec<Vec<u8>> {
        self.read(name, |record| record.payload().unwrap_or_default().to_vec())
    }

    fn read<T>(&self, name: &str, part: impl Fn(rdkafka::message::BorrowedMessage<'_>) -> T) -> Vec<T> {
        let settings = [("group.id", "reader"), ("enable.partition.eof", "true"), ("enable.auto.commit", "false")];
        let consumer: Client<BaseConsumer<Logging>> =
            self.clients.create(Logging, &[], &settings).expect("a client can be made");
        let mut assignment = rdkafka::TopicPartitionList::new();
        assignment.add_partition_offset(name, 0, rdkafka::Offset::Beginning).expect("the offset is valid");
        consumer.assign(&assignment).expect("the partition is valid");
        std::iter::from_fn(|| consumer.poll(WAIT_LIMIT)?.ok().map(&part)).collect()
    }

    pub fn produce(&self, topic: &str, partition: i32, key: &str, value: &[u8]) {
        eventually("the record is written", || {
            let delivery =
                self.producer.send_result(FutureRecord::to(topic).partition(partition).key(key).payload(value));
            block_on(delivery.map_err(|(error, _)| error)?).expect("the producer lives").map_err(|(error, _)| error)
        });
    }
}

fn options() -> AdminOptions {
    AdminOptions::new().operation_timeout(Some(Duration::from_secs(20)))
}
