//! A Kafka record, as the decoder sees it.

use rdkafka::message::Headers as _;

/// Looks up a header. Kafka's client parses them only when asked.
pub type Headers<'a> = &'a dyn Fn(&str) -> Option<&'a [u8]>;

/// The parts of a Kafka record that a change is decoded from.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: Headers<'a>,
}

/// The value of a record's last header with this name.
pub fn last_header<'r>(record: &'r impl rdkafka::Message, name: &str) -> Option<&'r [u8]> {
    record.headers()?.iter().filter(|header| header.key == name).last()?.value
}
