//! The cells of a JSON object, whatever its schema.

use std::borrow::Cow;

use super::{Cell, Undecodable, cell::Cells, members};

pub fn cells(text: &str) -> Result<Cells<'_>, Undecodable> {
    let mut cells = Vec::with_capacity(8);
    let split = members::split(text, |name, value| {
        cells.push((string(name)?, cell(value)?));
        Some(())
    });
    split.map(|()| cells).ok_or_else(|| "the record is not a JSON object".into())
}

#[inline]
fn string(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    // No early exit, so that the compiler can use vectors.
    let is_plain = !inner.bytes().fold(false, |special, byte| special | (byte == b'\\') | (byte == b'"'));
    if is_plain { Some(inner.into()) } else { serde_json::from_str::<String>(raw).ok().map(Cow::Owned) }
}

/// The cell for the text of one JSON value. `None` if the text is not one.
#[inline]
pub fn cell(raw: &str) -> Option<Cell<'_>> {
    Some(match raw.as_bytes() {
        [b'"', ..] => Cell::Text(string(raw)?),
        [b'{', .., b'}'] => Cell::Object(raw.into()),
        [b'[', .., b']'] => Cell::Other,
        b"null" => Cell::Null,
        b"true" => Cell::Bool(true),
        b"false" => Cell::Bool(false),
        [b'-' | b'0'..=b'9', ..] => raw.parse().map_or(Cell::Number(raw.into()), Cell::Int),
        _ => return None,
    })
}
