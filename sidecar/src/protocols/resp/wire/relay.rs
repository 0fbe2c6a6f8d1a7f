//! Relays Redis's replies to the client, in the version of RESP in which they came.

use fenceline_tier::{Error, Value};

use super::{encode::Encoder, error::tier_failed};

/// Writes Redis's reply, or the error of a failed exchange.
pub fn result(out: &mut Encoder<'_>, result: &Result<Value, Error>) {
    match result {
        Ok(reply) => value(out, reply),
        Err(error) => out.error(&tier_failed(error)),
    }
}

/// Like `result`, for commands whose nil is a null array in RESP2. `Value::Nil` does not say which nil it was.
pub fn array_result(out: &mut Encoder<'_>, reply: &Result<Value, Error>) {
    match reply {
        Ok(Value::Nil) if !out.resp3 => out.line(b'*', "-1"),
        other => result(out, other),
    }
}

pub fn value(out: &mut Encoder<'_>, reply: &Value) {
    match reply {
        Value::Nil => out.nil(),
        Value::Okay => out.ok(),
        Value::Int(number) => out.integer(*number),
        Value::BulkString(bytes) => out.bulk(bytes),
        Value::SimpleString(text) => out.simple(text),
        Value::VerbatimString { text, .. } => out.bulk(text),
        Value::Array(items) => sequence(out, b'*', items),
        Value::Set(items) => sequence(out, b'~', items),
        Value::Map(pairs) => {
            out.map(pairs.len());
            pairs.iter().flat_map(|(key, value)| [key, value]).for_each(|item| value(out, item));
        }
        Value::Double(number) => out.line(b',', &number.to_string().to_lowercase()),
        Value::Boolean(flag) => out.line(b'#', if *flag { "t" } else { "f" }),
        Value::BigNumber(digits) => out.line(b'(', &String::from_utf8_lossy(digits)),
        Value::Attribute { data, .. } => value(out, data),
        Value::ServerError(error) => {
            out.error(format!("{} {}", error.code(), error.details().unwrap_or_default()).trim_end())
        }
        _ => out.error("ERR the shared tier gave a reply of an unknown kind"),
    }
}

/// Writes an array, a set or a push, as the type byte `kind` says.
pub fn sequence(out: &mut Encoder<'_>, kind: u8, items: &[Value]) {
    out.length(kind, items.len());
    items.iter().for_each(|item| value(out, item));
}
