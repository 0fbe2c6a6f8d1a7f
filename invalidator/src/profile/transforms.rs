//! What a connector's transforms do to the records of one table.

use regex::Regex;

use super::connector::{Connector, java_regex, unreadable};

/// These add to a record or move it between partitions, and leave its key and its rows alone.
const HARMLESS: [&str; 4] = ["PartitionRouting", "ExtractChangedRecordState", "InsertHeader", "HeaderToValue"];
/// These change a record's key or drop its headers, and leave its rows alone.
const BESIDE_ROWS: [&str; 2] = ["ReplaceField$Key", "DropHeaders"];

enum Effect {
    Route(Regex, String),
    /// Replaces the envelope with the row. `drops_deletes` is `None` if that depends on an unknown version.
    Unwrap {
        drops_deletes: Option<bool>,
    },
    Drop,
    BesideRows(String),
    Unknown(String),
}

/// A `TopicNameMatches` predicate.
struct Predicate {
    topics: Regex,
    negate: bool,
}

struct Transform {
    name: String,
    predicate: Option<Predicate>,
    effect: Effect,
}

/// A connector's chain of transforms.
pub struct Transforms(Vec<Transform>);

/// Where a table's records go, and the names of the transforms that affect them on the way.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Route {
    pub topic: String,
    pub dropped_by: Option<String>,
    pub unwrapped_by: Option<String>,
    pub dropped_deletes: Option<DroppedDeletes>,
    /// The first transform that cannot be judged, and why.
    pub unknown: Option<(String, String)>,
    /// The same for one that alters only the key or the headers, which tags do not need.
    pub beside_rows: Option<(String, String)>,
}

/// A transform that drops deletes.
#[derive(Debug, PartialEq, Eq)]
pub struct DroppedDeletes {
    pub transform: String,
    /// `false` if it depends on Debezium's version, which is not known.
    pub is_certain: bool,
}

impl Transforms {
    pub fn of(connector: &Connector) -> Transforms {
        Transforms(connector.list("transforms").filter_map(|name| Transform::read(connector, name)).collect())
    }

    pub fn may_route(&self) -> bool {
        self.0.iter().any(|transform| matches!(transform.effect, Effect::Route(..) | Effect::Unknown(_)))
    }

    /// Follows a record from the topic that Debezium gives it.
    pub fn follow(&self, topic: String) -> Route {
        let mut route = Route { topic, ..Route::default() };
        for Transform { name, predicate, effect } in &self.0 {
            if predicate.as_ref().is_some_and(|Predicate { topics, negate }| topics.is_match(&route.topic) == *negate) {
                continue;
            }
            match effect {
                Effect::Route(from, to) => route.topic = from.replace(&route.topic, to).into_owned(),
                Effect::Unwrap { drops_deletes } => {
                    route.unwrapped_by = Some(name.clone());
                    let drops = (*drops_deletes != Some(false))
                        .then(|| DroppedDeletes { transform: name.clone(), is_certain: drops_deletes.is_some() });
                    route.dropped_deletes = route.dropped_deletes.or(drops);
                }
                // After an unknown transform, the topic that this one's predicate sees is not known either.
                Effect::Drop if route.unknown.is_none() || predicate.is_none() => route.dropped_by = Some(name.clone()),
                Effect::Drop => {}
                Effect::BesideRows(why) => route.beside_rows = route.beside_rows.or(Some((name.clone(), why.clone()))),
                Effect::Unknown(why) => route.unknown = route.unknown.or(Some((name.clone(), why.clone()))),
            }
        }
        route
    }
}

impl Transform {
    fn read(connector: &Connector, name: &str) -> Option<Transform> {
        let get = |key: &str| connector.get(&format!("transforms.{name}.{key}"));
        let class = get("type").unwrap_or_default();
        let is_stock = class.starts_with("io.debezium.") || class.starts_with("org.apache.kafka.connect.transforms.");
        let kind = class.rsplit('.').next().filter(|_| is_stock).unwrap_or_default();
        let route = |from: &str, to: &str| match (get(from).and_then(|from| java_regex(from, false)), get(to)) {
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
            _ if BESIDE_ROWS.contains(&kind) => Effect::BesideRows(format!("{class} may alter keys or headers")),
            _ => Effect::Unknown(format!("{class} may drop or alter records")),
        };
        let predicate = get("predicate").and_then(|predicate| {
            let of_predicate = |key: &str| connector.get(&format!("predicates.{predicate}.{key}"));
            of_predicate("type").filter(|class| class.ends_with(".TopicNameMatches"))?;
            let negate = get("negate").is_some_and(|negate| negate.eq_ignore_ascii_case("true"));
            Some(Predicate { topics: java_regex(of_predicate("pattern")?, false)?, negate })
        });
        if get("predicate").is_some() && predicate.is_none() {
            effect = Effect::Unknown("its predicate is not a plain TopicNameMatches".to_owned());
        }
        Some(Transform { name: name.to_owned(), predicate, effect })
    }
}

/// Whether an unwrap transform drops deletes, or `None` if that is not known. Debezium 3.2 removed the two older
/// settings, and no longer drops deletes by default.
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
