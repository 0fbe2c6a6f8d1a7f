//! A connector's settings, read as Debezium reads them. One that is absent has Debezium's default.

use std::collections::BTreeMap;

use regex::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

/// Settings are kept only if they begin with one of these, so that no password is ever held.
const KEPT: [&str; 47] = [
    "bigint.unsigned.handling.mode",
    "binary.handling.mode",
    "column.",
    "connector.class",
    "converters",
    "database.blacklist",
    "database.dbname",
    "database.exclude.list",
    "database.include.list",
    "database.server.name",
    "database.whitelist",
    "decimal.handling.mode",
    "errors.tolerance",
    "event.",
    "exactly.once.support",
    "extended.headers.enabled",
    "gtid.source.",
    "inconsistent.schema.handling.mode",
    "message.key.columns",
    "money.fraction.digits",
    "offsets.storage.topic",
    "plugin.name",
    "poll.interval.ms",
    "post.processors",
    "producer.override.acks",
    "producer.override.delivery.timeout.ms",
    "producer.override.max.in.flight.requests.per.connection",
    "producer.override.retries",
    "publication.name",
    "schema.blacklist",
    "schema.exclude.list",
    "schema.include.list",
    "schema.whitelist",
    "skip.messages.without.change",
    "skipped.operations",
    "slot.name",
    "slot.stream.params",
    "table.",
    "time.precision.mode",
    "toasted.value.placeholder",
    "tombstones.on.delete",
    "topic.delimiter",
    "topic.naming.strategy",
    "topic.prefix",
    "truncate.handling.mode",
    "unavailable.value.placeholder",
    "field.name.adjustment.mode",
];
/// The same, for what follows the name of a transform or a predicate.
const KEPT_OF_TRANSFORMS: [&str; 11] = [
    "type",
    "predicate",
    "negate",
    "pattern",
    "regex",
    "replacement",
    "topic.regex",
    "topic.replacement",
    "delete.handling.mode",
    "delete.tombstone.handling.mode",
    "drop.tombstones",
];
/// Enough for a list of the tag columns of thousands of tables.
const MAX_REGEX_BYTES: usize = 128 << 20;
const HASH_MASK: &str = "column.mask.hash";

/// Kafka Connect's part of the profile.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Connector {
    pub settings: BTreeMap<String, String>,
    /// Debezium's major and minor version.
    pub version: Option<(u32, u32)>,
}

/// An include list or an exclude list of the connector.
pub struct FilterList {
    pub setting: String,
    pub includes: bool,
    /// An error if only Java can read them.
    pub patterns: Result<Patterns, String>,
}

/// A connector's settings as Kafka Connect reads them from JSON: each value is text, and null means unset.
pub fn settings_from_json(object: &serde_json::Value) -> BTreeMap<String, String> {
    let settings = object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    settings.map(|(key, value)| (key.clone(), crate::decode::text_of(value))).collect()
}

impl Connector {
    /// Keeps only the settings that the profile judges.
    pub fn new(all: BTreeMap<String, String>, version: Option<&str>) -> Connector {
        let mut settings = BTreeMap::<String, String>::new();
        for (key, value) in all {
            if key.starts_with(HASH_MASK) {
                // The rest of its name is the salt.
                let masked = settings.entry(HASH_MASK.to_owned()).or_default();
                *masked = format!("{masked},{value}");
            } else if is_kept(&key) {
                settings.insert(key, value.trim().to_owned());
            }
        }
        let mut numbers = version.unwrap_or_default().split('.').map(|number| number.parse().ok());
        Connector { settings, version: numbers.next().flatten().zip(numbers.next().flatten()) }
    }

    /// A setting's value. A blank one counts as absent, and so does one that comes from a config provider.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.settings.get(key).map(String::as_str).filter(|value| !value.is_empty() && !is_provided(value))
    }

    /// A setting's value or `default`, in lower case, since Debezium ignores the case of a choice.
    pub fn choice(&self, key: &str, default: &str) -> String {
        self.get(key).unwrap_or(default).to_lowercase()
    }

    pub fn list(&self, key: &str) -> impl Iterator<Item = &str> {
        self.get(key).unwrap_or_default().split(',').map(str::trim).filter(|item| !item.is_empty())
    }

    /// The settings whose values come from a config provider, which Connect does not resolve for us.
    pub fn provided(&self) -> impl Iterator<Item = &str> {
        self.settings.iter().filter(|(_, value)| is_provided(value)).map(|(key, _)| key.as_str())
    }

    pub fn topic_prefix(&self) -> Option<&str> {
        self.get("topic.prefix").or(self.get("database.server.name"))
    }

    /// Whether the connector's class names one of these databases.
    pub fn is_of(&self, databases: &[&str]) -> bool {
        let class = self.choice("connector.class", "");
        databases.iter().any(|database| class.contains(database))
    }

    /// The publication's name. `None` for a decoding plug-in that uses none.
    pub fn publication(&self) -> Option<&str> {
        (self.choice("plugin.name", "decoderbufs") == "pgoutput")
            .then(|| self.get("publication.name").unwrap_or("dbz_publication"))
    }

    /// Whether the connector skips `operation`, which is `c`, `u`, `d` or `t`.
    pub fn skips(&self, operation: &str) -> bool {
        match self.get("skipped.operations") {
            None => operation == "t",
            Some(_) => self.list("skipped.operations").any(|skipped| skipped.eq_ignore_ascii_case(operation)),
        }
    }

    /// The list that filters `level`, which is `database`, `schema`, `table` or `column`.
    pub fn filter(&self, level: &str) -> Option<FilterList> {
        let is_first_series = self.version.is_some_and(|(major, _)| major < 2);
        let names = [("include.list", true), ("whitelist", true), ("exclude.list", false), ("blacklist", false)];
        let names = names.into_iter().filter(|(name, _)| is_first_series || name.ends_with(".list"));
        names.map(|(name, includes)| (format!("{level}.{name}"), includes)).find_map(|(key, includes)| {
            let patterns = Patterns::new(&key, self.get(&key)?);
            Some(FilterList { setting: key, includes, patterns })
        })
    }

    /// Each setting that masks or truncates columns, with the length if it truncates.
    pub fn masks(&self) -> impl Iterator<Item = (&str, Option<usize>, Result<Patterns, String>)> {
        self.settings.keys().filter_map(|key| {
            let cut = key.strip_prefix("column.truncate.to.").and_then(|rest| rest.split('.').next()?.parse().ok());
            let value = self.get(key).filter(|_| cut.is_some() || key.starts_with("column.mask."))?;
            Some((key.as_str(), cut, Patterns::new(key, value)))
        })
    }
}

fn is_kept(key: &str) -> bool {
    match key.split_once('.') {
        Some(("transforms" | "predicates", rest)) => {
            KEPT_OF_TRANSFORMS.iter().any(|kept| rest.strip_suffix(kept).is_some_and(|name| name.ends_with('.')))
        }
        _ => key == "transforms" || KEPT.iter().any(|kept| key.starts_with(kept)),
    }
}

fn is_provided(value: &str) -> bool {
    value.split("${").skip(1).any(|rest| rest.split('}').next().is_some_and(|inside| inside.contains(':')))
}

/// A comma-separated list of regular expressions. One must match the whole name, ignoring case.
pub struct Patterns(Regex);

impl Patterns {
    fn new(key: &str, list: &str) -> Result<Patterns, String> {
        let list = list.replace("\\,", "\0");
        let groups = list.split(',').map(|pattern| format!("(?:{})", pattern.trim().replace('\0', ",")));
        java_regex(&groups.collect::<Vec<_>>().join("|"), true).map(Patterns).ok_or_else(|| unreadable(key))
    }

    pub fn matches(&self, name: &str) -> bool {
        self.0.is_match(name)
    }
}

/// Compiles a Java pattern to match whole names. `None` for what only Java can read, such as a look-ahead.
pub(super) fn java_regex(pattern: &str, any_case: bool) -> Option<Regex> {
    let mut pieces = pattern.split("\\Q");
    let first = pieces.next().unwrap_or_default().to_owned();
    let pattern = pieces.fold(first, |pattern, piece| {
        let (quoted, rest) = piece.split_once("\\E").unwrap_or((piece, ""));
        pattern + &regex::escape(quoted) + rest
    });
    RegexBuilder::new(&format!("^(?:{pattern})$")).case_insensitive(any_case).size_limit(MAX_REGEX_BYTES).build().ok()
}

pub(super) fn unreadable(key: &str) -> String {
    format!("{key} holds a regular expression that only Java can read")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connector(settings: &[(&str, &str)]) -> Connector {
        Connector::new(settings.iter().map(|&(key, value)| (key.into(), value.into())).collect(), Some("3.7.1.Final"))
    }

    #[test]
    fn no_secret_is_kept() {
        let kept = connector(&[
            ("database.password", "hunter2"),
            ("producer.override.sasl.jaas.config", "hunter2"),
            ("schema.history.internal.producer.ssl.key.password", "hunter2"),
            ("transforms.seal.secret", "hunter2"),
            ("column.mask.hash.SHA-256.with.salt.hunter2", "public.t.login"),
        ]);
        assert!(!format!("{kept:?}").contains("hunter2"), "{kept:?}");
        assert!(kept.masks().any(|(_, _, patterns)| patterns.unwrap().matches("public.t.login")));
    }

    #[test]
    fn lists_match_whole_names_in_any_case() {
        let connector = connector(&[("table.include.list", r"public.t, public.e_\d{1\,2},\Qa.b+\E")]);
        let patterns = connector.filter("table").unwrap().patterns.unwrap();
        let matched =
            ["PUBLIC.T", "public.tt", "public.e_12", "public.e_123", "a.b+"].map(|name| patterns.matches(name));
        assert_eq!(matched, [true, false, true, false, true]);
    }
}
