//! MongoDB's documents, which Debezium sends as text in extended JSON.

use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;
use serde_json::Value;

use super::{Cell, Row, Undecodable, json_cells};

pub fn document(text: &str) -> Result<Row<'static>, Undecodable> {
    let cells = json_cells::cells(text)?.into_iter().map(|(name, cell)| (name.into_owned().into(), plain(cell)));
    Ok(Row { cells: cells.collect(), ..Row::default() })
}

/// The row for a record's key, which calls the document's `_id` `id`.
pub fn key(key: &Row<'_>) -> Option<Row<'static>> {
    document(&format!("{{\"_id\":{}}}", key.text("id")?)).ok()
}

fn plain(cell: Cell<'_>) -> Cell<'static> {
    match cell {
        Cell::Object(text) => serde_json::from_str(&text).ok().and_then(|value| unwrap(&value)).unwrap_or(Cell::Other),
        other => other.into_owned(),
    }
}

fn unwrap(value: &Value) -> Option<Cell<'static>> {
    let text = |text: String| Cell::Text(text.into());
    let long =
        |value: &Value| value.as_i64().or_else(|| value.as_str().or(value["$numberLong"].as_str())?.parse().ok());
    let (tag, inner) = value.as_object()?.iter().next()?;
    Some(match tag.as_str() {
        "$oid" | "$numberDecimal" | "$uuid" => text(inner.as_str()?.to_owned()),
        "$numberLong" | "$numberInt" => Cell::Int(long(inner)?),
        "$date" => text(
            long(inner)
                .map_or_else(|| inner.as_str()?.parse().ok(), |ms| Timestamp::from_millisecond(ms).ok())?
                .to_string(),
        ),
        "$binary" => {
            let bytes = STANDARD.decode(inner.as_str().or(inner["base64"].as_str())?).ok()?;
            let mut hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            // Subtype 4 is a UUID.
            if bytes.len() == 16 && (value["$type"] == "04" || inner["subType"] == "04") {
                [20, 16, 12, 8].into_iter().for_each(|at| hex.insert(at, '-'));
            }
            text(hex)
        }
        _ => return None,
    })
}
