//! Error replies, and the texts that several commands share.

use std::{borrow::Cow, ops::Deref};

use fenceline_core::{Gate, Lag, NotStored, Refusal, Stale};

use crate::loaders::LoadFailure;

pub const SYNTAX: &str = "ERR syntax error";
pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

/// A handler's result. An error replaces everything that the handler wrote.
pub type CommandResult = Result<(), ErrorReply>;

/// The text of an error reply, beginning with its code.
pub struct ErrorReply(Cow<'static, str>);

impl From<&'static str> for ErrorReply {
    fn from(text: &'static str) -> ErrorReply {
        ErrorReply(text.into())
    }
}

impl From<String> for ErrorReply {
    fn from(text: String) -> ErrorReply {
        ErrorReply(text.into())
    }
}

impl Deref for ErrorReply {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

pub fn wrong_arity(command: &str) -> ErrorReply {
    format!("ERR wrong number of arguments for '{command}' command").into()
}

pub fn refused(refusal: Refusal) -> ErrorReply {
    format!("{} reason={} {}", refusal.code(), refusal.name(), refusal.advice()).into()
}

pub fn not_stored(gate: &Gate, why: NotStored) -> ErrorReply {
    match why {
        NotStored::Refused(refusal) => refused(refusal),
        NotStored::Stale(lag) => stale(gate, lag),
    }
}

pub fn load_failed(LoadFailure { reason, message }: &LoadFailure) -> ErrorReply {
    format!("{} reason={} {message}", reason.code(), reason.name()).into()
}

pub fn tier_failed(error: &fenceline_tier::Error) -> ErrorReply {
    use fenceline_tier::Error::{NotExecuted, OutcomeUnknown};
    match error {
        NotExecuted(why) => format!("ERR the shared tier cannot be reached, and nothing was done: {why}").into(),
        OutcomeUnknown(why) => {
            format!("ERR the shared tier did not answer, and may have carried this out: {why}").into()
        }
    }
}

/// `STALE` for a command after which the client does not go to the origin.
pub fn stale(gate: &Gate, lag: Lag) -> ErrorReply {
    stale_with(gate, lag, "")
}

/// `STALE` for a read, which also says whether the budget lets the client go to the origin.
pub fn stale_read(gate: &Gate, stale: &Stale) -> ErrorReply {
    stale_with(gate, stale.lag, if stale.may_load.is_ok() { " origin=go" } else { " origin=shed" })
}

fn stale_with(gate: &Gate, lag: Lag, origin: &str) -> ErrorReply {
    let (source, reason) = (&gate.names()[lag.source], lag.cause.name());
    let lag_ms = lag.lag.map_or("unknown".to_owned(), |lag| lag.as_millis().to_string());
    format!("STALE reason={reason} source={source} lag_ms={lag_ms}{origin} {}", lag.cause.advice()).into()
}
