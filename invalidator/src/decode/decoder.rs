//! Decodes records into changes, picking JSON or Avro for each key and value.

use std::rc::Rc;

use fenceline_config::EventFormat;

use super::{
    Change, DecodeError, Headers, Message, Row, SchemaId, WriterSchema,
    framing::{Framing, Side},
    json,
};

/// Where writer schemas come from.
pub trait Schemas {
    fn get(&mut self, id: SchemaId) -> Result<Rc<WriterSchema>, DecodeError>;
}

/// Decodes the records of one partition, and remembers what their encoding was.
pub struct Decoder {
    format: EventFormat,
    keys: SideReader,
    values: SideReader,
}

impl Decoder {
    pub fn new(format: EventFormat) -> Decoder {
        let reader = |side| SideReader { side, json: json::Reader::default(), framed: None };
        Decoder { format, keys: reader(Side::Key), values: reader(Side::Value) }
    }

    pub fn decode<'a>(&mut self, message: Message<'a>, schemas: &mut dyn Schemas) -> Result<Change<'a>, DecodeError> {
        let key = match self.keys.read(message.key, message.headers, schemas) {
            // Without its key a change knows fewer columns, and widens if a rule needs one of them.
            Err(DecodeError::Undecodable(_)) => None,
            key => key?,
        };
        let value = self.values.read(message.value, message.headers, schemas)?;
        Ok(Change::from_rows(key, value, message.headers, self.format)?)
    }
}

/// Reads the keys or the values of a partition.
struct SideReader {
    side: Side,
    json: json::Reader,
    /// The framing bytes of the last record that had its schema's id in front, and that schema.
    framed: Option<(Vec<u8>, Rc<WriterSchema>)>,
}

impl SideReader {
    fn read<'a>(
        &mut self,
        bytes: Option<&'a [u8]>,
        headers: Headers<'_>,
        schemas: &mut dyn Schemas,
    ) -> Result<Option<Row<'a>>, DecodeError> {
        let Some(bytes) = bytes else { return Ok(None) };
        // A record that starts so is nearly always JSON, and reading headers is slow. But Avro with its id in a header
        // can begin with any byte.
        if bytes.first() == Some(&b'{')
            && let Ok(row) = self.json.read(bytes)
        {
            return Ok(row);
        }
        if let Some((frame, schema)) = &self.framed
            && let (Some(body), WriterSchema::Avro(root)) = (bytes.strip_prefix(frame.as_slice()), &**schema)
            && let Ok(row) = Row::from_avro(root, body)
        {
            return Ok(row);
        }
        let Framing::Registered(id, body) = Framing::of(bytes, headers, self.side)? else {
            return Ok(self.json.read(bytes)?);
        };
        let schema = schemas.get(id)?;
        self.framed = (body.len() < bytes.len()).then(|| (bytes[..bytes.len() - body.len()].to_vec(), schema.clone()));
        Ok(match &*schema {
            WriterSchema::Avro(root) => Row::from_avro(root, body)?,
            WriterSchema::Json => self.json.read(body)?,
        })
    }
}
