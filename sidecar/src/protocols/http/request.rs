//! Parses a request's route and headers into a `Command`. Nothing here changes the cache.

use std::{borrow::Cow, str::FromStr, time::Duration};

use fenceline_core::{Content, Fill, Inherited, Inputs, ReadConditions, Refusal, Scope};
use fenceline_schemas::{MAX_KEY_BYTES, Position, Version};
use httparse::Header;
use percent_encoding::percent_decode_str;

use super::{bad_request::BadRequest, frame::Head};
use crate::depends;

/// What a request asks for.
pub enum Command<'a> {
    /// The key, the conditions, and the time of `Fenceline-Since` on the wall clock.
    Get(Cow<'a, [u8]>, ReadConditions, Option<i64>),
    Put(Cow<'a, [u8]>, Box<Put>),
    DeleteKey(Cow<'a, [u8]>),
    DeletePrefix(Cow<'a, [u8]>),
    Status,
    Hot,
    Queries,
    Explain,
    Reload,
}

/// What the headers of a PUT say.
pub struct Put {
    /// Without its value, which is the body, and without its dependencies.
    pub fill: Fill<'static>,
    pub depends: Vec<Vec<u8>>,
    pub inputs: Inputs,
    pub wants_receipt: bool,
}

const WANT_RECEIPT: &str = "Fenceline-Want-Receipt";

type Headers<'a> = &'a [Header<'a>];

pub fn parse<'a>(head: &Head<'a>) -> Result<Command<'a>, BadRequest> {
    let (method, headers) = (head.method, head.headers);
    // A client that takes the socket for a proxy sends the whole URL.
    let path =
        head.target.strip_prefix("http://").and_then(|rest| Some(&rest[rest.find('/')?..])).unwrap_or(head.target);
    if let Some(key) = path.strip_prefix("/v1/keys/") {
        let key = decode(key)?;
        return match method {
            _ if key.is_empty() => Err(BadRequest::Malformed("the key is empty; put it after /v1/keys/".to_owned())),
            "GET" => Ok(Command::Get(
                key,
                conditions(headers)?,
                header(headers, "Fenceline-Since", "milliseconds since 1970", |text| text.parse().ok())?,
            )),
            "PUT" => put(headers).map(|put| Command::Put(key, Box::new(put))),
            "DELETE" => allow_only(headers, &[]).map(|()| Command::DeleteKey(key)),
            _ => Err(BadRequest::WrongMethod("GET, PUT, DELETE")),
        };
    }
    match (method, path.strip_prefix("/v1/prefixes/"), path) {
        ("DELETE", Some(prefix), _) => allow_only(headers, &[]).and(decode(prefix)).map(Command::DeletePrefix),
        (_, Some(_), _) => Err(BadRequest::WrongMethod("DELETE")),
        ("GET", _, "/v1/status") => Ok(Command::Status),
        ("GET", _, "/v1/hot") => Ok(Command::Hot),
        ("GET", _, "/v1/queries") => Ok(Command::Queries),
        (_, _, "/v1/status" | "/v1/hot" | "/v1/queries") => Err(BadRequest::WrongMethod("GET")),
        ("POST", _, "/v1/reload") => allow_only(headers, &[]).map(|()| Command::Reload),
        ("POST", _, "/v1/explain") => Ok(Command::Explain),
        (_, _, "/v1/reload" | "/v1/explain") => Err(BadRequest::WrongMethod("POST")),
        _ => Err(BadRequest::NoSuchRoute),
    }
}

/// Percent-decodes a key or a prefix.
fn decode(text: &str) -> Result<Cow<'_, [u8]>, BadRequest> {
    let is_escape = |rest: &str| rest.get(..2).is_some_and(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
    let key: Cow<'_, [u8]> = if !text.bytes().any(|byte| matches!(byte, b'%' | b'?' | b'#')) {
        text.as_bytes().into()
    } else if text.contains(['?', '#']) {
        // Dropping the query would silently give two keys one entry.
        return Err(BadRequest::Malformed(
            "the API takes no query; write a `?` in a key as %3F, and a `#` as %23".to_owned(),
        ));
    } else if text.split('%').skip(1).all(is_escape) {
        percent_decode_str(text).into()
    } else {
        return Err(BadRequest::Malformed(
            "a `%` is not followed by two hex digits; write `%` itself as %25".to_owned(),
        ));
    };
    if key.len() > MAX_KEY_BYTES {
        let message = format!("the key has {} bytes and the limit is {MAX_KEY_BYTES}; hash its long part", key.len());
        return Err(BadRequest::TooLarge("414 URI Too Long", message));
    }
    Ok(key)
}

fn conditions(headers: Headers<'_>) -> Result<ReadConditions, BadRequest> {
    allow_only(headers, &["Fenceline-Min-Version", "Fenceline-After", "Fenceline-Since", WANT_RECEIPT])?;
    Ok(ReadConditions {
        min_version: version(headers, "Fenceline-Min-Version")?,
        after: header(headers, "Fenceline-After", "a Fenceline-Position, unchanged", |text| {
            Position::from_str(text).ok()
        })?,
        tracked: false,
        native: true,
        skips_tier: false,
        will_not_fill: false,
        scope: Scope { wants_trace: flag(headers, WANT_RECEIPT)?, ..Scope::NONE },
    })
}

fn put(headers: Headers<'_>) -> Result<Put, BadRequest> {
    allow_only(
        headers,
        &[
            "Fenceline-Lease",
            "Fenceline-Version",
            "Fenceline-TTL",
            "Fenceline-Absent",
            depends::HEADER,
            "Fenceline-Earlier-Ms",
            "Fenceline-Uses",
            WANT_RECEIPT,
        ],
    )?;
    let lines =
        |name| headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value);
    let depends = depends::parse(lines(depends::HEADER))
        .ok_or_else(|| BadRequest::Malformed(format!("{} must hold {}", depends::HEADER, depends::SYNTAX)))?;
    let uses = depends::parse(lines("Fenceline-Uses"))
        .and_then(|receipts| receipts.iter().map(|receipt| str::from_utf8(receipt).ok()?.parse().ok()).collect())
        .ok_or_else(|| BadRequest::Malformed("Fenceline-Uses must hold receipts, separated by commas".to_owned()))?;
    let earlier_ms = header(headers, "Fenceline-Earlier-Ms", "whole milliseconds", |text| text.parse().ok())?;
    let inputs = Inputs { earlier: Duration::from_millis(earlier_ms.unwrap_or(0)), uses, ..Inputs::default() };
    let lease = header(headers, "Fenceline-Lease", "a lease", |text| Some(text.parse()))?;
    let absent = flag(headers, "Fenceline-Absent")?;
    let fill = Fill {
        content: if absent { Content::Absent } else { Content::Value(&[]) },
        lease: lease.transpose().map_err(|_: Refusal| BadRequest::ForgedLease)?,
        version: version(headers, "Fenceline-Version")?,
        ttl: header(headers, "Fenceline-TTL", "whole seconds, or a time such as 500ms, 30s or 5m, above zero", ttl)?,
        depends: &[],
        inherited: Inherited::NONE,
    };
    Fill { depends: &depends, ..fill }
        .check(!inputs.is_empty())
        .map_err(|why| BadRequest::Malformed(why.to_owned()))?;
    Ok(Put { fill, depends, inputs, wants_receipt: flag(headers, WANT_RECEIPT)? })
}

fn flag(headers: Headers<'_>, name: &str) -> Result<bool, BadRequest> {
    Ok(header(headers, name, "true or false", |text| text.parse().ok())? == Some(true))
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

fn version(headers: Headers<'_>, name: &str) -> Result<Option<Version>, BadRequest> {
    header(headers, name, "a signed 64-bit integer", |text| text.parse().ok().map(Version))
}

/// Parses a header that may be given at most once. `expected` describes its form in the error.
fn header<T>(
    headers: Headers<'_>,
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, BadRequest> {
    let mut found = headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
    let Some(header) = found.next() else { return Ok(None) };
    let parsed = str::from_utf8(header.value).ok().and_then(parse).filter(|_| found.next().is_none());
    parsed.map(Some).ok_or_else(|| BadRequest::Malformed(format!("{name} must be given once, as {expected}")))
}

/// Refuses any other `Fenceline-` header. A misspelt lease or condition would turn a safe request into an unsafe one.
fn allow_only(headers: Headers<'_>, known: &[&str]) -> Result<(), BadRequest> {
    let is_ours = |name: &str| name.get(..10).is_some_and(|start| start.eq_ignore_ascii_case("fenceline-"));
    let is_known = |name: &str| known.iter().any(|known| known.eq_ignore_ascii_case(name));
    match headers.iter().map(|header| header.name).find(|name| is_ours(name) && !is_known(name)) {
        None => Ok(()),
        Some(name) if known.is_empty() => Err(BadRequest::Malformed(format!("{name} has no meaning here; remove it"))),
        Some(name) => {
            Err(BadRequest::Malformed(format!("{name} has no meaning here; this request takes {}", known.join(", "))))
        }
    }
}
