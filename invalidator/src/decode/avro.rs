//! Reads an Avro datum into cells. A nested record is stepped over, and read only if it is asked for.
//!
//! This is written by hand, and `apache-avro` only encodes the tests' samples, for two reasons. That crate allocates a
//! value and a name for every field, and most of a change is its `source` block, which is seldom needed; here cells
//! borrow from the record, and the rest is stepped over without allocating. And records are untrusted input: no length
//! or count in one makes this reader allocate, or loop for longer than the record has bytes.

use fenceline_schemas::avro::Reader;

use super::{
    cell::{Cell, Cells, Node, RecordType},
    error::Undecodable,
};

const MISMATCH: &str = "the record does not match the Avro schema of its id; check `schema_registry` and `schema_ids`";

/// Resolves a union at the root of a schema. Returns the record's type and its bytes, or `None` for a null.
pub fn root_record<'n, 'a>(root: &'n Node, bytes: &'a [u8]) -> Result<Option<(&'n RecordType, &'a [u8])>, Undecodable> {
    let mut input = Reader::new(bytes);
    let root = match root {
        Node::Union(branches) => pick(&mut input, branches).ok_or(MISMATCH)?,
        other => other,
    };
    match root {
        Node::Null if input.remaining().is_empty() => Ok(None),
        Node::Record(record) => Ok(Some((record, input.remaining()))),
        _ => Err("the record's Avro schema is not a record".into()),
    }
}

/// Reads a record's fields, as cells with empty names. The bytes must hold the record and nothing more, which is how a
/// wrong schema is detected.
pub fn cells<'a>(record: &RecordType, bytes: &'a [u8]) -> Result<Cells<'a>, Undecodable> {
    let mut input = Reader::new(bytes);
    let mut cells = Vec::with_capacity(record.fields.len());
    for node in &record.fields {
        cells.push(("".into(), cell(&mut input, node).ok_or(MISMATCH)?));
    }
    if input.remaining().is_empty() { Ok(cells) } else { Err(MISMATCH.into()) }
}

/// The branch of a union, or the symbol of an enum.
fn pick<'n, T>(input: &mut Reader<'_>, choices: &'n [T]) -> Option<&'n T> {
    choices.get(usize::try_from(input.long().ok()?).ok()?)
}

fn cell<'a>(input: &mut Reader<'a>, node: &Node) -> Option<Cell<'a>> {
    let start = input.remaining();
    Some(match node {
        Node::Null => Cell::Null,
        Node::Boolean => match input.fixed(1).ok()? {
            [0] => Cell::Bool(false),
            [1] => Cell::Bool(true),
            _ => return None,
        },
        Node::Integer => Cell::Int(input.long().ok()?),
        Node::Bytes => Cell::Bytes(input.bytes().ok()?.into()),
        Node::Fixed(size) => Cell::Bytes(input.fixed(*size).ok()?.into()),
        Node::String => Cell::Text(input.string().ok()?.into()),
        Node::Enum(symbols) => Cell::Text(pick(input, symbols)?.clone().into()),
        Node::Union(branches) => return pick(input, branches).and_then(|branch| cell(input, branch)),
        Node::Record(record) => skip(input, node)
            .map(|()| Cell::Record(start[..start.len() - input.remaining().len()].into(), record.clone()))?,
        Node::Float(8) => Cell::Double(f64::from_le_bytes(input.fixed(8).ok()?.try_into().ok()?)),
        Node::Float(_) | Node::Blocks { .. } => skip(input, node).map(|()| Cell::Other)?,
    })
}

fn skip(input: &mut Reader<'_>, node: &Node) -> Option<()> {
    match node {
        Node::Null => Some(()),
        Node::Boolean => input.fixed(1).ok().map(drop),
        Node::Integer | Node::Enum(_) => input.long().ok().map(drop),
        Node::Float(size) | Node::Fixed(size) => input.fixed(*size).ok().map(drop),
        Node::Bytes | Node::String => input.bytes().ok().map(drop),
        Node::Union(branches) => pick(input, branches).and_then(|branch| skip(input, branch)),
        Node::Record(record) => record.fields.iter().try_for_each(|field| skip(input, field)),
        Node::Blocks { keyed, item } => skip_blocks(input, *keyed, item),
    }
}

fn skip_blocks(input: &mut Reader<'_>, keyed: bool, item: &Node) -> Option<()> {
    loop {
        match input.long().ok()? {
            0 => return Some(()),
            // A negative count is followed by the block's size in bytes.
            ..0 => _ = input.bytes().ok()?,
            count => {
                for _ in 0..count {
                    let left = input.remaining().len();
                    if keyed {
                        input.bytes().ok()?;
                    }
                    skip(input, item)?;
                    // With items that take no bytes, a huge count would loop almost for ever.
                    if input.remaining().len() == left {
                        break;
                    }
                }
            }
        }
    }
}
