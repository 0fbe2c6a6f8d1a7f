use super::{Origin, Row, Undecodable};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Op {
    Create,
    Update,
    Delete,
    Truncate,
    /// A row as a snapshot found it.
    Read,
    /// A record with a key and no value.
    NullValue,
}

/// One change of one row.
#[derive(Debug)]
pub struct Change<'a> {
    pub op: Op,
    pub key: Option<Row<'a>>,
    pub before: Option<Row<'a>>,
    pub after: Option<Row<'a>>,
    envelope: Row<'a>,
}

impl<'a> Change<'a> {
    pub(super) fn from_rows(key: Option<Row<'a>>, value: Option<Row<'a>>) -> Result<Change<'a>, Undecodable> {
        let Some(envelope) = value else {
            return Ok(Change { op: Op::NullValue, key, before: None, after: None, envelope: Row::default() });
        };
        let op = op(envelope.text("op").ok_or("the record is not a Debezium change: it has no `op`")?)?;
        Ok(Change { op, key, before: envelope.nested("before")?, after: envelope.nested("after")?, envelope })
    }

    /// Read only on demand, since most changes never need it.
    pub fn origin(&self) -> Origin<'a> {
        Origin(self.envelope.nested("source").ok().flatten().unwrap_or_default())
    }
}

fn op(code: &str) -> Result<Op, Undecodable> {
    match code {
        "c" => Ok(Op::Create),
        "u" => Ok(Op::Update),
        "d" => Ok(Op::Delete),
        "t" => Ok(Op::Truncate),
        "r" => Ok(Op::Read),
        _ => Err("the change has an unknown `op`".into()),
    }
}
