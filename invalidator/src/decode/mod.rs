//! From the bytes of a Kafka record to a `Change`, whatever the encoding.
//!
//! `framing` tells JSON from Avro, `json` and `avro` each give a `Row`, and `envelope` finds the
//! change in that: Debezium's envelope, a CloudEvent, or an unwrapped row.

mod avro;
mod avro_schema;
mod cell;
mod envelope;
mod framing;
mod json;
mod json_cells;
mod members;
mod mongo;
mod origin;
mod row;
mod shape;

use std::rc::Rc;

pub use avro_schema::WriterSchema;
pub use cell::Cell;
pub use envelope::{Change, Op};
use fenceline_config::Format;
pub use framing::SchemaId;
use framing::{Framing, Side};
pub use json::text_of;
pub use origin::{Dialect, LogPosition, Origin, TableName};
pub use row::Row;
pub use shape::{Field, same};

/// Looks up a header. Kafka's client parses them only when asked.
pub type Headers<'a> = &'a dyn Fn(&str) -> Option<&'a [u8]>;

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

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// It will never be readable: widen, and go on.
    #[error(transparent)]
    Undecodable(#[from] Undecodable),
    /// Its schema cannot be had just now: hold the partition, and try again.
    #[error("{0}")]
    NotYet(String),
}

/// Where writer schemas come from.
pub trait Schemas {
    fn get(&mut self, id: SchemaId) -> Result<Rc<WriterSchema>, Failure>;
}

/// Decodes the records of one partition, and remembers what their encoding was.
pub struct Decoder {
    format: Format,
    keys: Reader,
    values: Reader,
}

impl Decoder {
    pub fn new(format: Format) -> Decoder {
        let reader = |side| Reader { side, json: json::Reader::default(), framed: None };
        Decoder { format, keys: reader(Side::Key), values: reader(Side::Value) }
    }

    pub fn decode<'a>(&mut self, message: Message<'a>, schemas: &mut dyn Schemas) -> Result<Change<'a>, Failure> {
        let key = match self.keys.read(message.key, message.headers, schemas) {
            // Without its key a change knows fewer columns, and widens if a rule needs one of them.
            Err(Failure::Undecodable(_)) => None,
            key => key?,
        };
        let value = self.values.read(message.value, message.headers, schemas)?;
        Ok(Change::from_rows(key, value, message.headers, self.format)?)
    }
}

struct Reader {
    side: Side,
    json: json::Reader,
    /// The bytes in front of the last record that had its id there, and what they stood for.
    framed: Option<(Vec<u8>, Rc<WriterSchema>)>,
}

impl Reader {
    fn read<'a>(
        &mut self,
        bytes: Option<&'a [u8]>,
        headers: Headers<'_>,
        schemas: &mut dyn Schemas,
    ) -> Result<Option<Row<'a>>, Failure> {
        let Some(bytes) = bytes else { return Ok(None) };
        // Nearly always JSON, and headers are dear to look at. But Avro with its id in a header can begin with any byte.
        if bytes.first() == Some(&b'{')
            && let Ok(row) = self.json.read(bytes)
        {
            return Ok(row);
        }
        if let Some((frame, schema)) = &self.framed
            && let (Some(body), WriterSchema::Avro(root)) = (bytes.strip_prefix(frame.as_slice()), &**schema)
            && let Ok(row) = avro::read(root, body)
        {
            return Ok(row);
        }
        let Framing::Registered(id, body) = Framing::of(bytes, headers, self.side)? else {
            return Ok(self.json.read(bytes)?);
        };
        let schema = schemas.get(id)?;
        self.framed = (body.len() < bytes.len()).then(|| (bytes[..bytes.len() - body.len()].to_vec(), schema.clone()));
        Ok(match &*schema {
            WriterSchema::Avro(root) => avro::read(root, body)?,
            WriterSchema::Json => self.json.read(body)?,
        })
    }
}
