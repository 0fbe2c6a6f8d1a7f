//! Walks a TOML document and collects faults, where a serde derive would stop at the first.
//!
//! A getter that meets a bad value notes the fault and returns `None`, so reading goes on with the
//! default. Whatever key no getter asked for is reported as unknown.

use std::{cell::RefCell, ops::RangeInclusive, path::PathBuf, time::Duration};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    Fault, Faults, Secret, Surroundings,
    fault::{line_of, paste_fault},
};

/// No duration is longer, so sums of a few of them fit in 64 bits of nanoseconds.
const MAX_DURATION: Duration = Duration::from_secs(365 * 86_400);

pub(super) type Value<'a> = Spanned<DeValue<'a>>;

pub(super) struct Document<'a> {
    text: &'a str,
    surroundings: Surroundings<'a>,
    faults: RefCell<Vec<Fault>>,
    /// Every `section.key` that was asked for.
    pub(super) keys: RefCell<Vec<String>>,
}

impl<'a> Document<'a> {
    pub fn new(text: &'a str, surroundings: Surroundings<'a>) -> Self {
        Document { text, surroundings, faults: RefCell::default(), keys: RefCell::default() }
    }

    pub fn read<T>(&self, read: impl FnOnce(&mut Table<'_>) -> T) -> T {
        let (root, errors) = DeTable::parse_recoverable(self.text);
        let value = Table::visit(self, "", Some(root.get_ref()), None, false, read);
        // A line that does not parse gets one fault: what was made of its remains would only mislead.
        let mut faults = self.faults.borrow_mut();
        let lines = errors.iter().filter_map(|error| Some(line_of(self.text, error.span()?.start)));
        let mut pasted: Vec<_> = lines.filter_map(|line| paste_fault(self.text, line)).collect();
        if !pasted.is_empty() {
            // Such a line may have hidden a header, and then nothing after it was read as it was meant.
            pasted.sort_by_key(|fault| fault.line);
            pasted.dedup();
            *faults = pasted;
            return value;
        }
        for error in errors.iter().rev() {
            let line = error.span().map(|span| line_of(self.text, span.start));
            faults.retain(|fault| fault.line != line);
            let cure = "write `key = \"value\"` with straight quotes, and each key once";
            faults.push(Fault::new(line, format!("not valid TOML: {}", error.message()), cure));
        }
        value
    }

    pub fn finish<T>(self, value: T) -> Result<T, Faults> {
        let faults = self.faults.into_inner();
        if faults.is_empty() { Ok(value) } else { Err(Faults::new(faults)) }
    }
}

pub(super) struct Table<'a> {
    document: &'a Document<'a>,
    name: &'static str,
    entries: Option<&'a DeTable<'a>>,
    line: Option<usize>,
    overridable: bool,
    asked: Vec<&'static str>,
}

impl<'a> Table<'a> {
    fn visit<T>(
        document: &'a Document<'a>,
        name: &'static str,
        entries: Option<&'a DeTable<'a>>,
        line: Option<usize>,
        overridable: bool,
        read: impl FnOnce(&mut Table<'_>) -> T,
    ) -> T {
        let mut table = Table { document, name, entries, line, overridable, asked: Vec::new() };
        let value = read(&mut table);
        table.report_unknown_keys();
        value
    }

    fn report_unknown_keys(&self) {
        for (key, _) in self.entries.into_iter().flatten() {
            let name: &str = key.get_ref();
            if self.asked.contains(&name) {
                continue;
            }
            let likeness = |known: &str| strsim::jaro_winkler(known, &name.to_lowercase());
            let nearest = self.asked.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let cure = match nearest.filter(|known| likeness(known) > 0.85) {
                Some(known) => format!("did you mean `{known}`?"),
                None => format!("remove it; the keys here are {}", self.asked.join(", ")),
            };
            let line = line_of(self.document.text, key.span().start);
            self.push(Some(line), format!("unknown key `{}`", self.path(name)), cure);
        }
    }

    pub fn surroundings(&self) -> Surroundings<'a> {
        self.document.surroundings
    }

    fn path(&self, key: &str) -> String {
        if self.name.is_empty() { key.to_owned() } else { format!("{}.{key}", self.name) }
    }

    fn push(&self, line: Option<usize>, problem: String, cure: impl Into<String>) {
        self.document.faults.borrow_mut().push(Fault::new(line, problem, cure));
    }

    fn peek(&self, key: &str) -> Option<&'a Value<'a>> {
        self.entries?.get(key)
    }

    /// The name and the value of the environment variable that overrides `key`, if one is set.
    fn overridden(&self, key: &str) -> Option<(String, String)> {
        let name = format!("FENCELINE_{}_{key}", self.name).to_uppercase();
        let value = (self.surroundings().env)(&name).filter(|_| self.overridable)?;
        Some((name, value))
    }

    pub fn has(&self, key: &str) -> bool {
        self.peek(key).is_some() || self.overridden(key).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_none_or(DeTable::is_empty)
    }

    pub fn value(&mut self, key: &'static str) -> Option<&'a Value<'a>> {
        self.asked.push(key);
        self.document.keys.borrow_mut().push(self.path(key));
        self.peek(key)
    }

    /// Notes a fault at `key`, or at the table's header if the key is absent.
    pub fn fault(&self, key: &str, problem: impl AsRef<str>, cure: impl Into<String>) {
        let (line, subject) = match self.overridden(key) {
            Some((name, _)) => (None, name),
            None => (self.peek(key).map(|value| self.line_at(value)).or(self.line), self.path(key)),
        };
        self.push(line, format!("`{subject}` {}", problem.as_ref()), cure);
    }

    /// Notes a fault at a value nested under one of this table's keys.
    pub fn fault_at(&self, value: &Value<'_>, problem: String, cure: impl Into<String>) {
        self.push(Some(self.line_at(value)), problem, cure);
    }

    fn line_at(&self, value: &Value<'_>) -> usize {
        line_of(self.document.text, value.span().start)
    }

    /// Reads `[name]`, whose keys the environment may override.
    pub fn section<T>(&mut self, name: &'static str, read: impl FnOnce(&mut Table<'_>) -> T) -> T {
        let value = self.value(name);
        let entries = value.and_then(|value| value.get_ref().as_table());
        if value.is_some() && entries.is_none() {
            self.fault(name, "must be a table", format!("write its header as [{name}]"));
        }
        Table::visit(self.document, name, entries, value.map(|value| self.line_at(value)), true, read)
    }

    /// Reads each `[[name]]`. `read` also gets the ones before it.
    pub fn list<T>(&mut self, name: &'static str, mut read: impl FnMut(&mut Table<'_>, &[T]) -> T) -> Vec<T> {
        let mut list = Vec::new();
        let Some(value) = self.value(name) else { return list };
        let cure = format!("write each header as [[{name}]]");
        let items = value.get_ref().as_array().map_or_else(
            || {
                self.fault(name, "must be a list of tables", &cure);
                std::slice::from_ref(value)
            },
            |items| &items[..],
        );
        for item in items {
            if let Some(entries) = item.get_ref().as_table() {
                let line = Some(self.line_at(item));
                let next = Table::visit(self.document, name, Some(entries), line, false, |table| read(table, &list));
                list.push(next);
            } else if value.get_ref().is_array() {
                self.fault_at(item, format!("each `{name}` must be a table"), &cure);
            }
        }
        list
    }

    /// Reads a scalar through `parse`. `expected` completes "write ...".
    pub fn parsed<T>(
        &mut self,
        key: &'static str,
        expected: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        let value = self.value(key);
        let text = match self.overridden(key) {
            Some((_, text)) => Ok(text),
            None => {
                let value = value?.get_ref();
                scalar(value).ok_or_else(|| format!("it is a TOML {}", value.type_str()))
            }
        };
        text.and_then(|text| parse(&text))
            .map_err(|why| self.fault(key, format!("is not valid: {why}"), format!("write {expected}")))
            .ok()
    }

    /// A string with no white space around it that is not empty.
    pub fn name(&mut self, key: &'static str) -> Option<String> {
        self.parsed(key, "a name in quotes, with no space around it", |text| match text {
            "" => Err("it is empty".to_owned()),
            _ if text.trim() != text => Err(format!("{text:?} begins or ends with a space")),
            _ => Ok(text.to_owned()),
        })
    }

    pub fn required_name(&mut self, key: &'static str, example: &str) -> String {
        if !self.has(key) {
            self.fault(key, "is missing", format!("add a line such as {key} = \"{example}\""));
        }
        self.name(key).unwrap_or_default()
    }

    pub fn names(&mut self, key: &'static str) -> Option<Vec<String>> {
        let value = self.value(key);
        if let Some((_, text)) = self.overridden(key) {
            return Some(text.split(',').map(|name| name.trim().to_owned()).collect());
        }
        let items = value?.get_ref().as_array();
        let names =
            items.and_then(|items| items.iter().map(|item| item.get_ref().as_str().map(str::to_owned)).collect());
        if names.is_none() {
            self.fault(key, "must be a list of strings", format!("write {key} = [\"a\", \"b\"]"));
        }
        names
    }

    pub fn choice<T: Copy>(&mut self, key: &'static str, choices: &[(&str, T)]) -> Option<T> {
        let names: Vec<_> = choices.iter().map(|(name, _)| format!("{name:?}")).collect();
        self.parsed(key, &names.join(" or "), |text| {
            let choice = choices.iter().find(|(name, _)| *name == text);
            choice.map(|(_, value)| *value).ok_or_else(|| format!("{text:?} is not one of its values"))
        })
    }

    pub fn flag(&mut self, key: &'static str) -> Option<bool> {
        self.parsed(key, "true or false", |text| text.parse().map_err(|_| format!("{text:?} is neither")))
    }

    pub fn count(&mut self, key: &'static str) -> Option<u32> {
        self.parsed(key, "a whole number, such as 1000", |text| {
            text.parse().map_err(|_| format!("{text:?} is not one"))
        })
    }

    pub fn count_within(&mut self, key: &'static str, range: RangeInclusive<u32>) -> Option<u32> {
        self.parsed(key, &format!("a whole number from {} to {}", range.start(), range.end()), |text| {
            text.parse().ok().filter(|count| range.contains(count)).ok_or_else(|| format!("{text:?} is not one"))
        })
    }

    pub fn path_to(&mut self, key: &'static str) -> Option<PathBuf> {
        self.name(key).map(PathBuf::from)
    }

    pub fn secret(&mut self, key: &'static str) -> Option<Secret> {
        let secret = Secret::from_toml(self.value(key)?.get_ref());
        if secret.is_none() {
            self.fault(key, "has a value of the wrong kind", Secret::FORMS);
        }
        secret
    }

    pub fn duration(&mut self, key: &'static str) -> Option<Duration> {
        self.parsed(key, "a duration with its unit, such as \"30s\" or \"50ms\"", |text| {
            // The library reads `M` as months, where a person means minutes.
            let duration = humantime::parse_duration(text).ok().filter(|_| !text.contains('M'));
            match duration.ok_or_else(|| format!("{text:?} is not a duration"))? {
                duration if duration > MAX_DURATION => Err("it is longer than a year".to_owned()),
                duration => Ok(duration),
            }
        })
    }

    pub fn positive_duration(&mut self, key: &'static str) -> Option<Duration> {
        let duration = self.duration(key)?;
        if duration.is_zero() {
            self.fault(key, "is zero", "give a longer time, or remove the key for its default");
            return None;
        }
        Some(duration)
    }

    pub fn bytes(&mut self, key: &'static str) -> Option<usize> {
        self.parsed(key, "a size such as \"256MiB\" or \"64KiB\"", |text| {
            let size = text.parse::<bytesize::ByteSize>().ok().and_then(|size| usize::try_from(size.as_u64()).ok());
            size.ok_or_else(|| format!("{text:?} is not a size"))
        })
    }
}

/// A string, a number or a boolean, as text.
pub(super) fn scalar(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string()),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        _ => None,
    }
}
