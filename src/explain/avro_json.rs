//! Avro's JSON, as its console consumer prints it: a value that could be null is wrapped in its type's name, as in
//! `{"after": {"vcs.public.tag.Value": {"name": {"string": "v1"}}}}`.

use std::{borrow::Cow, collections::BTreeMap};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::value::RawValue;

const TYPES: [&str; 9] = ["string", "int", "long", "float", "double", "boolean", "bytes", "array", "map"];
/// Debezium's records are not half as deep.
const MAX_DEPTH: usize = 8;

type Object<'a> = BTreeMap<String, &'a RawValue>;

/// Removes the wrappers, if any member of the object has one. No number is parsed, so no digit is lost.
pub fn plain(text: &str) -> Cow<'_, str> {
    let members = serde_json::from_str::<Object<'_>>(text).unwrap_or_default();
    let is_wrapped = |value: &&RawValue| wrapped(value.get()).is_some();
    // A whole Kafka record is left alone: the names of its headers have dots, and would look like wrappers.
    if members.contains_key("topic") || !members.values().any(is_wrapped) {
        text.into()
    } else {
        unwrap(text, 0).into()
    }
}

fn wrapped(text: &str) -> Option<(String, &RawValue)> {
    let mut object = serde_json::from_str::<Object<'_>>(text).ok().filter(|object| object.len() == 1)?;
    object.pop_first().filter(|(name, _)| TYPES.contains(&name.as_str()) || name.contains('.'))
}

fn unwrap(text: &str, depth: usize) -> String {
    match (wrapped(text), serde_json::from_str::<Object<'_>>(text)) {
        _ if depth == MAX_DEPTH => text.to_owned(),
        // Each byte is one character.
        (Some((name, value)), _) if name == "bytes" => {
            let bytes: Vec<_> =
                serde_json::from_str::<String>(value.get()).unwrap_or_default().chars().map(|c| c as u8).collect();
            format!("\"{}\"", STANDARD.encode(bytes))
        }
        (Some((_, value)), _) => unwrap(value.get(), depth + 1),
        (None, Ok(members)) => {
            let members = members
                .iter()
                .map(|(name, value)| format!("{}:{}", serde_json::json!(name), unwrap(value.get(), depth + 1)));
            format!("{{{}}}", members.collect::<Vec<_>>().join(","))
        }
        (None, Err(_)) => text.to_owned(),
    }
}
