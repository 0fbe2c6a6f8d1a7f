//! Kafka Connect's stored offset for one connector, from its REST API or from its offsets topic.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, bail};
use fenceline_bus::{Client, Clients, Cluster, Logging};
use fenceline_config::{Freshness, Proof, Source};
use fenceline_service::close_within;
use rdkafka::{
    Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::KafkaError,
};
use serde_json::Value;

use super::proof::StoredOffset;
use crate::{
    decode::LogPosition,
    http::{Http, TIMEOUT},
};

/// Reads the stored offset in the way that the source's `proof` names.
pub struct StoredOffsets {
    connector: String,
    topic_prefix: String,
    clients: Clients,
    proof: Proof,
    rest: Option<Http>,
    follower: Option<Follower>,
}

impl StoredOffsets {
    pub fn new(source: &Source, clients: &Clients, freshness: &Freshness) -> Result<StoredOffsets> {
        // A worker may replay its whole offsets topic for each request. An answer is of use for as long as a watermark
        // is.
        let rest = match &source.proof {
            Proof::Rest(endpoint) => Some(Http::new(endpoint, (freshness.max_lag / 2).max(TIMEOUT))?),
            _ => None,
        };
        Ok(StoredOffsets {
            connector: source.connector.clone(),
            topic_prefix: source.topic_prefix.clone(),
            clients: clients.clone(),
            proof: source.proof.clone(),
            rest,
            follower: None,
        })
    }

    /// `None` until the connector has stored an offset from streaming.
    pub fn read(&mut self) -> Result<Option<StoredOffset>> {
        let entries: Vec<_> = match (&self.rest, &self.proof) {
            (_, Proof::OffsetsTopic(name)) => return self.read_topic(&name.clone()),
            (None, _) => return Ok(Some(StoredOffset::Assumed)),
            (Some(http), _) => {
                let body = http.json(&["connectors", &self.connector, "offsets"])?;
                let body = body.with_context(|| {
                    format!(
                        "{} has no offsets for {:?}; check `connector`, and before Connect 3.5 use `offsets_topic`",
                        http.url, self.connector
                    )
                })?;
                let entries = body["offsets"].as_array().context("Connect's answer has no `offsets`")?;
                entries.iter().map(|entry| (entry["partition"].clone(), entry["offset"].clone())).collect()
            }
        };
        Ok(position(&entries, &self.topic_prefix)?.map(StoredOffset::At))
    }

    /// Whether `read` uses Connect's REST API.
    pub fn asks_connect(&self) -> bool {
        self.rest.is_some()
    }

    /// Reads an offsets topic: from its start at the first call, and afterwards only what was added.
    pub fn read_topic(&mut self, name: &str) -> Result<Option<StoredOffset>> {
        let mut follower = match self.follower.take() {
            Some(follower) if follower.topic == name => follower,
            other => {
                other.into_iter().for_each(Follower::close);
                Follower::start(&self.clients, name)?
            }
        };
        if let Err(error) = follower.catch_up(&self.connector) {
            follower.close();
            return Err(error.context(format!("cannot read the topic {name}")));
        }
        Ok(position(&self.follower.insert(follower).entries(), &self.topic_prefix)?.map(StoredOffset::At))
    }
}

/// The position of the entry for `topic_prefix`. Another connector's offset would prove nothing, and could well be
/// further on.
fn position(entries: &[(Value, Value)], topic_prefix: &str) -> Result<Option<LogPosition>> {
    let is_ours = |partition: &Value| partition["server"] == topic_prefix || partition["server_id"] == topic_prefix;
    let ours: Vec<_> = entries.iter().filter(|(partition, _)| is_ours(partition)).collect();
    match ours.as_slice() {
        [] if entries.is_empty() => Ok(None),
        [] => bail!("the connector has no offset for {topic_prefix:?}; `topic_prefix` must equal its topic.prefix"),
        [(_, offset)] => Ok(LogPosition::of_stored_offset(offset)),
        _ => bail!(
            "the connector reads several logs, and one heartbeat cannot prove them all; run a connector for each database"
        ),
    }
}

/// Reads the whole offsets topic, and keeps one connector's latest entries.
struct Follower {
    topic: String,
    consumer: Client<BaseConsumer<Logging>>,
    /// The partitions whose end has not been reached. Until then no entry counts, since an old one may be of another
    /// log.
    unread: Vec<i32>,
    /// Each source partition with its offset, by the partition's JSON text.
    entries: BTreeMap<String, (Value, Value)>,
}

impl Follower {
    fn start(clients: &Clients, name: &str) -> Result<Follower> {
        let fixed = [
            ("group.id", &*format!("{}.offsets", clients.bus())),
            ("enable.auto.commit", "false"),
            ("auto.offset.reset", "error"),
            ("enable.partition.eof", "true"),
            // With exactly-once Connect, an offset counts only once its transaction has been committed.
            ("isolation.level", "read_committed"),
        ];
        let consumer: Client<BaseConsumer<Logging>> = clients.create(
            Logging,
            &[("queued.max.messages.kbytes", "4096"), ("fetch.queue.backoff.ms", "10")],
            &fixed,
        )?;
        let topic = Cluster(&consumer).describe_one(name)?;
        let topic = topic.with_context(|| {
            format!("the topic {name} does not exist; `offsets_topic` must be the worker's offset.storage.topic")
        })?;
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_range(name, 0, topic.partitions - 1);
        assignment.set_all_offsets(Offset::Beginning)?;
        consumer.assign(&assignment)?;
        Ok(Follower {
            topic: name.to_owned(),
            consumer,
            unread: (0..topic.partitions).collect(),
            entries: BTreeMap::new(),
        })
    }

    fn catch_up(&mut self, connector: &str) -> Result<()> {
        let timeout = |unread: &[i32]| if unread.is_empty() { Duration::ZERO } else { Duration::from_secs(1) };
        while let Some(polled) = self.consumer.poll(timeout(&self.unread)) {
            match polled {
                Ok(record) => {
                    let key = parse(record.key());
                    match parse(record.payload()) {
                        _ if key[0] != connector => None,
                        Value::Null => self.entries.remove(&key[1].to_string()),
                        offset => self.entries.insert(key[1].to_string(), (key[1].clone(), offset)),
                    };
                }
                Err(KafkaError::PartitionEOF(partition)) => self.unread.retain(|&unread| unread != partition),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn close(self) {
        close_within(Duration::from_secs(1), || drop(self));
    }

    fn entries(&self) -> Vec<(Value, Value)> {
        self.entries.values().filter(|_| self.unread.is_empty()).cloned().collect()
    }
}

/// Parses a key or a value. Old workers wrap each in a schema envelope.
fn parse(bytes: Option<&[u8]>) -> Value {
    let mut value: Value = bytes.and_then(|bytes| serde_json::from_slice(bytes).ok()).unwrap_or_default();
    if value.get("schema").is_some() { value["payload"].take() } else { value }
}

#[cfg(test)]
mod tests {
    use base64::{Engine, engine::general_purpose::STANDARD};
    use serde_json::json;

    use super::*;

    fn of(offset: Value) -> Option<LogPosition> {
        position(&[(json!({"server": "vcs"}), offset)], "vcs").unwrap()
    }

    #[test]
    fn stored_position_is_in_commit_order_for_each_database() {
        assert_eq!(
            of(json!({"lsn_proc": 26973560, "lsn_commit": 26973504, "lsn": 26973560})),
            Some(LogPosition(0, 26973504))
        );
        assert!(
            of(json!({"file": "mysql-bin.1000000", "pos": 4})) > of(json!({"file": "mysql-bin.999999", "pos": 900}))
        );
        assert_eq!(of(json!({"commit_lsn": "00000027:00000758:0005"})), Some(LogPosition(0x27, 0x758_0005)));
        assert_eq!(of(json!({"sec": 1739321992, "ord": 28})), Some(LogPosition(1739321992, 28)));
    }

    #[test]
    fn idle_mongodb_connector_is_placed_by_its_resume_token() {
        let data = "826AB288CF000000022B042C0100296E5A1004";
        let document = [&[55, 0, 0, 0, 2][..], b"_data\0", &[39, 0, 0, 0], data.as_bytes(), &[0, 0]].concat();
        for token in [data.to_owned(), STANDARD.encode(document)] {
            assert_eq!(of(json!({"sec": -1, "ord": -1, "resume_token": token})), Some(LogPosition(1_790_085_327, 1)));
        }
        assert_eq!(of(json!({"sec": -1, "ord": -1, "resume_token": "bm90IGEgdG9rZW4="})), None);
    }

    #[test]
    fn offset_of_a_running_snapshot_or_of_another_server_proves_nothing() {
        assert_eq!(of(json!({"lsn": 26973560})), None);
        assert_eq!(of(json!({"file": "b.000003", "pos": 157, "snapshot": true})), None);
        assert_eq!(
            of(json!({"file": "b.000003", "pos": 157, "snapshot": "INITIAL", "snapshot_completed": false})),
            None
        );
        let entry = |partition| (partition, json!({"lsn_commit": 1}));
        assert!(position(&[entry(json!({"server": "other"}))], "vcs").is_err());
        assert!(
            position(&["a", "b"].map(|database| entry(json!({"server": "vcs", "database": database}))), "vcs").is_err()
        );
        assert_eq!(position(&[], "vcs").unwrap(), None);
    }
}
