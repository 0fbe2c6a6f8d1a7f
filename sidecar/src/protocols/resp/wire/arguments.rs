//! Reads an argument as a keyword, a number, a key, a value or a TTL.

use std::{str::FromStr, time::Duration};

use fenceline_core::{Content, Refusal};
use fenceline_schemas::MAX_KEY_BYTES;

use super::{
    error::{ErrorReply, NOT_AN_INTEGER},
    parse::Argument,
};

/// Stands in for the present where Redis refuses a TTL that overflows when the present is added to it.
const YEAR_2100_MS: i64 = 4_102_444_800_000;

/// Whether the argument is this keyword, in any case.
pub fn is(argument: Argument<'_>, word: &str) -> bool {
    argument.is_some_and(|bytes| bytes.eq_ignore_ascii_case(word.as_bytes()))
}

/// The argument's first 128 bytes in lower case, to match as a keyword or to quote in an error.
pub fn lower(argument: Argument<'_>) -> String {
    let bytes = argument.unwrap_or_default();
    String::from_utf8_lossy(&bytes[..bytes.len().min(128)]).to_ascii_lowercase()
}

pub fn parsed<T: FromStr>(argument: Argument<'_>) -> Option<T> {
    str::from_utf8(argument?).ok()?.parse().ok()
}

pub fn integer(argument: Argument<'_>) -> Result<i64, ErrorReply> {
    parsed(argument).ok_or(NOT_AN_INTEGER.into())
}

/// The argument as a key. One that was too large to receive becomes a key that is too large to store.
pub fn key(argument: Argument<'_>) -> &[u8] {
    argument.unwrap_or(&[0; MAX_KEY_BYTES + 1])
}

/// The argument as the content of a fill, which is refused if it was too large to receive.
pub fn content(argument: Argument<'_>) -> Content<'_> {
    argument.map_or(Content::Refused(Refusal::TooLarge), Content::Value)
}

/// A TTL of `count` units of `unit_ms`, which must be positive. The error names `command`.
pub fn time_to_live(count: Argument<'_>, unit_ms: i64, command: &str) -> Result<Duration, ErrorReply> {
    let ms = integer(count)?.checked_mul(unit_ms).filter(|&ms| ms > 0 && ms <= i64::MAX - YEAR_2100_MS);
    ms.map(|ms| Duration::from_millis(ms.cast_unsigned()))
        .ok_or_else(|| format!("ERR invalid expire time in '{command}' command").into())
}
