//! The bytes of RESP: parsing commands and their arguments, and encoding replies. Nothing here knows a connection.

mod arguments;
mod encode;
mod error;
mod parse;
pub mod relay;

pub use arguments::{content, integer, is, key, lower, parsed, time_to_live};
pub use encode::Encoder;
pub use error::{
    CommandResult, ErrorReply, NOT_AN_INTEGER, SYNTAX, load_failed, not_stored, refused, stale, stale_read,
    tier_failed, wrong_arity,
};
pub use parse::{Argument, Arguments, Parsed, Parser, plain_get};
