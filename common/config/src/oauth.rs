//! Where the tokens for Kafka's SASL/OAUTHBEARER come from.

use std::path::PathBuf;

use toml::de::DeValue;

use super::{Secret, reader::Table};

const CURE: &str = "write { token_url = \"https://...\", client_id = \"...\", client_secret = { file = \"/path\" } } with `scope` or \
    `audience` if the issuer needs one, or { token_file = \"/path\" }, or { token_command = [\"program\", \"argument\"] }; \
    each may have extensions = { name = \"value\" }";

#[derive(Debug, Clone)]
pub struct OAuth {
    pub source: TokenSource,
    /// Sent beside the token, as Confluent Cloud's `logicalCluster` is.
    pub extensions: Vec<(String, String)>,
}

#[derive(Debug, Clone)]
pub enum TokenSource {
    /// OIDC's client credentials, with the request's optional fields.
    Issuer {
        url: String,
        client_id: Secret,
        client_secret: Secret,
        fields: Vec<(&'static str, String)>,
    },
    File(PathBuf),
    Command(Vec<String>),
}

pub(super) fn read(table: &mut Table<'_>, key: &'static str) -> Option<OAuth> {
    let oauth = parse(table.value(key)?.get_ref());
    oauth.map_err(|why| table.fault(key, format!("is not valid: {why}"), CURE)).ok()
}

fn parse(value: &DeValue<'_>) -> Result<OAuth, String> {
    let entries = value.as_table().ok_or("it is no table")?;
    let get = |name: &str| entries.get(name).map(|own| own.get_ref());
    let text =
        |name: &str| get(name).and_then(DeValue::as_str).map(str::to_owned).ok_or(format!("`{name}` needs text"));
    let secret = |name: &str| get(name).and_then(Secret::from_toml).ok_or(format!("`{name}` needs a secret"));
    let (source, known): (_, &[&str]) = if get("token_url").is_some() {
        let is_plain =
            |url: &String| ["http://", "https://"].iter().any(|own| url.starts_with(own)) && !url.contains('@');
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
        let words = words.as_array().filter(|words| !words.is_empty());
        let words =
            words.and_then(|words| words.iter().map(|word| word.get_ref().as_str().map(str::to_owned)).collect());
        (TokenSource::Command(words.ok_or("`token_command` needs a list of words")?), &["token_command"])
    } else if get("token_file").is_some() {
        (TokenSource::File(text("token_file")?.into()), &["token_file"])
    } else {
        return Err("it names no source of tokens".to_owned());
    };
    let names = entries.keys().map(|name| name.get_ref().as_ref());
    if let Some(other) = names.into_iter().find(|name: &&str| *name != "extensions" && !known.contains(name)) {
        return Err(format!("`{other}` has no meaning beside `{}`", known[0]));
    }
    let extensions = get("extensions").map_or(Some(Vec::new()), |extensions| {
        let pairs = extensions.as_table()?.iter();
        pairs.map(|(name, value)| Some((name.get_ref().to_string(), value.get_ref().as_str()?.to_owned()))).collect()
    });
    Ok(OAuth { source, extensions: extensions.ok_or("`extensions` needs a table of texts")? })
}
