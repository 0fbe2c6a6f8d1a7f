//! Renders a rule's template for one side of a change: the old row or the new.

use fenceline_config::{ColumnType, Rule, TimeUnit};
use fenceline_schemas::{
    Version,
    coverage::{Fit, Spelling},
    template::{Function, Part},
};
use sha2::{Digest, Sha256};

use super::{
    Coding, ColumnForm, Decoding, Doubt, Placeholder,
    print::{hex, print},
};
use crate::decode::{Cell, Dialect, Field, Row};

/// Past this many columns with two spellings, a key widens.
const MAX_FORKS: u8 = 3;
const STRIPPED: &str = "a decimal with no fixed scale arrives without its trailing zeros";
const FOLDED: &str = "a column that ignores case may ignore accents and trailing spaces too";
const UNPRINTABLE: &str = "has a value that cannot be printed as its type";

/// A template, rendered for one row.
#[derive(Debug, PartialEq, Eq)]
pub enum Rendered {
    Key(Vec<u8>),
    /// A column holds its default, which may stand for NULL, so the row may have this key or none.
    KeyOrNone(Vec<u8>),
    /// A column is NULL, so the row has no key.
    None,
    /// The text up to the first unknown column, and why that is unknown.
    Widened(Vec<u8>, String),
}

/// Finds the row that knows a column and the name that it has there, or says why none does.
pub type Lookup<'r, 'a> = &'r dyn Fn(&str) -> Result<(&'r Row<'a>, Option<&'static str>), &'static str>;

/// Where a value may be spelt in two ways, such as a number that may have wrapped round, rendering *forks*. The
/// caller renders once for each choice, and invalidates all the results.
pub struct Renderer<'r> {
    rule: &'r Rule,
    decoding: &'r Decoding,
    placeholder: &'r Placeholder,
    dialect: &'r dyn Fn() -> Dialect,
    /// A bit for each fork: which spelling this rendering takes.
    choice: u8,
    forks: std::cell::Cell<u8>,
    most_forks: std::cell::Cell<u8>,
}

impl<'r> Renderer<'r> {
    pub fn new(
        rule: &'r Rule,
        decoding: &'r Decoding,
        placeholder: &'r Placeholder,
        dialect: &'r dyn Fn() -> Dialect,
    ) -> Renderer<'r> {
        Renderer { rule, decoding, placeholder, dialect, choice: 0, forks: 0.into(), most_forks: 0.into() }
    }

    /// Moves to the next choice, if there is one.
    pub fn choose_next(&mut self) -> bool {
        self.choice += 1;
        self.choice >> self.most_forks.get() == 0
    }

    /// Whether this choice takes the second spelling.
    fn fork(&self) -> Result<bool, &'static str> {
        let fork = Some(self.forks.get()).filter(|&fork| fork < MAX_FORKS).ok_or("can be spelt in too many ways")?;
        self.forks.set(fork + 1);
        self.most_forks.set(self.most_forks.get().max(fork + 1));
        Ok(self.choice >> fork & 1 == 1)
    }

    pub fn render(&self, lookup: Lookup<'_, '_>) -> Rendered {
        let mut text = Vec::with_capacity(64);
        self.forks.set(0);
        let mut unknown = None;
        let mut may_be_null = false;
        for part in self.rule.template.parts() {
            let known = text.len();
            match self.part(part, lookup, false, &mut text) {
                Ok(Printed::Value) => {}
                Ok(Printed::ValueOrNull) => may_be_null = true,
                Ok(Printed::Start(why)) => unknown = unknown.or(Some((text.len(), why.to_owned()))),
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

    fn part(&self, part: &Part, lookup: Lookup<'_, '_>, is_hashed: bool, out: &mut Vec<u8>) -> Result<Printed, String> {
        match part {
            Part::Text(literal) => {
                out.extend_from_slice(literal.as_bytes());
                Ok(Printed::Value)
            }
            Part::Column(name) => {
                let start = out.len();
                let printed = lookup(name).and_then(|(row, alias)| self.column(row, alias.unwrap_or(name), name, out));
                let is_caseless =
                    !is_hashed && self.decoding.column(name).is_some_and(|form| form.spelling == Spelling::Caseless);
                let printed = printed.and_then(|printed| match printed {
                    Printed::Value | Printed::ValueOrNull if is_caseless => Ok(printed.max(self.fold(start, out)?)),
                    _ => Ok(printed),
                });
                printed.map_err(|why| format!("`{name}` {why}"))
            }
            Part::Call(function, parts) => {
                let (mut argument, mut worst, mut known) = (Vec::new(), Printed::Value, None);
                for part in parts {
                    let printed = self.part(part, lookup, is_hashed || *function == Function::Sha256, &mut argument)?;
                    known = known.or(matches!(printed, Printed::Start(_)).then_some(argument.len()));
                    worst = worst.max(printed);
                }
                if let (Printed::Start(why), Function::Sha256) = (&worst, function) {
                    return Err((*why).to_owned());
                }
                call(*function, &argument[..known.unwrap_or(argument.len())], out)?;
                Ok(worst)
            }
        }
    }

    /// Adds a spelling for a column that ignores case. The database finds the row `José` for `jose`, and sidecars keep
    /// only keys in lower-case ASCII. So the value from `start` on has a second spelling, which covers every such text
    /// that may equal it.
    fn fold(&self, start: usize, out: &mut Vec<u8>) -> Result<Printed, &'static str> {
        let is_other_script = |c: char| {
            c.is_alphabetic() && matches!(c, '\u{370}'..='\u{1aaf}' | '\u{3040}'..='\u{9fff}' | '\u{ac00}'..='\u{d7a3}')
        };
        let value = &out[start..];
        if Spelling::Caseless.fit(value) == Fit::Sure
            || String::from_utf8_lossy(value).contains(is_other_script)
            || !self.fork()?
        {
            return Ok(Printed::Value);
        }
        let plain = value.iter().take_while(|byte| (b' '..=b'~').contains(byte)).count();
        let (end, whole) = (start + value[..plain].trim_ascii_end().len(), out.len());
        out.truncate(end);
        out[start..].make_ascii_lowercase();
        Ok(if end == whole { Printed::Value } else { Printed::Start(FOLDED) })
    }

    fn column(&self, row: &Row<'_>, name_in_row: &str, name: &str, out: &mut Vec<u8>) -> Result<Printed, &'static str> {
        let (cell, field) = (row.get(name_in_row).ok_or("is not in the record")?, row.field(name_in_row));
        let form = self.decoding.column(name);
        if let Some(ColumnForm { doubt: Doubt::All(why), .. }) = form {
            return Err(why);
        } else if self.placeholder.matches(cell) {
            return Err("holds the placeholder for an unchanged large value");
        }
        let start = out.len();
        let kind = match form {
            _ if *cell == Cell::Null => form.map(|form| form.kind).or_else(|| self.kind(field, name)),
            Some(form) if !self.decoding.is_unsure => Some(self.print_by_profile(form, field, cell, out)?),
            Some(form) if self.fork()? => self
                .print_by_profile(form, field, cell, out)
                .or_else(|_| self.print_by_record(field, name, cell, out))
                .map(Some)?,
            _ => Some(self.print_by_record(field, name, cell, out)?),
        };
        self.suspect_zero_date(form, kind, &out[start..])?;
        Ok(match cell {
            Cell::Null if form.is_some_and(|form| !form.nullable) => {
                return Err("is NULL, which its table does not allow");
            }
            Cell::Null => Printed::Null,
            Cell::Object(_) | Cell::Record(..)
                if self.rule.declared_type(name) != Some(ColumnType::Integer) && self.fork()? =>
            {
                out.push(if out[start..].contains(&b'.') { b'0' } else { b'.' });
                Printed::Start(STRIPPED)
            }
            _ if may_stand_for_null(field, cell) => Printed::ValueOrNull,
            _ => Printed::Value,
        })
    }

    /// Prints a cell by what the profile says. Returns the type that it was printed as.
    fn print_by_profile(
        &self,
        form: &ColumnForm,
        field: Option<&Field>,
        cell: &Cell<'_>,
        out: &mut Vec<u8>,
    ) -> Result<ColumnType, &'static str> {
        let mut kind = kind_by(form, field);
        match (&form.doubt, cell) {
            (Doubt::CutAt(length), Cell::Text(text)) if text.encode_utf16().count() >= *length => {
                return Err("may be cut");
            }
            (Doubt::CutAt(length), Cell::Bytes(bytes)) if bytes.len() >= *length => return Err("may be cut"),
            // A time past 2262 or before 1678 wraps round, and is then no whole microsecond.
            (_, Cell::Int(nanos)) if kind == ColumnType::Timestamp(TimeUnit::Nanos) && nanos % 1000 != 0 => {
                return Err(UNPRINTABLE);
            }
            (Doubt::MayBeUuid, _) if self.fork()? => kind = ColumnType::Uuid,
            _ => {}
        }
        print(cell, kind, form.coding, out).map(|()| kind).ok_or(UNPRINTABLE)
    }

    /// Prints a cell by the record and the rule alone. Returns the type that it was printed as.
    fn print_by_record(
        &self,
        field: Option<&Field>,
        name: &str,
        cell: &Cell<'_>,
        out: &mut Vec<u8>,
    ) -> Result<ColumnType, &'static str> {
        let (mut kind, mut coding) = (self.kind(field, name).ok_or(UNPRINTABLE)?, Coding::Base64);
        match (kind, cell) {
            (ColumnType::Plain, Cell::Int(..0)) if (self.dialect)() == Dialect::MySql && self.fork()? => {
                kind = ColumnType::Unsigned;
            }
            (ColumnType::Plain, Cell::Text(text))
                if is_upper_case_uuid(text) && (self.dialect)() == Dialect::SqlServer && self.fork()? =>
            {
                kind = ColumnType::Uuid;
            }
            (ColumnType::Uuid, Cell::Text(text)) if text.len() == 32 && self.fork()? => coding = Coding::Hex,
            _ => {}
        }
        print(cell, kind, coding, out).map(|()| kind).ok_or(UNPRINTABLE)
    }

    /// Fails if the value may stand for MySQL's zero date. `printed` is empty for NULL.
    fn suspect_zero_date(
        &self,
        form: Option<&ColumnForm>,
        kind: Option<ColumnType>,
        printed: &[u8],
    ) -> Result<(), &'static str> {
        if !matches!(kind, Some(ColumnType::Date | ColumnType::Timestamp(_))) {
            return Ok(());
        }
        let is_blank = matches!(printed, b"" | b"1970-01-01" | b"1970-01-01T00:00:00Z");
        let may_be_zero = match form.map(|form| &form.doubt) {
            Some(Doubt::ZeroDate(day)) => {
                is_blank || day.as_ref().is_some_and(|day| printed.starts_with(day.as_bytes()))
            }
            _ => is_blank && (self.dialect)() == Dialect::MySql,
        };
        if may_be_zero {
            Err("may be MySQL's zero date, which arrives as NULL, the epoch or the default")
        } else {
            Ok(())
        }
    }

    /// A column's type with no profile. The record's schema comes first, and the rule's `types` can only refine a plain
    /// value or bytes.
    fn kind(&self, field: Option<&Field>, name: &str) -> Option<ColumnType> {
        use ColumnType::{Boolean, Bytes, Integer, Plain, Unsigned, Uuid};
        let declared = self.rule.declared_type(name);
        match (field.map(|field| field.kind), declared) {
            (None, declared) => declared.or(Some(Plain)),
            (Some(Some(Plain)), Some(Uuid | Boolean | Integer | Unsigned)) | (Some(Some(Bytes)), Some(Uuid)) => {
                declared
            }
            (Some(kind), _) => kind,
        }
    }

    /// The row's version. Only a whole number is one: times tie and run backwards.
    pub fn version(&self, row: &Row<'_>) -> Option<Version> {
        let name = self.rule.version.as_deref()?;
        let (field, cell, form) = (row.field(name), row.get(name)?, self.decoding.column(name));
        if may_stand_for_null(field, cell) || form.is_some_and(|form| form.doubt != Doubt::None) {
            return None;
        }
        let form = form.filter(|_| !self.decoding.is_unsure);
        match form.map(|form| kind_by(form, field)).or_else(|| self.kind(field, name))? {
            ColumnType::Plain | ColumnType::Integer if matches!(cell, Cell::Int(_)) => cell.int().map(Version),
            kind @ (ColumnType::Decimal { scale: 0 } | ColumnType::Unsigned) => {
                let mut text = Vec::new();
                print(cell, kind, form.map(|form| form.coding).unwrap_or_default(), &mut text)?;
                std::str::from_utf8(&text).ok()?.parse().ok().map(Version)
            }
            _ => None,
        }
    }
}

/// A column's type with a profile. A record's schema dates from its write, so it knows a unit or a scale better than
/// the profile does.
fn kind_by(form: &ColumnForm, field: Option<&Field>) -> ColumnType {
    match field.and_then(|field| field.kind) {
        None | Some(ColumnType::Plain) => form.kind,
        Some(ColumnType::Bytes) if form.kind == ColumnType::Uuid => form.kind,
        Some(kind) => kind,
    }
}

fn is_upper_case_uuid(text: &str) -> bool {
    let fits = |(at, byte): (usize, u8)| match at {
        8 | 13 | 18 | 23 => byte == b'-',
        _ => matches!(byte, b'0'..=b'9' | b'A'..=b'F'),
    };
    text.len() == 36 && text.bytes().enumerate().all(fits)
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

/// What was printed for a part of a template, from best to worst.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Printed {
    Value,
    ValueOrNull,
    /// Only the start of the value is known, for this reason.
    Start(&'static str),
    Null,
}

fn may_stand_for_null(field: Option<&Field>, cell: &Cell<'_>) -> bool {
    field.is_some_and(|field| field.stands_for_null.as_ref() == Some(cell))
}
