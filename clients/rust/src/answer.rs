//! What a reply to FL.GET or FL.PEEK tells the client to do.

use std::time::Duration;

use redis::{ServerError, Value};

pub enum Answer {
    /// With a lease, this reader should load the value again.
    Found {
        value: crate::Value,
        lease: Option<Vec<u8>>,
        ttl: Option<Duration>,
    },
    /// Load it, and fill if there is a lease.
    Go {
        lease: Option<Vec<u8>>,
    },
    Shed,
    /// The sidecar has no say on this key, so the client's own limit applies.
    Uncached,
    Refused(String),
}

pub fn text_of(error: &ServerError) -> String {
    format!("{} {}", error.code(), error.details().unwrap_or_default())
}

impl Answer {
    pub fn of(reply: Value) -> Answer {
        let mut fields = match reply {
            Value::Map(fields) => fields,
            Value::ServerError(error) => return Answer::of_error(&error),
            _ => return Answer::Uncached,
        };
        let mut take = |name: &str| {
            let field =
                fields.iter_mut().find(|(own, _)| matches!(own, Value::BulkString(own) if own == name.as_bytes()));
            field.map(|(_, value)| std::mem::replace(value, Value::Nil))
        };
        let ttl = match take("ttl_ms") {
            Some(Value::Int(ms)) => Some(Duration::from_millis(ms.try_into().unwrap_or(0))),
            _ => None,
        };
        let [status, value, lease, origin] = ["status", "value", "lease", "origin"].map(|name| match take(name) {
            Some(Value::BulkString(bytes)) => Some(bytes),
            _ => None,
        });
        match (status.as_deref(), value) {
            (Some(b"hit"), Some(value)) => Answer::Found { value: Some(value.into()), lease, ttl },
            (Some(b"absent"), _) => Answer::Found { value: None, lease, ttl },
            (Some(b"miss"), _) if origin.as_deref() == Some(b"shed") => Answer::Shed,
            (Some(b"miss"), _) => Answer::Go { lease },
            _ => Answer::Uncached,
        }
    }

    fn of_error(error: &ServerError) -> Answer {
        match error.code() {
            "STALE" if error.details().is_some_and(|text| text.split(' ').any(|word| word == "origin=go")) => {
                Answer::Go { lease: None }
            }
            "STALE" | "SHED" => Answer::Shed,
            "TOO_LARGE" => Answer::Uncached,
            _ => Answer::Refused(text_of(error)),
        }
    }
}
