use std::{borrow::Cow, rc::Rc};

use super::{
    Undecodable, json,
    shape::{Field, Shape},
};

/// A value as it was encoded. What it stands for may depend on its column's type.
#[derive(Debug, Clone, PartialEq)]
pub enum Cell<'a> {
    Null,
    Bool(bool),
    Int(i64),
    /// The text of any other JSON number, so that no digit is lost.
    Number(Cow<'a, str>),
    Text(Cow<'a, str>),
    /// A JSON object, parsed only if it is needed.
    Object(Cow<'a, str>),
    /// An array, or something else that no key is made from.
    Other,
}

impl Cell<'_> {
    /// What PostgreSQL's connector puts in a column of an old row that it was not sent.
    pub fn is_blank(&self) -> bool {
        matches!(self, Cell::Null | Cell::Bool(false) | Cell::Int(0)) || matches!(self.text(), Some("" | "AA=="))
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
            Cell::Number(text) => Cell::Number(text.into_owned().into()),
            Cell::Text(text) => Cell::Text(text.into_owned().into()),
            Cell::Object(text) => Cell::Object(text.into_owned().into()),
            Cell::Other => Cell::Other,
        }
    }
}

/// Named cells: a table's row, a record's key, or the envelope around them.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Row<'a> {
    pub cells: Vec<(Cow<'a, str>, Cell<'a>)>,
    pub shape: Option<Rc<Shape>>,
}

impl<'a> Row<'a> {
    pub fn get(&self, name: &str) -> Option<&Cell<'a>> {
        self.cells.iter().find(|(own, _)| own == name).map(|(_, cell)| cell)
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
        let cells = match self.get(name) {
            None | Some(Cell::Null) => return Ok(None),
            Some(Cell::Object(Cow::Borrowed(text))) => json::cells(text)?,
            Some(Cell::Object(Cow::Owned(text))) => json::owned_cells(text)?,
            Some(_) => return Err(Undecodable(format!("`{name}` is not a row"))),
        };
        Ok(Some(Row { cells, shape: self.field(name).and_then(|field| field.nested.clone()) }))
    }
}
