//! `[[rule]]`, and the column types that a rule can declare.

use std::str::FromStr;

use fenceline_schemas::{
    RuleState,
    coverage::{CoveredRule, Spelling, Target, WriteKind},
    tags,
    template::Template,
};
use serde_json::json;

use crate::{
    reader::Table,
    scalar,
    source::{Proof, Source, read_table_name},
    tracked::Tracked,
};

/// Maps the rows of a table to the keys or prefixes that they invalidate.
#[derive(Debug, Clone)]
pub struct Rule {
    /// An index into `Config::sources`.
    pub source: usize,
    /// `*` stands for any run of characters, here and in `topic`.
    pub table: String,
    pub topic: String,
    /// Whether the topic is not Debezium's default for the table, so that it may carry other tables too.
    pub is_rerouted: bool,
    /// The kinds of write that the rule applies to.
    pub on: Vec<WriteKind>,
    pub target: Target,
    pub template: Template,
    /// The column that holds the row's version.
    pub version: Option<String>,
    /// Whether updates and deletes carry every column of the old row.
    pub full_old_row: bool,
    /// Columns whose old value may be taken from the new row.
    pub unchanging: Vec<String>,
    /// Declared column types. They override the profile's.
    pub types: Vec<(String, ColumnType)>,
    pub kind: RuleKind,
}

/// Where a rule comes from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RuleKind {
    /// A `[[rule]]`.
    Written,
    /// The tag of a tracked table, which has these tag columns.
    TableTag(Vec<String>),
    /// The tags of one such column.
    ColumnTag,
}

/// How to interpret a column's encoded value when printing it into a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ColumnType {
    /// Printed as it is encoded.
    Plain,
    Integer,
    /// A 64-bit unsigned integer. Debezium wraps the upper half round to negative numbers.
    Unsigned,
    /// Encoded as a boolean, or as 0 and 1.
    Boolean,
    /// Encoded as text, or as 16 bytes.
    Uuid,
    Bytes,
    Decimal {
        scale: i32,
    },
    /// Days since 1970.
    Date,
    /// Time since midnight.
    Time(TimeUnit),
    /// Time since 1970, or ISO 8601 text with an offset.
    Timestamp(TimeUnit),
}

/// The unit of an encoded time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeUnit {
    Millis,
    Micros,
    Nanos,
}

const TYPE_NAMES: [(&str, ColumnType); 14] = [
    ("text", ColumnType::Plain),
    ("integer", ColumnType::Integer),
    ("unsigned", ColumnType::Unsigned),
    ("boolean", ColumnType::Boolean),
    ("uuid", ColumnType::Uuid),
    ("bytes", ColumnType::Bytes),
    ("date", ColumnType::Date),
    ("time_ms", ColumnType::Time(TimeUnit::Millis)),
    ("time_us", ColumnType::Time(TimeUnit::Micros)),
    ("time_ns", ColumnType::Time(TimeUnit::Nanos)),
    ("timestamp_ms", ColumnType::Timestamp(TimeUnit::Millis)),
    ("timestamp_us", ColumnType::Timestamp(TimeUnit::Micros)),
    ("timestamp_ns", ColumnType::Timestamp(TimeUnit::Nanos)),
    ("timestamptz", ColumnType::Timestamp(TimeUnit::Micros)),
];

impl Rule {
    pub fn declared_type(&self, column: &str) -> Option<ColumnType> {
        self.types.iter().find(|(name, _)| name == column).map(|&(_, kind)| kind)
    }

    /// The rule as a coverage lists it, with only what the configuration says of it.
    pub fn declared_coverage(&self) -> CoveredRule {
        CoveredRule {
            table: self.table.clone(),
            template: self.template.to_string(),
            target: self.target,
            on: WriteKind::ALL.into_iter().filter(|write| self.on.contains(write)).collect(),
            state: RuleState::Unverified,
            columns: self.types.iter().map(|(name, kind)| (name.clone(), kind.spelling())).collect(),
            widens_to: None,
            source: None,
            digest: None,
        }
    }
}

impl ColumnType {
    /// Which texts a column can print as, judging by its declared type alone.
    pub fn spelling(self) -> Spelling {
        if matches!(self, ColumnType::Integer | ColumnType::Unsigned) { Spelling::Integer } else { Spelling::Unknown }
    }
}

impl FromStr for ColumnType {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        if let Some(digits) = text.strip_prefix("decimal(").and_then(|rest| rest.strip_suffix(')')) {
            // As in SQL: `decimal(20)` has a scale of zero.
            let (precision, scale) = digits.split_once(',').unwrap_or((digits, "0"));
            precision.trim().parse::<u16>().map_err(drop)?;
            return scale.trim().parse().map(|scale| ColumnType::Decimal { scale }).map_err(drop);
        }
        TYPE_NAMES.iter().find(|(name, _)| *name == text).map(|(_, kind)| *kind).ok_or(())
    }
}

pub(crate) fn read(table: &mut Table<'_>, sources: &[Source]) -> Rule {
    let source = read_source(table, sources);
    table.require("table", "add a line such as table = \"public.branch\"");
    let name = read_table_name(table, "table");
    let expected = "text with {column} in it; {{ and }} stand for braces";
    let parse_key = |text: &str| if text.is_empty() { Err("it is empty".into()) } else { text.parse() };
    let key = table.get("key", scalar::string(expected, parse_key));
    let prefix = table.get("prefix", scalar::string(expected, str::parse));
    match (table.has("key"), table.has("prefix")) {
        (true, true) => table.fault("prefix", "stands beside `key`", "keep one of them, or write two rules"),
        (false, false) => {
            table.fault("key", "is missing", "add key = \"ref:{repo_id}/{name}\" or prefix = \"ref:{repo_id}/\"")
        }
        _ => {}
    }
    let target = if table.has("key") { Target::Key } else { Target::Prefix };
    let version = table.get("version", scalar::name());
    if version.is_some() && !table.has("key") && table.has("prefix") {
        table.fault("version", "has no meaning for a prefix", "remove it");
    }
    let topic_pattern = scalar::string("the topic's name, in which `*` stands for any run of characters", |text| {
        let legal =
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-*".contains(&byte));
        legal.then(|| text.to_owned()).ok_or_else(|| format!("{text:?} cannot name a topic"))
    });
    let topic = table.get("topic", topic_pattern);
    let ordered_topic =
        sources.get(source).filter(|source| source.proof == Proof::Order).map(|source| source.heartbeat_topic.clone());
    if topic.is_some() && ordered_topic.is_some() && topic != ordered_topic {
        table.fault("topic", "is not the one topic of a source with proof = \"order\"", "remove it");
    }
    let topic = ordered_topic.or(topic);
    Rule {
        source,
        is_rerouted: topic.is_some(),
        topic: topic.or_else(|| sources.get(source).map(|source| source.topic_of(&name))).unwrap_or_default(),
        on: read_writes(table),
        table: name,
        target,
        template: key.or(prefix).unwrap_or_default(),
        version,
        full_old_row: table.get_or("old_row", scalar::choice([("full", true), ("key", false)]), "key"),
        unchanging: table.strings("unchanging", json!({"type": "string"})).unwrap_or_default(),
        types: read_types(table),
        kind: RuleKind::Written,
    }
}

/// The rules of the tracked tables: for each its own tag, and then one for each of its tag columns.
pub(crate) fn of_tags(sources: &[Source]) -> Vec<Rule> {
    let mut rules = Vec::new();
    for (index, source) in sources.iter().enumerate() {
        let is_rerouted = source.proof == Proof::Order;
        for Tracked { table, columns } in &source.tracked {
            let rule = |template: String, kind| Rule {
                source: index,
                table: table.clone(),
                topic: if is_rerouted { source.heartbeat_topic.clone() } else { source.topic_of(table) },
                is_rerouted,
                on: WriteKind::ALL.into(),
                target: Target::Key,
                template: template.parse().expect("a tag escapes braces, and its column's name has been checked"),
                version: None,
                full_old_row: false,
                unchanging: Vec::new(),
                types: Vec::new(),
                kind,
            };
            let prefix = tags::table_prefix(&source.name, table);
            rules.push(rule(tags::of_table(&prefix), RuleKind::TableTag(columns.clone())));
            rules.extend(columns.iter().map(|column| rule(tag_template(&prefix, column), RuleKind::ColumnTag)));
        }
    }
    rules
}

/// The template of a column's tags.
pub fn tag_template(table_prefix: &str, column: &str) -> String {
    tags::of_value(table_prefix, column, format_args!("{{{column}}}"))
}

fn read_writes(table: &mut Table<'_>) -> Vec<WriteKind> {
    let all = [("insert", WriteKind::Insert), ("update", WriteKind::Update), ("delete", WriteKind::Delete)];
    let Some(names) = table.strings("on", json!({"enum": all.map(|(name, _)| name)})) else {
        return all.map(|(_, write)| write).into();
    };
    let writes: Vec<_> = names.iter().filter_map(|name| Some(all.iter().find(|(known, _)| known == name)?.1)).collect();
    if writes.is_empty() || writes.len() < names.len() {
        table.fault("on", "is not valid", "list some of \"insert\", \"update\" and \"delete\"");
    }
    writes
}

fn read_source(table: &mut Table<'_>, sources: &[Source]) -> usize {
    let name = table.get("source", scalar::name());
    let found = match &name {
        Some(name) => sources.iter().position(|source| source.name == *name),
        None => (sources.len() == 1).then_some(0),
    };
    if found.is_none() {
        let names: Vec<_> = sources.iter().map(|source| format!("{:?}", source.name)).collect();
        let cure = if names.is_empty() {
            "add a [[source]]".to_owned()
        } else {
            format!("write source = {}", names.join(" or "))
        };
        table.fault("source", if name.is_some() { "names no [[source]]" } else { "is missing" }, cure);
    }
    found.unwrap_or(0)
}

fn read_types(table: &mut Table<'_>) -> Vec<(String, ColumnType)> {
    let schema = json!({"type": "object", "additionalProperties": {"type": "string"}});
    let Some(value) = table.value("types", schema) else { return Vec::new() };
    let Some(entries) = value.get_ref().as_table() else {
        table.fault("types", "must be a table", "write types = { amount = \"decimal(12,2)\" }");
        return Vec::new();
    };
    let types = entries.iter().filter_map(|(column, value)| {
        let kind = value.get_ref().as_str().and_then(|text| text.parse().ok());
        if kind.is_none() {
            let names = TYPE_NAMES.map(|(name, _)| name).join(", ");
            let problem = format!("the type of `{}` is not known", column.get_ref());
            table.fault_at(value, problem, format!("write one of {names} or decimal(PRECISION,SCALE)"));
        }
        Some((column.get_ref().to_string(), kind?))
    });
    types.collect()
}
