//! Cells, and the schemas that describe them. They share a file because they are recursive: a cell can hold an Avro
//! record with its type, and a type's field can hold a default cell.

use std::{borrow::Cow, rc::Rc};

use fenceline_config::ColumnType;

/// The members of an object or the fields of a record, each with its name.
pub type Cells<'a> = Vec<(Cow<'a, str>, Cell<'a>)>;

/// A value as it was encoded. What it stands for may depend on its column's type.
#[derive(Debug, Clone, PartialEq)]
pub enum Cell<'a> {
    Null,
    Bool(bool),
    Int(i64),
    /// The text of any other JSON number, so that no digit is lost.
    Number(Cow<'a, str>),
    /// An Avro double.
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
    /// Whether this is what PostgreSQL's connector puts in an old row's column that the database did not send.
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

    /// The cell as an integer, also from text, which is how headers and CloudEvents carry numbers.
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

/// A compiled Avro type.
#[derive(Debug, Clone, PartialEq)]
pub enum Node {
    Null,
    Boolean,
    /// An int or a long.
    Integer,
    /// A float or a double, with its size.
    Float(usize),
    Bytes,
    String,
    Fixed(usize),
    Enum(Rc<[String]>),
    /// An array, or a map if each item has a key.
    Blocks {
        keyed: bool,
        item: Box<Node>,
    },
    Union(Vec<Node>),
    Record(Rc<RecordType>),
}

/// A compiled Avro record: its fields' types, and what they say about the columns.
#[derive(Debug, PartialEq)]
pub struct RecordType {
    pub fields: Vec<Node>,
    pub shape: Rc<Shape>,
}

/// What a record's schema says about its columns.
#[derive(Debug, Default, PartialEq)]
pub struct Shape {
    pub fields: Vec<Field>,
}

/// One column in a record's schema.
#[derive(Debug, PartialEq)]
pub struct Field {
    pub name: String,
    /// `None` for a type that applications do not print in one agreed way, such as a float.
    pub kind: Option<ColumnType>,
    /// The default of a nullable column. Converters write it in place of NULL.
    pub stands_for_null: Option<Cell<'static>>,
    pub nested: Option<Rc<Shape>>,
}

impl Shape {
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| same_name(&field.name, name))
    }
}

/// Compares two names. They are short, and most differ in length or in their first byte, so this beats a call of
/// `memcmp`.
#[inline]
pub fn same_name(a: &str, b: &str) -> bool {
    a.len() == b.len() && a.bytes().zip(b.bytes()).all(|(a, b)| a == b)
}
