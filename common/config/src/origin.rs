//! A namespace's HTTP origin, and the checks on its values.

use std::{path::PathBuf, time::Duration};

use crate::{
    endpoint::{self, Auth},
    reader::Table,
    scalar,
};

/// The keys that need `origin`.
const ORIGIN_KEYS: [&str; 5] =
    ["origin_auth", "origin_version_header", "origin_timeout", "origin_connect_timeout", "origin_connections"];

/// The HTTP service that a namespace's misses are loaded from.
#[derive(Debug, Clone)]
pub struct Origin {
    /// The scheme, the host and the port. They are fixed, so that no key can redirect a request.
    pub server: String,
    /// The rest of the URL, from the first `/` of its path.
    pub target: Vec<UrlPart>,
    pub auth: Option<Auth>,
    pub version_header: String,
    pub timeout: Duration,
    pub connect_timeout: Duration,
    pub connections: u32,
}

/// Fixed text or a placeholder in an origin's URL.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum UrlPart {
    Text(String),
    /// The whole key, as one segment.
    Key,
    /// The key without its namespace's prefix, as one segment.
    Rest,
    /// Like `Rest`, but its slashes are not escaped.
    Path,
}

/// The conditions that a value must meet to be stored.
#[derive(Debug, Clone, Default)]
pub struct ValueChecks {
    pub min_bytes: usize,
    pub pattern: Option<regex::bytes::Regex>,
    /// The path of a JSON Schema.
    pub schema: Option<PathBuf>,
}

pub(crate) fn read(table: &mut Table<'_>) -> Option<Origin> {
    let expected = "a URL such as \"http://api:8080/branches/{path}\", with {key}, {rest} or {path} after the host";
    let url = table.get("origin", scalar::string(expected, parse_url));
    let auth = endpoint::read_auth(table, "origin_auth");
    let header_name = scalar::string("a header's name, such as \"ETag\"", |text| {
        let legal = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        legal.then(|| text.to_owned()).ok_or_else(|| format!("{text:?} cannot name a header"))
    });
    let version_header = table.get_or("origin_version_header", header_name, "Fenceline-Version");
    let timeout = table.get_or("origin_timeout", scalar::positive_duration(), "2s");
    let connect_timeout = table.get_or("origin_connect_timeout", scalar::positive_duration(), "500ms");
    let connections = table.get_or("origin_connections", scalar::count_within(1..=256), 16);
    for key in ORIGIN_KEYS.into_iter().filter(|key| table.has(key) && !table.has("origin")) {
        table.fault(key, "has no meaning without `origin`", "add `origin`, or remove it");
    }
    let (server, target) = url?;
    Some(Origin { server, target, auth, version_header, timeout, connect_timeout, connections })
}

/// Splits a URL into an `Origin`'s `server` and `target`.
fn parse_url(text: &str) -> Result<(String, Vec<UrlPart>), String> {
    let rest = text.strip_prefix("http://").or_else(|| text.strip_prefix("https://"));
    let rest = rest.ok_or("it does not begin with http:// or https://")?;
    let (host, mut rest) = rest.split_at(rest.find('/').ok_or("it has no path")?);
    if host.contains('@') {
        return Err("it holds credentials, which belong in `origin_auth`".to_owned());
    }
    if host.is_empty() || !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte)) {
        return Err("its host must be fixed, with no placeholder".to_owned());
    }
    let server = text[..text.len() - rest.len()].to_owned();
    let mut parts = Vec::new();
    while !rest.is_empty() {
        let placeholders = [("{key}", UrlPart::Key), ("{rest}", UrlPart::Rest), ("{path}", UrlPart::Path)];
        let found = placeholders.into_iter().find_map(|(name, part)| Some((part, rest.strip_prefix(name)?)));
        let (part, after) = match found {
            Some(found) => found,
            None if rest.starts_with('{') => return Err("it has an unknown placeholder".to_owned()),
            None => {
                let (fixed, after) = rest.split_at(rest.find('{').unwrap_or(rest.len()));
                if let Some(bad) = fixed.chars().find(|&c| !c.is_ascii_graphic() || "#}\"<>\\^`|".contains(c)) {
                    return Err(format!("{bad:?} must be percent-encoded"));
                }
                (UrlPart::Text(fixed.to_owned()), after)
            }
        };
        parts.push(part);
        rest = after;
    }
    if parts.len() == 1 {
        Err("it has no placeholder, so all keys would get one value".to_owned())
    } else {
        Ok((server, parts))
    }
}

pub(crate) fn read_checks(table: &mut Table<'_>) -> ValueChecks {
    let regex = scalar::string("a regular expression that the whole value must match", |text| {
        // Compile the pattern alone first, so that a stray `)` cannot close the group around it.
        let whole = regex::bytes::Regex::new(text).and_then(|_| regex::bytes::Regex::new(&format!(r"\A(?:{text})\z")));
        whole.map_err(|error| {
            error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
        })
    });
    ValueChecks {
        pattern: table.get("value_pattern", regex),
        min_bytes: table.get("min_value", scalar::size()).unwrap_or(0),
        schema: table.get("value_schema", scalar::path()),
    }
}
