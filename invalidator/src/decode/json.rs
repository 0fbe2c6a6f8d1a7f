//! Kafka Connect's JSON, with and without schemas.

use std::{borrow::Cow, fmt, rc::Rc};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use super::{Cell, Row, Undecodable, shape::Shape};

type Cells<'a> = Vec<(Cow<'a, str>, Cell<'a>)>;

/// A schema is most of a record and seldom changes, so the last one is recognised by its bytes.
#[derive(Default)]
pub struct Reader {
    /// The record's text up to its payload, and what that says.
    known: Option<(Vec<u8>, Option<Rc<Shape>>)>,
}

impl Reader {
    /// Nothing for JSON's `null`.
    pub fn read<'a>(&mut self, bytes: &'a [u8]) -> Result<Option<Row<'a>>, Undecodable> {
        if let Some((head, shape)) = &self.known
            && let Some(payload) = bytes.strip_prefix(head.as_slice()).and_then(|rest| rest.strip_suffix(b"}"))
            && let Ok(cells) = utf8(payload).and_then(cells)
        {
            return Ok(Some(Row { cells, shape: shape.clone(), named_by_shape: false }));
        }
        let text = utf8(bytes)?;
        if text.trim() == "null" {
            return Ok(None);
        }
        let outer = Row { cells: cells(text)?, ..Row::default() };
        if let (Some(Cell::Object(payload)), true) = (outer.get("payload"), has_schema(&outer)) {
            let shape = schema_of(&outer)?;
            let head = payload.as_ptr().addr() - bytes.as_ptr().addr();
            // With the payload first, the head would not hold the schema.
            self.known = (outer.cells[0].0 != "payload").then(|| (bytes[..head].to_vec(), shape.clone()));
            return Ok(outer.nested("payload")?.map(|row| Row { shape, ..row }));
        }
        unwrap_schema(outer)
    }
}

fn has_schema(row: &Row<'_>) -> bool {
    let is_object = |name| matches!(row.get(name), Some(Cell::Object(_) | Cell::Null));
    // Apicurio's JSON converter gives only the id of the schema.
    row.cells.len() == 2 && (is_object("schema") || row.get("schemaId").is_some()) && is_object("payload")
}

fn schema_of(row: &Row<'_>) -> Result<Option<Rc<Shape>>, Undecodable> {
    match row.get("schema") {
        Some(Cell::Object(text)) => Ok(Shape::from_connect(&serde_json::from_str(text).map_err(not_json)?)),
        _ => Ok(None),
    }
}

/// The payload of `{"schema": ..., "payload": ...}`. Any other row is returned as it is.
pub fn unwrap_schema(row: Row<'_>) -> Result<Option<Row<'_>>, Undecodable> {
    if !has_schema(&row) {
        return Ok(Some(row));
    }
    let shape = schema_of(&row)?;
    Ok(row.nested("payload")?.map(|row| Row { shape, ..row }))
}

fn utf8(bytes: &[u8]) -> Result<&str, Undecodable> {
    std::str::from_utf8(bytes).map_err(|_| "the record is not UTF-8 text".into())
}

/// The library's own message can quote the input.
fn not_json(error: serde_json::Error) -> Undecodable {
    Undecodable(format!("the record is not a JSON object (at byte {})", error.column()))
}

pub fn cells(text: &str) -> Result<Cells<'_>, Undecodable> {
    let mut from = serde_json::Deserializer::from_str(text);
    let cells = from.deserialize_map(CellsVisitor).map_err(not_json)?;
    from.end().map_err(not_json)?;
    Ok(cells)
}

/// From the text of one valid JSON value.
pub fn cell(raw: &str) -> Result<Cell<'_>, serde_json::Error> {
    Ok(match raw.as_bytes().first() {
        Some(b'"') if memchr::memchr(b'\\', raw.as_bytes()).is_none() => Cell::Text(raw[1..raw.len() - 1].into()),
        Some(b'"') => Cell::Text(serde_json::from_str::<String>(raw)?.into()),
        Some(b'{') => Cell::Object(raw.into()),
        Some(b'n') => Cell::Null,
        Some(b't') => Cell::Bool(true),
        Some(b'f') => Cell::Bool(false),
        Some(b'[') | None => Cell::Other,
        Some(_) => raw.parse().map_or(Cell::Number(raw.into()), Cell::Int),
    })
}

struct CellsVisitor;

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Visitor<'a> for CellsVisitor {
    type Value = Cells<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Cells<'a>, M::Error> {
        let mut cells = Vec::with_capacity(12);
        while let Some((Name(name), raw)) = map.next_entry::<Name<'a>, &'a RawValue>()? {
            cells.push((name, cell(raw.get()).map_err(serde::de::Error::custom)?));
        }
        Ok(cells)
    }
}
