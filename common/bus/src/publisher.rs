//! Writes bus records as Kafka messages, and reads them back with their headers.

use anyhow::{Context, Result, anyhow};
use fenceline_schemas::{Invalidation, Position, PublisherId, Record, RuleReport, UnreadableRecord};
use fenceline_service::unix_ms;
use rdkafka::{
    Message,
    message::{Header, Headers, OwnedHeaders},
    producer::{FutureProducer, FutureRecord},
};

use crate::{Client, Clients, Logging};

/// A batch is closed once its `batch_cost` passes this, well under Kafka's default limit of 1 MiB.
pub const MAX_BATCH_BYTES: usize = 256 << 10;

/// A Kafka header with no value, on records that came from another bus.
const RELAYED: &str = "fenceline.relayed";

/// A Kafka header with `Record::rules`.
const RULES: &str = "fenceline.rules";

/// A Kafka header with the reports' provenance, `Record::pieces` and `Record::relay_gaps`.
const COVERAGE: &str = "fenceline.coverage";

/// Decodes a message's payload and headers.
pub fn read_record(message: &impl Message) -> Result<Record, UnreadableRecord> {
    let header = |key| message.headers()?.iter().find(|header| header.key == key)?.value;
    let mut record = Record::decode(message.payload().unwrap_or_default())?;
    record.rules = header(RULES).map(RuleReport::decode_all).unwrap_or_default();
    header(COVERAGE).into_iter().for_each(|bytes| record.read_coverage_header(bytes));
    Ok(record)
}

/// Whether the message was copied from another bus.
pub fn is_relayed(message: &impl Message) -> bool {
    message.headers().is_some_and(|headers| headers.iter().any(|header| header.key == RELAYED))
}

/// An upper bound on the bytes that an invalidation adds to a record.
pub fn batch_cost(invalidation: &Invalidation) -> usize {
    invalidation.target().len() + 16
}

pub fn new_publisher_id() -> Result<PublisherId> {
    getrandom::u64()
        .map(PublisherId)
        .map_err(|error| anyhow!("the system gives no random numbers: {error}; mount /dev"))
}

/// Writes records to the bus, one at a time.
///
/// The producer is not idempotent: a repeated invalidation is harmless, and an idempotent producer
/// fails for good when its topic is created anew.
pub struct Publisher {
    producer: Client<FutureProducer<Logging>>,
    topic: String,
    id: PublisherId,
}

impl Publisher {
    pub fn new(clients: &Clients, id: PublisherId) -> Result<Publisher> {
        let defaults = [
            ("compression.type", "lz4"),
            ("linger.ms", "0"),
            ("message.timeout.ms", "3000"),
            ("request.timeout.ms", "2500"),
            ("topic.metadata.propagation.max.ms", "2000"),
        ];
        let producer = clients.create(Logging, &defaults, &[("acks", "all"), ("enable.idempotence", "false")])?;
        Ok(Publisher { producer, topic: clients.bus().to_owned(), id })
    }

    /// Sets the record's publisher and time, and returns once every in-sync replica has it. After an error the record
    /// may still arrive.
    pub fn publish(&self, record: &mut Record, relayed: bool) -> Result<Position> {
        record.publisher = self.id;
        record.published_ms = unix_ms();
        let payload = record.encode();
        let mut message = FutureRecord::<(), _>::to(&self.topic).partition(0).payload(&payload);
        let rules = (!record.rules.is_empty()).then(|| (RULES, RuleReport::encode_all(&record.rules)));
        let coverage = record.coverage_header().map(|header| (COVERAGE, header));
        for (key, value) in relayed.then(|| (RELAYED, Vec::new())).into_iter().chain(rules).chain(coverage) {
            let headers = message.headers.take().unwrap_or_else(OwnedHeaders::new);
            message.headers = Some(headers.insert(Header { key, value: Some(&value) }));
        }
        let delivery = self.producer.send_result(message).map_err(|(error, _)| error)?;
        let delivery =
            futures_executor::block_on(delivery).context("the producer has closed")?.map_err(|(error, _)| error)?;
        Ok(Position { bus: record.bus, offset: u64::try_from(delivery.offset + 1)? })
    }
}
