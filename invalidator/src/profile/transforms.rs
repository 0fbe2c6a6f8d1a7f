//! What a connector's transforms do to the records of one table.

use regex::Regex;

use super::connector::{Connector, unreadable, whole};

/// These add to a record or move it between partitions, and leave its key and its rows alone.
const HARMLESS: [&str; 4] = ["PartitionRouting", "ExtractChangedRecordState", "InsertHeader", "HeaderToValue"];

enum Effect {
    Route(Regex, String),
    /// With what it does to deletes, if that is known.
    Unwrap {
        drops_deletes: Option<bool>,
    },
    Drop,
    Unknown(String),
}

struct Transform {
    name: String,
    /// The topics that it applies to, or with `true` does not apply to.
    only: Option<(Regex, bool)>,
    effect: Effect,
}

pub struct Transforms(Vec<Transform>);

/// Each field but the first names a transform.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Passage {
    pub topic: String,
    pub dropped_by: Option<String>,
    pub unwrapped_by: Option<String>,
    /// With whether that is certain.
    pub deletes_dropped_by: Option<(String, bool)>,
    /// With why.
    pub unknown: Option<(String, String)>,
}

impl Transforms {
    pub fn of(connector: &Connector) -> Transforms {
        Transforms(connector.list("transforms").filter_map(|name| Transform::read(connector, name)).collect())
    }

    pub fn may_route(&self) -> bool {
        self.0.iter().any(|transform| matches!(transform.effect, Effect::Route(..) | Effect::Unknown(_)))
    }

    /// Follows a record from the topic that Debezium gives it.
    pub fn follow(&self, topic: String) -> Passage {
        let mut passage = Passage { topic, ..Passage::default() };
        for Transform { name, only, effect } in &self.0 {
            if only.as_ref().is_some_and(|(topics, negate)| topics.is_match(&passage.topic) == *negate) {
                continue;
            }
            match effect {
                Effect::Route(from, to) => passage.topic = from.replace(&passage.topic, to).into_owned(),
                Effect::Unwrap { drops_deletes } => {
                    passage.unwrapped_by = Some(name.clone());
                    let drops = (*drops_deletes != Some(false)).then(|| (name.clone(), drops_deletes.is_some()));
                    passage.deletes_dropped_by = passage.deletes_dropped_by.or(drops);
                }
                // After an unknown one, the topic that its predicate sees is not known either.
                Effect::Drop if passage.unknown.is_none() || only.is_none() => passage.dropped_by = Some(name.clone()),
                Effect::Drop => {}
                Effect::Unknown(why) => passage.unknown = passage.unknown.or(Some((name.clone(), why.clone()))),
            }
        }
        passage
    }
}

impl Transform {
    fn read(connector: &Connector, name: &str) -> Option<Transform> {
        let get = |key: &str| connector.get(&format!("transforms.{name}.{key}"));
        let class = get("type").unwrap_or_default();
        let is_stock = class.starts_with("io.debezium.") || class.starts_with("org.apache.kafka.connect.transforms.");
        let kind = class.rsplit('.').next().filter(|_| is_stock).unwrap_or_default();
        let route = |from: &str, to: &str| match (get(from).and_then(|from| whole(from, false)), get(to)) {
            (Some(from), Some(to)) => Effect::Route(from, replacement(to)),
            _ => Effect::Unknown(unreadable(from)),
        };
        let mut effect = match kind {
            _ if HARMLESS.contains(&kind) => return None,
            "RegexRouter" => route("regex", "replacement"),
            "ByLogicalTableRouter" | "ToLogicalTopicRouter" => route("topic.regex", "topic.replacement"),
            "ExtractNewRecordState" | "ExtractNewDocumentState" => {
                Effect::Unwrap { drops_deletes: drops_deletes(connector, &get) }
            }
            "Filter" if class.starts_with("org.apache.") => Effect::Drop,
            _ => Effect::Unknown(format!("{class} may drop or alter records")),
        };
        let only = get("predicate").map(|predicate| {
            let of_predicate = |key: &str| connector.get(&format!("predicates.{predicate}.{key}"));
            of_predicate("type").filter(|class| class.ends_with(".TopicNameMatches"))?;
            let negate = get("negate").is_some_and(|negate| negate.eq_ignore_ascii_case("true"));
            Some((whole(of_predicate("pattern")?, false)?, negate))
        });
        if matches!(only, Some(None)) {
            effect = Effect::Unknown("its predicate is not a plain TopicNameMatches".to_owned());
        }
        Some(Transform { name: name.to_owned(), only: only.flatten(), effect })
    }
}

/// Debezium 3.2 removed the two older settings, and no longer drops deletes by default.
fn drops_deletes<'a>(connector: &Connector, get: &dyn Fn(&str) -> Option<&'a str>) -> Option<bool> {
    if let Some(mode) = get("delete.tombstone.handling.mode") {
        return Some(mode.eq_ignore_ascii_case("drop"));
    }
    let keeps_tombstones =
        get("drop.tombstones") == Some("false") && connector.get("tombstones.on.delete") != Some("false");
    let older_drops =
        get("delete.handling.mode").is_none_or(|mode| mode.eq_ignore_ascii_case("drop")) && !keeps_tombstones;
    if older_drops { connector.version.map(|version| version < (3, 2)) } else { Some(false) }
}

/// From Java's `$1x` and `\$` to the regex crate's `${1}x` and `$$`.
fn replacement(java: &str) -> String {
    let (mut out, mut chars) = (String::new(), java.chars().peekable());
    while let Some(next) = chars.next() {
        match (next, chars.next_if(|after| next == '\\' || (next == '$' && after.is_ascii_digit()))) {
            ('$', Some(group)) => out += &format!("${{{group}}}"),
            (_, Some('$')) => out += "$$",
            (plain, escaped) => out.push(escaped.unwrap_or(plain)),
        }
    }
    out
}
