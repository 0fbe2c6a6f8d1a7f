//! Publishing to and tailing the bus, and the Kafka client set-up that every process shares.

mod admin;
mod clients;
mod cluster;
mod describe;
mod logging;
mod oauth;
mod partition;
mod publisher;
mod tail;
mod tokens;

pub use admin::{KafkaAdmin, TopicSettings};
pub use clients::{Client, Clients, check_property};
pub use cluster::{Cluster, require_all};
pub use describe::{Topic, TopicDescriptions, TopicId};
pub use logging::Logging;
pub use partition::Partition;
pub use publisher::{MAX_BATCH_BYTES, Publisher, batch_cost, is_relayed, new_publisher_id, read_record};
pub use tail::{Tail, TailEvent};
