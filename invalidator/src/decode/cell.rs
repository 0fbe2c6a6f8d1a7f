use std::{borrow::Cow, rc::Rc};

use super::avro_schema::RecordType;

/// A value as it was encoded. What it stands for may depend on its column's type.
#[derive(Debug, Clone, PartialEq)]
pub enum Cell<'a> {
    Null,
    Bool(bool),
    Int(i64),
    /// The text of any other JSON number, so that no digit is lost.
    Number(Cow<'a, str>),
    /// Avro's.
    Double(f64),
    Text(Cow<'a, str>),
    /// A JSON object, parsed only if it is needed.
    Object(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    /// An Avro record, read only if it is needed.
    Record(Cow<'a, [u8]>, Rc<RecordType>),
    /// An array, or something else that no key is made from.
    Other,
}

impl Cell<'_> {
    /// What PostgreSQL's connector puts in a column of an old row that it was not sent.
    pub fn is_blank(&self) -> bool {
        matches!(self, Cell::Null | Cell::Bool(false) | Cell::Int(0))
            || matches!(self.text(), Some("" | "AA=="))
            || matches!(self, Cell::Bytes(bytes) if matches!(**bytes, [] | [0]))
    }

    pub fn text(&self) -> Option<&str> {
        match self {
            Cell::Text(text) => Some(text),
            _ => None,
        }
    }

    /// Also from text, which is how headers and CloudEvents carry numbers.
    pub fn int(&self) -> Option<i64> {
        match self {
            Cell::Int(number) => Some(*number),
            _ => self.text()?.parse().ok(),
        }
    }

    pub fn into_owned(self) -> Cell<'static> {
        match self {
            Cell::Null => Cell::Null,
            Cell::Bool(flag) => Cell::Bool(flag),
            Cell::Int(number) => Cell::Int(number),
            Cell::Double(number) => Cell::Double(number),
            Cell::Number(text) => Cell::Number(text.into_owned().into()),
            Cell::Text(text) => Cell::Text(text.into_owned().into()),
            Cell::Object(text) => Cell::Object(text.into_owned().into()),
            Cell::Bytes(bytes) => Cell::Bytes(bytes.into_owned().into()),
            Cell::Record(bytes, record) => Cell::Record(bytes.into_owned().into(), record),
            Cell::Other => Cell::Other,
        }
    }
}
