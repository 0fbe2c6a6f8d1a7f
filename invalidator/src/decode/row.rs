use std::{borrow::Cow, rc::Rc};

use super::{
    Undecodable, avro,
    avro_schema::RecordType,
    json,
    shape::{Field, Shape, same},
};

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

impl<'a> Cell<'a> {
    /// The row that it holds, if it holds one.
    pub fn row(&self) -> Option<Result<Row<'a>, Undecodable>> {
        let of_json = |cells| Row { cells, ..Row::default() };
        Some(match self {
            Cell::Object(Cow::Borrowed(text)) => json::cells(text).map(of_json),
            Cell::Object(Cow::Owned(text)) => {
                json::cells(text).map(|cells| Row { cells, ..Row::default() }.into_owned())
            }
            Cell::Record(Cow::Borrowed(bytes), record) => avro::row(record, bytes),
            Cell::Record(Cow::Owned(bytes), record) => avro::row(record, bytes).map(Row::into_owned),
            _ => return None,
        })
    }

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

/// Named cells: a table's row, a record's key, or the envelope around them.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Row<'a> {
    pub cells: Vec<(Cow<'a, str>, Cell<'a>)>,
    pub shape: Option<Rc<Shape>>,
    /// The cells' own names are empty, and they follow the shape's fields.
    pub named_by_shape: bool,
}

impl<'a> Row<'a> {
    pub fn get(&self, name: &str) -> Option<&Cell<'a>> {
        match &self.shape {
            Some(shape) if self.named_by_shape => {
                Some(&self.cells[shape.fields.iter().position(|field| same(&field.name, name))?].1)
            }
            _ => self.cells.iter().find(|(own, _)| same(own, name)).map(|(_, cell)| cell),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Cell<'a>)> {
        let fields = self.shape.as_ref().filter(|_| self.named_by_shape).map_or(&[][..], |shape| &shape.fields);
        self.cells
            .iter()
            .enumerate()
            .map(move |(index, (name, cell))| (fields.get(index).map_or(&**name, |field| &field.name), cell))
    }

    fn into_owned(self) -> Row<'static> {
        let cells = self.cells.into_iter().map(|(name, cell)| (name.into_owned().into(), cell.into_owned())).collect();
        Row { cells, shape: self.shape, named_by_shape: self.named_by_shape }
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name)?.text()
    }

    pub fn int(&self, name: &str) -> Option<i64> {
        self.get(name)?.int()
    }

    /// What the record's schema says of a column, if it has a schema.
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.shape.as_ref()?.field(name)
    }

    /// The row nested under `name`, unless that is absent or null.
    pub fn nested(&self, name: &str) -> Result<Option<Row<'a>>, Undecodable> {
        let Some(cell) = self.get(name).filter(|cell| **cell != Cell::Null) else { return Ok(None) };
        let mut row = cell.row().ok_or_else(|| Undecodable(format!("`{name}` is not a row")))??;
        row.shape = row.shape.or_else(|| self.field(name)?.nested.clone());
        Ok(Some(row))
    }
}
