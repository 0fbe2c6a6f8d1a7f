//! What is remembered of a shape, and how it turns one statement's constants into tags.

use std::fmt;

use fenceline_schemas::{
    TableSet,
    coverage::{Relation, TagColumn, TagKind, TrackedTable},
    engine::Engine,
    tags,
};

use crate::{
    pins::{Operand, Pin},
    scan::{Constant, Scanned},
};

pub const MAX_TAGS: usize = 256;
/// From here on, several integers share one double.
const INEXACT_AS_DOUBLE: u128 = 1 << 53;

/// What a statement's result depends on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reads {
    /// From 1 to 256, all different. The result can only change if one of them is invalidated.
    pub tags: Vec<Vec<u8>>,
    pub tables: TableSet,
}

/// One place at which a statement reads a table.
pub struct Reference<'a> {
    pub relation: &'a Relation,
    pub table: &'a TrackedTable,
    pub pin: Option<Pin>,
}

pub struct Plan {
    engine: Engine,
    tables: Vec<Table>,
    set: TableSet,
}

struct Table {
    prefix: String,
    /// The tag columns, and the pin, of each reference to it.
    references: Vec<(Vec<TagColumn>, Option<Pin>)>,
}

/// A value of a tag column.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Value {
    Integer(i128),
    Uuid(u128),
}

impl Plan {
    pub fn new(source: &str, engine: Engine, references: Vec<Reference>) -> Plan {
        let mut plan = Plan { engine, tables: Vec::new(), set: TableSet::NONE };
        for Reference { relation, table, pin } in references {
            plan.set = plan.set | TableSet::of(&relation.name);
            let prefix = tags::table_prefix(source, &table.table);
            let reference = (if pin.is_some() { table.tag_columns.clone() } else { Vec::new() }, pin);
            match plan.tables.iter_mut().find(|table| table.prefix == prefix) {
                Some(table) => table.references.push(reference),
                None => plan.tables.push(Table { prefix, references: vec![reference] }),
            }
        }
        plan
    }

    pub fn bytes(&self) -> usize {
        let of_reference = |(columns, pin): &(Vec<TagColumn>, Option<Pin>)| {
            let names: usize = columns.iter().map(|column| column.name.len() + 64).sum();
            256 + names + pin.as_ref().map_or(0, Pin::heap_bytes)
        };
        let of_table =
            |table: &Table| 256 + table.prefix.len() + table.references.iter().map(of_reference).sum::<usize>();
        self.tables.iter().map(of_table).sum()
    }

    pub fn reads(&self, scanned: &Scanned) -> Reads {
        // For each table its columns' values, or `None` for the table's tag.
        let mut groups: Vec<_> = self.tables.iter().map(|table| self.group(table, scanned)).collect();
        let size = |group: &Option<Vec<_>>| group.as_ref().map_or(1, Vec::len);
        while groups.iter().map(size).sum::<usize>() > MAX_TAGS
            && let Some(largest) = groups.iter_mut().filter(|group| group.is_some()).max_by_key(|group| size(group))
        {
            *largest = None;
        }
        let mut all = Vec::new();
        for (Table { prefix, references: _ }, group) in self.tables.iter().zip(groups) {
            match group {
                Some(values) => all.extend(values.iter().map(|(column, value)| tags::of_value(prefix, column, value))),
                None => all.push(tags::of_table(prefix)),
            }
        }
        Reads { tags: all.into_iter().map(String::into_bytes).collect(), tables: self.set }
    }

    fn group<'a>(&self, table: &'a Table, scanned: &Scanned) -> Option<Vec<(&'a str, Value)>> {
        let mut group = Vec::new();
        for (columns, pin) in &table.references {
            let values = self.values(pin.as_ref()?, columns, scanned)?;
            group.extend(values.into_iter().map(|(tag, value)| (columns[tag].name.as_str(), value)));
        }
        distinct(group)
    }

    /// Never an empty list.
    fn values(&self, pin: &Pin, columns: &[TagColumn], scanned: &Scanned) -> Option<Vec<(usize, Value)>> {
        match pin {
            Pin::Among { tag, operands } => {
                let values = self.constants(operands, columns.get(*tag)?.kind, scanned)?;
                distinct(values.into_iter().map(|value| (*tag, value)).collect())
            }
            // Of equals, the earlier column is more often the primary key.
            Pin::Narrowest(parts) => (parts.iter().filter_map(|part| self.values(part, columns, scanned)))
                .min_by_key(|values| (values.len(), values.first().map(|(tag, _)| *tag))),
            Pin::Union(parts) => {
                let parts = parts.iter().map(|part| self.values(part, columns, scanned));
                distinct(parts.collect::<Option<Vec<_>>>()?.concat())
            }
        }
    }

    /// `None` unless each constant is NULL or exactly a value of the column's type.
    fn constants(&self, operands: &[Operand], kind: TagKind, scanned: &Scanned) -> Option<Vec<Value>> {
        let (mut values, mut has_text) = (Vec::new(), false);
        for &Operand { slot, is_negated } in operands {
            for constant in scanned.slot(slot).filter(|constants| constants.len() <= 4 * MAX_TAGS)? {
                has_text |= matches!(constant, Constant::Text(_));
                values.push(match (*constant, kind, is_negated) {
                    (Constant::Null, _, _) => continue,
                    (Constant::Integer(integer), TagKind::Integer, false) => Value::Integer(integer),
                    (Constant::Integer(integer), TagKind::Integer, true) => Value::Integer(integer.checked_neg()?),
                    (Constant::Text(text), TagKind::Integer, false) => Value::Integer(integer(text)?),
                    (Constant::Text(text), TagKind::Uuid, false) => Value::Uuid(uuid(text)?),
                    _ => return None,
                });
            }
        }
        // One string makes MySQL compare a whole list as doubles.
        let as_doubles = has_text && self.engine == Engine::MySql;
        let is_exact = |value: &Value| match *value {
            Value::Integer(integer) if as_doubles => integer.unsigned_abs() < INEXACT_AS_DOUBLE,
            Value::Integer(integer) => (i64::MIN.into()..=u64::MAX.into()).contains(&integer),
            Value::Uuid(_) => true,
        };
        values.iter().all(is_exact).then_some(values)
    }
}

/// `None` for too many, and for none: with `transform_null_equals`, `a = NULL` finds rows.
fn distinct<T: Ord>(mut values: Vec<T>) -> Option<Vec<T>> {
    values.sort_unstable();
    values.dedup();
    (1..=MAX_TAGS).contains(&values.len()).then_some(values)
}

fn integer(text: &[u8]) -> Option<i128> {
    str::from_utf8(Some(text).filter(|text| text.len() <= 20)?).ok()?.parse().ok()
}

/// With all four dashes or none, in either case.
fn uuid(text: &[u8]) -> Option<u128> {
    let has_dashes = text.len() == 36 && [8, 13, 18, 23].iter().all(|at| text[*at] == b'-');
    if !has_dashes && text.len() != 32 {
        return None;
    }
    let mut digits = text.iter().enumerate().filter(|(at, _)| !has_dashes || ![8, 13, 18, 23].contains(at));
    digits.try_fold(0, |uuid, (_, digit)| Some(uuid << 4 | u128::from(char::from(*digit).to_digit(16)?)))
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Integer(integer) => write!(f, "{integer}"),
            Value::Uuid(uuid) => {
                let hex = format!("{uuid:032x}");
                write!(f, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
            }
        }
    }
}
