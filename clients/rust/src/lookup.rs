//! What a reply to `FL.GET` tells the client to do.

use redis::{ServerError, Value};

use crate::{error::Error, row};

pub enum Lookup {
    /// A value, or a cached "no such row". With a lease, this reader should also refresh it. It has a receipt
    /// if the read asked for one and the value can change.
    Found { value: row::Value, lease: Option<Vec<u8>>, receipt: Option<Vec<u8>> },
    /// Load the value, and fill if there is a lease.
    Proceed { lease: Option<Vec<u8>> },
    /// The pod's budget is used up. Do not load.
    Shed,
    /// The sidecar is unreachable or cannot cache the key. Load under the client's own rate limit.
    FallThrough,
    /// Any other error from the sidecar, which the caller gets.
    Refused(Error),
}

impl Lookup {
    pub fn parse(reply: Value) -> Lookup {
        let mut fields = match reply {
            Value::Map(fields) => fields,
            Value::ServerError(error) => return Lookup::parse_error(&error),
            _ => return Lookup::FallThrough,
        };
        let mut take = |name: &str| {
            let field =
                fields.iter_mut().find(|(key, _)| matches!(key, Value::BulkString(key) if key == name.as_bytes()));
            field.map(|(_, value)| std::mem::replace(value, Value::Nil))
        };
        let names = ["status", "value", "lease", "origin", "receipt"];
        let [status, value, lease, origin, receipt] = names.map(|name| match take(name) {
            Some(Value::BulkString(bytes)) => Some(bytes),
            _ => None,
        });
        match (status.as_deref(), value) {
            (Some(b"hit"), Some(value)) => Lookup::Found { value: Some(value.into()), lease, receipt },
            (Some(b"absent"), _) => Lookup::Found { value: None, lease, receipt },
            (Some(b"miss"), _) if origin.as_deref() == Some(b"shed") => Lookup::Shed,
            (Some(b"miss"), _) => Lookup::Proceed { lease },
            _ => Lookup::FallThrough,
        }
    }

    fn parse_error(error: &ServerError) -> Lookup {
        match error.code() {
            "STALE" if error.details().is_some_and(|text| text.split(' ').any(|word| word == "origin=go")) => {
                Lookup::Proceed { lease: None }
            }
            "STALE" | "SHED" => Lookup::Shed,
            "TOO_LARGE" => Lookup::FallThrough,
            _ => Lookup::Refused(Error::refused(error)),
        }
    }
}
