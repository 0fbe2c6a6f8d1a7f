//! Where a record names its schema.

use fenceline_config::SchemaIdKind;

use super::{Headers, Undecodable};

/// A schema's id in a registry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SchemaId {
    pub number: u64,
    /// Known only if the id came in a header.
    pub kind: Option<SchemaIdKind>,
}

/// The key or the value of a record.
#[derive(Clone, Copy)]
pub enum Side {
    Key,
    Value,
}

/// How a key or a value is encoded.
#[derive(Debug, PartialEq, Eq)]
pub enum Framing<'a> {
    Json,
    Registered(SchemaId, &'a [u8]),
}

impl<'a> Framing<'a> {
    pub fn of(bytes: &'a [u8], headers: Headers<'_>, side: Side) -> Result<Framing<'a>, Undecodable> {
        let [global, content, confluent] = match side {
            Side::Key => ["apicurio.key.globalId", "apicurio.key.contentId", "__key_schema_id"],
            Side::Value => ["apicurio.value.globalId", "apicurio.value.contentId", "__value_schema_id"],
        };
        // Headers go first: a bare Avro body often begins with a zero byte, just like the framing.
        for (name, kind) in [(global, SchemaIdKind::Global), (content, SchemaIdKind::Content)] {
            if let Some(id) = headers(name) {
                let number =
                    number(id).ok_or_else(|| Undecodable(format!("the header {name} is not a 4- or 8-byte id")))?;
                return Ok(Framing::Registered(SchemaId { number, kind: Some(kind) }, bytes));
            }
        }
        if headers(confluent).is_some() {
            return Err(
                "the schema is named by Confluent's GUID header, which is not read; put the id in front of the record"
                    .into(),
            );
        }
        let registered =
            |id: &[u8], body| Ok(Framing::Registered(SchemaId { number: number(id).unwrap_or(0), kind: None }, body));
        match bytes {
            // Registries count from 1, so four zero bytes can only be the top half of a long id.
            [0, 0, 0, 0, 0, _, _, _, _, body @ ..] => registered(&bytes[1..9], body),
            [0, _, _, _, _, body @ ..] => registered(&bytes[1..5], body),
            // Its version, its compression and a UUID.
            [3, 0 | 5, rest @ ..] if rest.len() >= 16 => {
                Err("the record has AWS Glue's framing, which is not read; use JSON, or Avro with a Confluent or Apicurio registry".into())
            }
            _ if matches!(bytes.trim_ascii_start().first(), Some(b'{' | b'n')) => Ok(Framing::Json),
            _ => Err("the record is neither JSON nor Avro with a schema id; Protobuf and bare Avro are not read".into()),
        }
    }
}

fn number(bytes: &[u8]) -> Option<u64> {
    matches!(bytes.len(), 4 | 8).then(|| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}
