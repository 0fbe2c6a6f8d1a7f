//! From an HTTP request to what it asks for. Nothing here changes the cache.

use std::{borrow::Cow, str::FromStr, time::Duration};

use bytes::Bytes;
use fenceline_schemas::{MAX_KEY_BYTES, Position, Version};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::{
    HeaderMap, Method, StatusCode,
    body::{Body, Incoming},
    http::request::Parts,
};
use percent_encoding::percent_decode_str;

use crate::cache::{Conditions, Fill, Refusal};

const BODY_DEADLINE: Duration = Duration::from_secs(10);

pub enum Command<'a> {
    Get(Cow<'a, [u8]>, Conditions),
    /// The value is still to be read.
    Put(Cow<'a, [u8]>, Fill<'static>),
    DeleteKey(Cow<'a, [u8]>),
    DeletePrefix(Cow<'a, [u8]>),
    Status,
}

#[derive(Debug)]
pub enum BadRequest {
    Malformed(String),
    ForgedLease,
    TooLarge(StatusCode, String),
    NoSuchRoute,
    /// With the methods that the route has.
    WrongMethod(&'static str),
}

pub fn parse(head: &Parts) -> Result<Command<'_>, BadRequest> {
    let (path, headers) = (head.uri.path(), &head.headers);
    if path == "/v1/status" {
        return if head.method == Method::GET { Ok(Command::Status) } else { Err(BadRequest::WrongMethod("GET")) };
    }
    // Dropping the query would silently give two keys one entry.
    if head.uri.query().is_some() {
        return Err(BadRequest::Malformed("the API takes no query; write a `?` in a key as %3F".to_owned()));
    }
    if let Some(prefix) = path.strip_prefix("/v1/prefixes/") {
        return match head.method {
            Method::DELETE => only(headers, &[]).and(decode(prefix)).map(Command::DeletePrefix),
            _ => Err(BadRequest::WrongMethod("DELETE")),
        };
    }
    let key = decode(path.strip_prefix("/v1/keys/").ok_or(BadRequest::NoSuchRoute)?)?;
    if key.is_empty() {
        return Err(BadRequest::Malformed("the key is empty; put it after /v1/keys/".to_owned()));
    }
    match head.method {
        Method::GET => conditions(headers).map(|conditions| Command::Get(key, conditions)),
        Method::PUT => fill(headers).map(|fill| Command::Put(key, fill)),
        Method::DELETE => only(headers, &[]).map(|()| Command::DeleteKey(key)),
        _ => Err(BadRequest::WrongMethod("GET, PUT, DELETE")),
    }
}

fn decode(text: &str) -> Result<Cow<'_, [u8]>, BadRequest> {
    let is_escape = |rest: &str| rest.get(..2).is_some_and(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
    if !text.split('%').skip(1).all(is_escape) {
        return Err(BadRequest::Malformed(
            "a `%` is not followed by two hex digits; write `%` itself as %25".to_owned(),
        ));
    }
    let key: Cow<'_, [u8]> = percent_decode_str(text).into();
    if key.len() > MAX_KEY_BYTES {
        let message = format!("the key has {} bytes and the limit is {MAX_KEY_BYTES}; hash its long part", key.len());
        return Err(BadRequest::TooLarge(StatusCode::URI_TOO_LONG, message));
    }
    Ok(key)
}

fn conditions(headers: &HeaderMap) -> Result<Conditions, BadRequest> {
    only(headers, &["Fenceline-Min-Version", "Fenceline-After"])?;
    Ok(Conditions {
        min_version: version(headers, "Fenceline-Min-Version")?,
        after: header(headers, "Fenceline-After", "a Fenceline-Position, unchanged", |text| {
            Position::from_str(text).ok()
        })?,
    })
}

fn fill(headers: &HeaderMap) -> Result<Fill<'static>, BadRequest> {
    only(headers, &["Fenceline-Lease", "Fenceline-Version", "Fenceline-TTL"])?;
    let lease = header(headers, "Fenceline-Lease", "a lease", |text| Some(text.parse()))?;
    Ok(Fill {
        value: &[],
        lease: lease.transpose().map_err(|_: Refusal| BadRequest::ForgedLease)?,
        version: version(headers, "Fenceline-Version")?,
        ttl: header(headers, "Fenceline-TTL", "whole seconds, or a time such as 500ms, 30s or 5m, above zero", ttl)?,
    })
}

fn ttl(text: &str) -> Option<Duration> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let (_, unit_ms) = [("ms", 1), ("", 1000), ("s", 1000), ("m", 60_000), ("h", 3_600_000)]
        .into_iter()
        .find(|(name, _)| *name == unit)?;
    number
        .parse::<u64>()
        .ok()
        .filter(|&number| number > 0)
        .map(|number| Duration::from_millis(number.saturating_mul(unit_ms)))
}

fn version(headers: &HeaderMap, name: &str) -> Result<Option<Version>, BadRequest> {
    header(headers, name, "a signed 64-bit integer", |text| text.parse().ok().map(Version))
}

fn header<T>(
    headers: &HeaderMap,
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, BadRequest> {
    let mut values = headers.get_all(name).iter();
    let Some(value) = values.next() else { return Ok(None) };
    let parsed = value.to_str().ok().and_then(parse).filter(|_| values.next().is_none());
    parsed.map(Some).ok_or_else(|| BadRequest::Malformed(format!("{name} must be given once, as {expected}")))
}

/// A misspelt lease or condition would otherwise turn a safe request into an unsafe one.
fn only(headers: &HeaderMap, known: &[&str]) -> Result<(), BadRequest> {
    let is_known = |name: &str| known.iter().any(|known| known.eq_ignore_ascii_case(name));
    match headers.keys().map(|name| name.as_str()).find(|name| name.starts_with("fenceline-") && !is_known(name)) {
        None => Ok(()),
        Some(name) if known.is_empty() => Err(BadRequest::Malformed(format!("{name} has no meaning here; remove it"))),
        Some(name) => {
            Err(BadRequest::Malformed(format!("{name} has no meaning here; this request takes {}", known.join(", "))))
        }
    }
}

pub async fn value(body: Incoming, max_bytes: usize) -> Result<Bytes, BadRequest> {
    let too_large = || {
        let message = format!(
            "the value is over this namespace's limit of {max_bytes} bytes; raise its `max_value` or do not cache it"
        );
        BadRequest::TooLarge(StatusCode::PAYLOAD_TOO_LARGE, message)
    };
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(BODY_DEADLINE, Limited::new(body, max_bytes).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(_)) | Err(_) => {
            Err(BadRequest::Malformed("the body broke off or took over 10 s; send all of it".to_owned()))
        }
    }
}
