//! Reads an Avro datum into cells. A nested record is stepped over, and read only if it is asked for.
//!
//! This is written by hand, and `apache-avro` only encodes the tests' samples, for two reasons. That crate allocates a
//! value and a name for every field, and most of a change is its `source` block, which is seldom needed; here cells
//! borrow from the record, and the rest is stepped over without allocating. And records are untrusted input: no length
//! or count in one makes this reader allocate, or loop for longer than the record has bytes.

use super::{
    cell::{Cell, Cells, Node, RecordType},
    error::Undecodable,
};

const MISMATCH: &str = "the record does not match the Avro schema of its id; check `schema_registry` and `schema_ids`";

/// Resolves a union at the root of a schema. Returns the record's type and its bytes, or `None` for a null.
pub fn root_record<'n, 'a>(root: &'n Node, bytes: &'a [u8]) -> Result<Option<(&'n RecordType, &'a [u8])>, Undecodable> {
    let mut input = Input(bytes);
    let root = match root {
        Node::Union(branches) => input.pick(branches).ok_or(MISMATCH)?,
        other => other,
    };
    match root {
        Node::Null if input.0.is_empty() => Ok(None),
        Node::Record(record) => Ok(Some((record, input.0))),
        _ => Err("the record's Avro schema is not a record".into()),
    }
}

/// Reads a record's fields, as cells with empty names. The bytes must hold the record and nothing more, which is how a
/// wrong schema is detected.
pub fn cells<'a>(record: &RecordType, bytes: &'a [u8]) -> Result<Cells<'a>, Undecodable> {
    let mut input = Input(bytes);
    let mut cells = Vec::with_capacity(record.fields.len());
    for node in &record.fields {
        cells.push(("".into(), input.cell(node).ok_or(MISMATCH)?));
    }
    if input.0.is_empty() { Ok(cells) } else { Err(MISMATCH.into()) }
}

/// The unread bytes of a datum.
struct Input<'a>(&'a [u8]);

/// Avro's primitive encodings.
impl<'a> Input<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn long(&mut self) -> Option<i64> {
        let mut zigzag = 0_u64;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            zigzag |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        None
    }

    /// Bytes with their length in front.
    fn sized(&mut self) -> Option<&'a [u8]> {
        let length = self.long()?.try_into().ok()?;
        self.take(length)
    }
}

/// Reading by a schema.
impl<'a> Input<'a> {
    /// The branch of a union, or the symbol of an enum.
    fn pick<'n, T>(&mut self, choices: &'n [T]) -> Option<&'n T> {
        choices.get(usize::try_from(self.long()?).ok()?)
    }

    fn cell(&mut self, node: &Node) -> Option<Cell<'a>> {
        let start = self.0;
        Some(match node {
            Node::Null => Cell::Null,
            Node::Boolean => Cell::Bool(*self.0.split_off_first().filter(|&&byte| byte < 2)? == 1),
            Node::Integer => Cell::Int(self.long()?),
            Node::Bytes => Cell::Bytes(self.sized()?.into()),
            Node::Fixed(size) => Cell::Bytes(self.take(*size)?.into()),
            Node::String => Cell::Text(std::str::from_utf8(self.sized()?).ok()?.into()),
            Node::Enum(symbols) => Cell::Text(self.pick(symbols)?.clone().into()),
            Node::Union(branches) => return self.pick(branches).and_then(|branch| self.cell(branch)),
            Node::Record(record) => {
                self.skip(node).map(|()| Cell::Record(start[..start.len() - self.0.len()].into(), record.clone()))?
            }
            Node::Float(8) => Cell::Double(f64::from_le_bytes(self.take(8)?.try_into().ok()?)),
            Node::Float(_) | Node::Blocks { .. } => self.skip(node).map(|()| Cell::Other)?,
        })
    }

    fn skip(&mut self, node: &Node) -> Option<()> {
        match node {
            Node::Null => Some(()),
            Node::Boolean => self.take(1).map(drop),
            Node::Integer | Node::Enum(_) => self.long().map(drop),
            Node::Float(size) | Node::Fixed(size) => self.take(*size).map(drop),
            Node::Bytes | Node::String => self.sized().map(drop),
            Node::Union(branches) => self.pick(branches).and_then(|branch| self.skip(branch)),
            Node::Record(record) => record.fields.iter().try_for_each(|field| self.skip(field)),
            Node::Blocks { keyed, item } => self.skip_blocks(*keyed, item),
        }
    }

    fn skip_blocks(&mut self, keyed: bool, item: &Node) -> Option<()> {
        loop {
            match self.long()? {
                0 => return Some(()),
                // A negative count is followed by the block's size in bytes.
                ..0 => _ = self.sized()?,
                count => {
                    for _ in 0..count {
                        let left = self.0.len();
                        if keyed {
                            self.sized()?;
                        }
                        self.skip(item)?;
                        // With items that take no bytes, a huge count would loop almost for ever.
                        if self.0.len() == left {
                            break;
                        }
                    }
                }
            }
        }
    }
}
