//! Kafka Connect's JSON, with and without schemas.

use std::rc::Rc;

use super::{Cell, Row, Undecodable, cell::Shape, connect_schema::shape_of, json_cells::cells};

/// Reads JSON records. A schema is most of a record and seldom changes, so the last one is recognised by its bytes.
#[derive(Default)]
pub struct Reader {
    /// The last record's text up to its payload, and the shape of the schema in that text.
    known: Option<(Vec<u8>, Option<Rc<Shape>>)>,
}

impl Reader {
    /// `None` for JSON's `null`.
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
        Some(Cell::Object(text)) => {
            Ok(shape_of(&serde_json::from_str(text).map_err(|_| "the record's schema is not JSON")?))
        }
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

/// A string's contents, or the JSON of any other value.
pub fn text_of(value: &serde_json::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
