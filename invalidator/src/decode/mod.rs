//! From the bytes of a Kafka record to a `Change`, whatever the encoding.

mod envelope;
mod json;
mod origin;
mod row;
mod shape;

pub use envelope::{Change, Op};
pub use origin::{LogPosition, Origin};
pub use row::{Cell, Row};
pub use shape::Field;

/// Looks up a header. Kafka's client parses them only when asked.
pub type Headers<'a> = &'a dyn Fn(&str) -> Option<Vec<u8>>;

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: Headers<'a>,
}

/// Says why, without quoting the record, which may hold private data.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Undecodable(pub String);

impl From<&str> for Undecodable {
    fn from(why: &str) -> Undecodable {
        Undecodable(why.to_owned())
    }
}

/// Decodes the records of one partition, and remembers their schemas.
#[derive(Default)]
pub struct Decoder {
    keys: json::Reader,
    values: json::Reader,
}

impl Decoder {
    pub fn decode<'a>(&mut self, message: Message<'a>) -> Result<Change<'a>, Undecodable> {
        // Without its key a change knows fewer columns, and widens if a rule needs one of them.
        let key = message.key.and_then(|bytes| self.keys.read(bytes).ok().flatten());
        let value = message.value.map(|bytes| self.values.read(bytes)).transpose()?.flatten();
        Change::from_rows(key, value)
    }
}
