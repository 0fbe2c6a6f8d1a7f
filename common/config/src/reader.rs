//! Walks a TOML document and collects all its faults, where a serde derive would stop at the first.
//!
//! A getter that meets a bad value records the fault and returns `None` or the default, so reading goes on. Each getter
//! also declares its key with the key's JSON Schema, and a key that no getter declared is reported as unknown. So a
//! section's function must ask for all its keys, whichever of them the file has.

use std::cell::RefCell;

use serde_json::{Map, Value as Json, json};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::{
    context::ParseContext,
    fault::{Fault, Faults},
    scalar::{Scalar, text_of},
    text::{file_format_fault, line_of, paste_fault},
};

pub(crate) type Value<'a> = Spanned<DeValue<'a>>;

/// The text that is being read, and the faults found in it so far.
pub(crate) struct Document<'a> {
    text: &'a str,
    context: ParseContext<'a>,
    faults: RefCell<Vec<Fault>>,
}

impl<'a> Document<'a> {
    pub fn new(text: &'a str, context: ParseContext<'a>) -> Self {
        Document { text, context, faults: RefCell::default() }
    }

    /// Runs `read` on the root table. Also returns the JSON Schema of the keys that it asked for.
    pub fn read<T>(&self, read: impl FnOnce(&mut Table<'_>) -> T) -> (T, Json) {
        let (root, errors) = DeTable::parse_recoverable(self.text);
        let result = Table::visit(self, "", Some(root.get_ref()), None, false, read);
        if !errors.is_empty() {
            self.report_syntax_errors(&errors);
        }
        result
    }

    fn report_syntax_errors(&self, errors: &[toml::de::Error]) {
        let mut faults = self.faults.borrow_mut();
        let line_of_error = |error: &toml::de::Error| error.span().map(|span| line_of(self.text, span.start));
        let mut causes: Vec<_> = match file_format_fault(self.text) {
            Some(fault) => vec![fault],
            None => errors.iter().filter_map(|error| paste_fault(self.text, line_of_error(error)?)).collect(),
        };
        if !causes.is_empty() {
            // Such damage may have hidden a header, and then the faults in the keys below it are spurious.
            causes.sort_by_key(|fault| fault.line);
            causes.dedup();
            *faults = causes;
            return;
        }
        // A line that does not parse gets one fault: faults in what the parser recovered from it would mislead.
        for error in errors.iter().rev() {
            let line = line_of_error(error);
            faults.retain(|fault| fault.line != line);
            let cure = "write `key = \"value\"` with straight quotes, and each key once";
            faults.push(Fault::new(line, format!("not valid TOML: {}", error.message()), cure));
        }
    }

    pub fn finish<T>(self, value: T) -> Result<T, Faults> {
        let faults = self.faults.into_inner();
        if faults.is_empty() { Ok(value) } else { Err(Faults::new(faults)) }
    }
}

/// The root, a `[section]` or one `[[item]]` of a list.
pub(crate) struct Table<'a> {
    document: &'a Document<'a>,
    name: &'static str,
    /// `None` if the file lacks the section.
    entries: Option<&'a DeTable<'a>>,
    /// The line of the header.
    line: Option<usize>,
    /// Whether environment variables override the keys.
    overridable: bool,
    /// The keys that were asked for, in that order, each with its JSON Schema.
    declared: Vec<(&'static str, Json)>,
    /// JSON Schemas that say which keys must be present.
    requirements: Vec<Json>,
}

impl<'a> Table<'a> {
    /// Runs `read` on a table. Also returns the table's JSON Schema.
    fn visit<T>(
        document: &'a Document<'a>,
        name: &'static str,
        entries: Option<&'a DeTable<'a>>,
        line: Option<usize>,
        overridable: bool,
        read: impl FnOnce(&mut Table<'_>) -> T,
    ) -> (T, Json) {
        let mut table =
            Table { document, name, entries, line, overridable, declared: Vec::new(), requirements: Vec::new() };
        let value = read(&mut table);
        table.report_unknown_keys();
        let properties: Map<_, _> = table.declared.into_iter().map(|(key, schema)| (key.to_owned(), schema)).collect();
        let mut schema = closed_object(properties.into());
        if !table.requirements.is_empty() {
            schema["allOf"] = table.requirements.into();
        }
        (value, schema)
    }

    fn report_unknown_keys(&self) {
        let declared: Vec<_> = self.declared.iter().map(|(key, _)| *key).collect();
        for (key, _) in self.entries.into_iter().flatten() {
            let name: &str = key.get_ref();
            if declared.contains(&name) {
                continue;
            }
            let likeness = |known: &str| strsim::jaro_winkler(known, &name.to_lowercase());
            let nearest = declared.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let cure = match nearest.filter(|known| likeness(known) > 0.85) {
                Some(known) => format!("did you mean `{known}`?"),
                None => format!("remove it; the keys here are {}", declared.join(", ")),
            };
            let line = line_of(self.document.text, key.span().start);
            self.push(Some(line), format!("unknown key `{}`", self.path(name)), cure);
        }
    }

    pub fn context(&self) -> ParseContext<'a> {
        self.document.context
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
        let value = (self.context().env)(&name).filter(|_| self.overridable)?;
        Some((name, value))
    }

    /// Whether the file or the environment sets `key`, validly or not.
    pub fn has(&self, key: &str) -> bool {
        self.peek(key).is_some() || self.overridden(key).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_none_or(DeTable::is_empty)
    }

    /// Declares `key`, and returns its value for the caller to parse. The environment does not override it.
    pub fn value(&mut self, key: &'static str, schema: Json) -> Option<&'a Value<'a>> {
        self.declared.push((key, schema));
        self.peek(key)
    }

    pub fn require(&mut self, key: &str, cure: &str) {
        self.requirements.push(json!({"required": [key]}));
        if !self.has(key) {
            self.fault(key, "is missing", cure);
        }
    }

    /// Requires `key` unless the table has the key `exemption`.
    pub fn require_unless(&mut self, exemption: &str, key: &str, cure: &str) {
        self.requirements.push(json!({"anyOf": [{"required": [key]}, {"required": [exemption]}]}));
        if !self.has(key) && !self.has(exemption) {
            self.fault(key, "is missing", cure);
        }
    }

    /// Records a fault at `key`, or at the table's header if the key is absent.
    pub fn fault(&self, key: &str, problem: impl AsRef<str>, cure: impl Into<String>) {
        let (line, subject) = match self.overridden(key) {
            Some((name, _)) => (None, name),
            None => (self.peek(key).map(|value| self.line_at(value)).or(self.line), self.path(key)),
        };
        self.push(line, format!("`{subject}` {}", problem.as_ref()), cure);
    }

    /// Records a fault at a value nested under one of this table's keys.
    pub fn fault_at(&self, value: &Value<'_>, problem: String, cure: impl Into<String>) {
        self.push(Some(self.line_at(value)), problem, cure);
    }

    fn line_at(&self, value: &Value<'_>) -> usize {
        line_of(self.document.text, value.span().start)
    }

    /// Reads `[name]`, whose keys the environment may override.
    pub fn section<T>(&mut self, name: &'static str, read: impl FnOnce(&mut Table<'_>) -> T) -> T {
        let value = self.peek(name);
        let entries = value.and_then(|value| value.get_ref().as_table());
        if value.is_some() && entries.is_none() {
            self.fault(name, "must be a table", format!("write its header as [{name}]"));
        }
        let line = value.map(|value| self.line_at(value));
        let (section, schema) = Table::visit(self.document, name, entries, line, true, read);
        self.declared.push((name, schema));
        section
    }

    /// Reads each `[[name]]`. `read` also gets the items before the current one.
    pub fn list<T>(&mut self, name: &'static str, mut read: impl FnMut(&mut Table<'_>, &[T]) -> T) -> Vec<T> {
        let mut list = Vec::new();
        let mut schema = json!({"type": "array"});
        let Some(value) = self.peek(name) else {
            self.declared.push((name, schema));
            return list;
        };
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
                let (next, item_schema) =
                    Table::visit(self.document, name, Some(entries), line, false, |table| read(table, &list));
                list.push(next);
                schema["items"] = item_schema;
            } else if value.get_ref().is_array() {
                self.fault_at(item, format!("each `{name}` must be a table"), &cure);
            }
        }
        self.declared.push((name, schema));
        list
    }

    /// Reads an optional setting. `None` if it is absent or not valid.
    pub fn get<T>(&mut self, key: &'static str, scalar: Scalar<T>) -> Option<T> {
        let Scalar { schema, expected, parse, limit } = scalar;
        let in_file = self.value(key, schema);
        let text = match self.overridden(key) {
            Some((_, text)) => Ok(text),
            None => {
                let value = in_file?.get_ref();
                text_of(value).ok_or_else(|| format!("it is a TOML {}", value.type_str()))
            }
        };
        let value = text
            .and_then(|text| parse(&text))
            .map_err(|why| self.fault(key, format!("is not valid: {why}"), format!("write {expected}")))
            .ok()?;
        if let Some(limit) = limit.filter(|limit| !(limit.allows)(&value)) {
            self.fault(key, limit.problem, limit.cure);
            return None;
        }
        Some(value)
    }

    /// Reads a setting with a fixed default, which is written as a user would write it and goes into the JSON Schema.
    /// Use `get` if the default depends on another setting.
    pub fn get_or<T>(&mut self, key: &'static str, mut scalar: Scalar<T>, default: impl Into<Json>) -> T {
        let default = default.into();
        let text = default.as_str().map_or_else(|| default.to_string(), str::to_owned);
        let fallback = (scalar.parse)(&text).expect("the default is valid");
        scalar.schema["default"] = default;
        self.get(key, scalar).unwrap_or(fallback)
    }

    /// Reads a list of strings, each described by `item_schema`. An environment variable separates them with commas.
    pub fn strings(&mut self, key: &'static str, item_schema: Json) -> Option<Vec<String>> {
        let value = self.value(key, json!({"type": "array", "items": item_schema}));
        if let Some((_, text)) = self.overridden(key) {
            return Some(text.split(',').map(|item| item.trim().to_owned()).collect());
        }
        let strings = strings_of(value?.get_ref());
        if strings.is_none() {
            self.fault(key, "must be a list of strings", format!("write {key} = [\"a\", \"b\"]"));
        }
        strings
    }
}

/// `None` unless the value is an array of strings.
pub(crate) fn strings_of(value: &DeValue<'_>) -> Option<Vec<String>> {
    value.as_array()?.iter().map(|item| item.get_ref().as_str().map(str::to_owned)).collect()
}

/// The JSON Schema of a table that allows only these properties.
pub(crate) fn closed_object(properties: Json) -> Json {
    let mut schema = json!({"type": "object", "additionalProperties": false});
    schema["properties"] = properties;
    schema
}
