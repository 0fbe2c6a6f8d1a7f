//! Renders a rule's template for one side of a change: the old row or the new.

use base64::{Engine, engine::general_purpose::STANDARD};
use fenceline_schemas::{
    Version,
    config::{ColumnType, Rule},
    template::{Function, Part},
};
use sha2::{Digest, Sha256};

use super::print::{hex, print};
use crate::decode::{Cell, Field, Row};

/// What Debezium writes for a large value that PostgreSQL did not send, in each form that it can take.
pub struct Placeholder([Vec<u8>; 4]);

impl Placeholder {
    pub fn new(bytes: &[u8]) -> Placeholder {
        let mut as_hex = Vec::new();
        hex(bytes, &mut as_hex).expect("a vector takes any length");
        Placeholder([
            bytes.into(),
            String::from_utf8_lossy(bytes).as_bytes().into(),
            STANDARD.encode(bytes).into(),
            as_hex,
        ])
    }

    fn matches(&self, cell: &Cell<'_>) -> bool {
        match cell {
            Cell::Text(text) => self.0.iter().any(|form| form == text.as_bytes()),
            Cell::Bytes(bytes) => self.0[0] == **bytes,
            _ => false,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Rendered {
    Key(Vec<u8>),
    /// A column holds its default, which may stand for NULL, so the row may have this key or none.
    KeyOrNone(Vec<u8>),
    /// A column is NULL.
    None,
    /// The text up to the first unknown column, and why that is unknown.
    Widened(Vec<u8>, String),
}

/// Finds the row that knows a column, or says why none does.
pub type Lookup<'r, 'a> = &'r dyn Fn(&str) -> Result<&'r Row<'a>, &'static str>;

pub struct Renderer<'r> {
    pub rule: &'r Rule,
    pub placeholder: &'r Placeholder,
}

impl Renderer<'_> {
    pub fn render(&self, lookup: Lookup<'_, '_>) -> Rendered {
        let mut text = Vec::with_capacity(64);
        let mut unknown = None;
        let mut may_be_null = false;
        for part in self.rule.template.parts() {
            let known = text.len();
            match self.part(part, lookup, &mut text) {
                Ok(Printed::Value) => {}
                Ok(Printed::ValueOrNull) => may_be_null = true,
                Ok(Printed::Null) => return Rendered::None,
                Err(why) => unknown = unknown.or(Some((known, why))),
            }
        }
        match unknown {
            Some((known, why)) => Rendered::Widened(text[..known].to_vec(), why),
            None if may_be_null => Rendered::KeyOrNone(text),
            None => Rendered::Key(text),
        }
    }

    fn part(&self, part: &Part, lookup: Lookup<'_, '_>, out: &mut Vec<u8>) -> Result<Printed, String> {
        match part {
            Part::Text(literal) => {
                out.extend_from_slice(literal.as_bytes());
                Ok(Printed::Value)
            }
            Part::Column(name) => {
                lookup(name).and_then(|row| self.column(row, name, out)).map_err(|why| format!("`{name}` {why}"))
            }
            Part::Call(function, parts) => {
                let mut argument = Vec::new();
                let printed = parts.iter().try_fold(Printed::Value, |worst, part| {
                    self.part(part, lookup, &mut argument).map(|printed| worst.max(printed))
                })?;
                call(*function, &argument, out)?;
                Ok(printed)
            }
        }
    }

    fn column(&self, row: &Row<'_>, name: &str, out: &mut Vec<u8>) -> Result<Printed, &'static str> {
        let cell = row.get(name).ok_or("is not in the record")?;
        if *cell == Cell::Null {
            return Ok(Printed::Null);
        }
        if self.placeholder.matches(cell) {
            return Err("holds the placeholder for an unchanged large value");
        }
        let field = row.field(name);
        let kind = self.kind(field, name);
        kind.and_then(|kind| print(cell, kind, out)).ok_or("has a value that cannot be printed as its type")?;
        Ok(if may_stand_for_null(field, cell) { Printed::ValueOrNull } else { Printed::Value })
    }

    /// The schema's word comes first. `types` can only say more exactly what a plain value is.
    fn kind(&self, field: Option<&Field>, name: &str) -> Option<ColumnType> {
        let declared = self.rule.types.iter().find(|(column, _)| column == name).map(|&(_, kind)| kind);
        match (field.map(|field| field.kind), declared) {
            (None, declared) => declared.or(Some(ColumnType::Plain)),
            (Some(Some(ColumnType::Plain)), Some(ColumnType::Uuid | ColumnType::Boolean)) => declared,
            (Some(kind), _) => kind,
        }
    }

    /// Only a whole number is a version. A time is not, since times tie and run backwards.
    pub fn version(&self, row: &Row<'_>) -> Option<Version> {
        let name = self.rule.version.as_deref()?;
        let (field, cell) = (row.field(name), row.get(name)?);
        match self.kind(field, name).filter(|_| !may_stand_for_null(field, cell))? {
            ColumnType::Plain if matches!(cell, Cell::Int(_)) => cell.int().map(Version),
            kind @ ColumnType::Decimal { scale: 0 } => {
                let mut text = Vec::new();
                print(cell, kind, &mut text)?;
                std::str::from_utf8(&text).ok()?.parse().ok().map(Version)
            }
            _ => None,
        }
    }
}

fn call(function: Function, argument: &[u8], out: &mut Vec<u8>) -> Result<(), &'static str> {
    match function {
        Function::Sha256 => hex(&Sha256::digest(argument), out).expect("a vector takes any length"),
        Function::Lower => {
            let text = String::from_utf8_lossy(argument);
            // Go maps these one to one, while Python, Java and Rust look at their context or expand them.
            if text.contains(['İ', 'Σ']) {
                return Err("`lower` met a letter that languages lower in different ways");
            }
            out.extend_from_slice(text.to_lowercase().as_bytes());
        }
    }
    Ok(())
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Printed {
    Value,
    ValueOrNull,
    Null,
}

fn may_stand_for_null(field: Option<&Field>, cell: &Cell<'_>) -> bool {
    field.is_some_and(|field| field.stands_for_null.as_ref() == Some(cell))
}
