//! Finds the change in a decoded record: Debezium's envelope, a CloudEvent, or an unwrapped row.

use fenceline_config::EventFormat;

use super::{
    Cell, Dialect, Headers, Row, SourceBlock, Undecodable, json, mongo,
    source_block::{Layout, header_text},
};

/// What a record says happened.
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
    /// Not about a row: Debezium's note that a transaction begins or ends, or a message that someone wrote to the log.
    Boundary,
}

/// One change of one row.
pub struct Change<'a> {
    pub op: Op,
    pub key: Option<Row<'a>>,
    pub before: Option<Row<'a>>,
    pub after: Option<Row<'a>>,
    /// The record is an unwrapped row that does not say what happened to it, and is taken for an update.
    pub op_is_guessed: bool,
    layout: Layout,
    /// Empty for an unwrapped row, which is its own envelope.
    envelope: Row<'a>,
    headers: Headers<'a>,
}

impl<'a> Change<'a> {
    pub(super) fn from_rows(
        key: Option<Row<'a>>,
        value: Option<Row<'a>>,
        headers: Headers<'a>,
        format: EventFormat,
    ) -> Result<Change<'a>, Undecodable> {
        let (layout, envelope) = (Layout::Unwrapped, Row::default());
        let mut change = Change {
            op: Op::NullValue,
            key,
            before: None,
            after: None,
            op_is_guessed: false,
            layout,
            envelope,
            headers,
        };
        let Some(value) = value else { return Ok(change) };
        let has = |name| value.get(name).is_some();
        let is_boundary =
            || matches!(value.text("status"), Some("BEGIN" | "END")) && has("event_count") && has("data_collections");
        match format {
            _ if !has("op") && is_boundary() => change.op = Op::Boundary,
            _ if value.text("op") == Some("m") && has("message") && has("source") => change.op = Op::Boundary,
            EventFormat::Unwrapped => change.read_unwrapped(value)?,
            _ if has("op") && (has("after") || has("before") || has("source")) => change.read_envelope(value)?,
            _ if has("specversion") && has("data") => change.read_cloud_event(value)?,
            EventFormat::Auto => change.read_unwrapped(value)?,
            EventFormat::Envelope => return Err("the record is not a Debezium change: it has no `op`".into()),
        }
        Ok(change)
    }

    fn read_envelope(&mut self, envelope: Row<'a>) -> Result<(), Undecodable> {
        self.op = op(envelope.text("op"))?;
        (self.layout, self.envelope) = (Layout::Envelope, envelope);
        self.read_rows(None)
    }

    fn read_cloud_event(&mut self, event: Row<'a>) -> Result<(), Undecodable> {
        self.op = op(event.text("iodebeziumop"))
            .map_err(|_| "the CloudEvent has no `iodebeziumop`; keep the converter's extension attributes")?;
        let data = event.nested("data")?.map(json::unwrap_schema).transpose()?.flatten().unwrap_or_default();
        (self.layout, self.envelope) = (Layout::CloudEvent, event);
        self.read_rows(Some(&data))
    }

    fn read_rows(&mut self, data: Option<&Row<'a>>) -> Result<(), Undecodable> {
        let data = data.unwrap_or(&self.envelope);
        // A table's row is an object. Only if there is none can this be MongoDB, whose documents are text.
        let has_row = |name| matches!(data.get(name), Some(Cell::Object(_) | Cell::Record(..)));
        if !has_row("after") && !has_row("before") && self.source().dialect() == Dialect::MongoDb {
            let document = |name| data.text(name).map(mongo::document).transpose();
            (self.before, self.after) = (document("before")?, document("after")?);
            self.key = self.key.as_ref().and_then(mongo::key);
        } else {
            (self.before, self.after) = (data.nested("before")?, data.nested("after")?);
        }
        Ok(())
    }

    fn read_unwrapped(&mut self, row: Row<'a>) -> Result<(), Undecodable> {
        let deleted = matches!(row.get("__deleted"), Some(Cell::Bool(true))) || row.text("__deleted") == Some("true");
        match row.text("__op").or_else(|| header_text(self.headers, "__op")) {
            _ if deleted => self.op = Op::Delete,
            None => (self.op, self.op_is_guessed) = (Op::Update, true),
            code => self.op = op(code)?,
        }
        *(if self.op == Op::Delete { &mut self.before } else { &mut self.after }) = Some(row);
        Ok(())
    }

    /// Whether the record passed the unwrap transform, which drops an update's old row whatever the database sent.
    pub fn is_unwrapped(&self) -> bool {
        self.layout == Layout::Unwrapped
    }

    /// Debezium sends an update of the record's key as a delete and an insert, and marks both.
    pub fn is_half_of_an_update(&self) -> bool {
        ["__debezium.newkey", "__debezium.oldkey"].iter().any(|name| (self.headers)(name).is_some())
    }

    /// The change's `source` block. It is parsed only on demand, since most changes never need it.
    pub fn source(&self) -> SourceBlock<'a> {
        let row = match self.layout {
            Layout::Envelope => self.envelope.nested("source").ok().flatten(),
            Layout::CloudEvent => Some(self.envelope.clone()),
            Layout::Unwrapped => self.after.clone().or_else(|| self.before.clone()),
        };
        SourceBlock { row: row.unwrap_or_default(), layout: self.layout, headers: self.headers }
    }
}

fn op(code: Option<&str>) -> Result<Op, Undecodable> {
    match code {
        Some("c") => Ok(Op::Create),
        Some("u") => Ok(Op::Update),
        Some("d") => Ok(Op::Delete),
        Some("t") => Ok(Op::Truncate),
        Some("r") => Ok(Op::Read),
        _ => Err("the change has an unknown `op`; if that is a column of an unwrapped row, set format = \"unwrapped\""
            .into()),
    }
}
