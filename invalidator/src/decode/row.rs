//! Rows of named cells, from JSON or Avro.

use std::{borrow::Cow, rc::Rc};

use super::{
    Cell, Undecodable, avro,
    cell::{Cells, Field, Node, RecordType, Shape, same_name},
    json_cells,
};

impl<'a> Cell<'a> {
    /// Parses the row that the cell holds, if it holds one.
    pub fn row(&self) -> Option<Result<Row<'a>, Undecodable>> {
        let of_json = |cells| Row { cells, ..Row::default() };
        Some(match self {
            Cell::Object(Cow::Borrowed(text)) => json_cells::cells(text).map(of_json),
            Cell::Object(Cow::Owned(text)) => {
                json_cells::cells(text).map(|cells| Row { cells, ..Row::default() }.into_owned())
            }
            Cell::Record(Cow::Borrowed(bytes), record) => Row::of_record(record, bytes),
            Cell::Record(Cow::Owned(bytes), record) => Row::of_record(record, bytes).map(Row::into_owned),
            _ => return None,
        })
    }
}

/// Named cells: a table's row, a record's key, or the envelope around them.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Row<'a> {
    pub cells: Cells<'a>,
    pub shape: Option<Rc<Shape>>,
    /// The cells' own names are empty, and the cells are in the order of the shape's fields.
    pub named_by_shape: bool,
}

impl<'a> Row<'a> {
    /// Reads a whole Avro datum. `None` for a null.
    pub(super) fn from_avro(root: &Node, bytes: &'a [u8]) -> Result<Option<Row<'a>>, Undecodable> {
        avro::root_record(root, bytes)?.map(|(record, bytes)| Row::of_record(record, bytes)).transpose()
    }

    fn of_record(record: &RecordType, bytes: &'a [u8]) -> Result<Row<'a>, Undecodable> {
        Ok(Row { cells: avro::cells(record, bytes)?, shape: Some(record.shape.clone()), named_by_shape: true })
    }

    pub fn get(&self, name: &str) -> Option<&Cell<'a>> {
        match &self.shape {
            Some(shape) if self.named_by_shape => {
                Some(&self.cells[shape.fields.iter().position(|field| same_name(&field.name, name))?].1)
            }
            _ => self.cells.iter().find(|(cell_name, _)| same_name(cell_name, name)).map(|(_, cell)| cell),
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
