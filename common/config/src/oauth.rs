//! Where the tokens for Kafka's SASL/OAUTHBEARER come from.

use std::path::PathBuf;

use serde_json::{Value as Json, json};
use toml::de::DeValue;

use crate::{
    reader::{Table, closed_object, strings_of},
    secret::Secret,
};

const CURE: &str = "write { token_url = \"https://...\", client_id = \"...\", client_secret = { file = \"/path\" } } with `scope` or \
    `audience` if the issuer needs one, or { token_file = \"/path\" }, or { token_command = [\"program\", \"argument\"] }; \
    each may have extensions = { name = \"value\" }";

/// `[kafka.oauth]`, or a source's `relay_oauth`.
#[derive(Debug, Clone)]
pub struct OAuth {
    pub source: TokenSource,
    /// SASL extensions, such as Confluent Cloud's `logicalCluster`.
    pub extensions: Vec<(String, String)>,
}

/// Where a fresh token comes from.
#[derive(Debug, Clone)]
pub enum TokenSource {
    /// OIDC's client credentials grant. `fields` holds `scope` and `audience`, if they are set.
    Issuer {
        url: String,
        client_id: Secret,
        client_secret: Secret,
        fields: Vec<(&'static str, String)>,
    },
    File(PathBuf),
    /// A program that prints the token, and its arguments.
    Command(Vec<String>),
}

pub(crate) fn read(table: &mut Table<'_>, key: &'static str) -> Option<OAuth> {
    let oauth = parse(table.value(key, schema())?.get_ref());
    oauth.map_err(|why| table.fault(key, format!("is not valid: {why}"), CURE)).ok()
}

/// The JSON Schema of the keys that `parse` knows.
fn schema() -> Json {
    let text = json!({"type": "string"});
    closed_object(json!({
        "token_url": text,
        "client_id": Secret::schema(),
        "client_secret": Secret::schema(),
        "scope": text,
        "audience": text,
        "token_file": text,
        "token_command": {"type": "array", "items": text},
        "extensions": {"type": "object", "additionalProperties": text},
    }))
}

fn parse(value: &DeValue<'_>) -> Result<OAuth, String> {
    let entries = value.as_table().ok_or("it is no table")?;
    let get = |name: &str| entries.get(name).map(|entry| entry.get_ref());
    let text =
        |name: &str| get(name).and_then(DeValue::as_str).map(str::to_owned).ok_or(format!("`{name}` needs text"));
    let secret = |name: &str| get(name).and_then(Secret::from_toml).ok_or(format!("`{name}` needs a secret"));
    let (source, known): (_, &[&str]) = if get("token_url").is_some() {
        let is_plain =
            |url: &String| ["http://", "https://"].iter().any(|scheme| url.starts_with(scheme)) && !url.contains('@');
        let url =
            Some(text("token_url")?).filter(is_plain).ok_or("`token_url` needs an HTTP URL with no credentials")?;
        let fields = ["scope", "audience"].into_iter().filter(|name| get(name).is_some());
        let fields = fields.map(|name| Ok((name, text(name)?))).collect::<Result<_, String>>()?;
        let (client_id, client_secret) = (secret("client_id")?, secret("client_secret")?);
        (
            TokenSource::Issuer { url, client_id, client_secret, fields },
            &["token_url", "client_id", "client_secret", "scope", "audience"],
        )
    } else if let Some(words) = get("token_command") {
        let words = strings_of(words).filter(|words| !words.is_empty());
        (TokenSource::Command(words.ok_or("`token_command` needs a list of words")?), &["token_command"])
    } else if get("token_file").is_some() {
        (TokenSource::File(text("token_file")?.into()), &["token_file"])
    } else {
        return Err("it names no source of tokens".to_owned());
    };
    let mut names = entries.keys().map(|name| name.get_ref().as_ref());
    if let Some(other) = names.find(|name: &&str| *name != "extensions" && !known.contains(name)) {
        return Err(format!("`{other}` has no meaning beside `{}`", known[0]));
    }
    let extensions = get("extensions").map_or(Some(Vec::new()), |extensions| {
        let pairs = extensions.as_table()?.iter();
        pairs.map(|(name, value)| Some((name.get_ref().to_string(), value.get_ref().as_str()?.to_owned()))).collect()
    });
    Ok(OAuth { source, extensions: extensions.ok_or("`extensions` needs a table of texts")? })
}
