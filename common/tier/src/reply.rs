//! Interprets Redis's replies.

use redis::Value;

use crate::Error;

/// Whether Redis says to send the command elsewhere, or later.
pub fn is_redirect(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(error) if ["MOVED", "ASK", "TRYAGAIN", "READONLY"].contains(&error.code()))
}

/// Converts a reply of a known shape. The error says what came instead.
pub(crate) fn parsed<T: redis::FromRedisValue>(reply: Value) -> Result<T, Error> {
    reply
        .extract_error()
        .and_then(|reply| Ok(redis::from_redis_value(reply)?))
        .map_err(|why| Error::OutcomeUnknown(why.to_string()))
}

/// Converts the reply to a GET.
pub fn bytes_of(reply: Value) -> Result<Option<Vec<u8>>, Error> {
    match reply {
        Value::BulkString(bytes) => Ok(Some(bytes)),
        Value::ServerError(error) => Err(Error::NotExecuted(error.to_string())),
        _ => Ok(None),
    }
}
