//! The commands, and what all of them need for reading their arguments.

use std::{borrow::Cow, str::FromStr};

use super::{Resp, encode::Out, parse::Argument};

/// An error reply, beginning with its code.
pub struct Error(pub Cow<'static, str>);

impl From<&'static str> for Error {
    fn from(text: &'static str) -> Error {
        Error(text.into())
    }
}

impl From<String> for Error {
    fn from(text: String) -> Error {
        Error(text.into())
    }
}

pub const SYNTAX: &str = "ERR syntax error";
pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

/// An error takes the place of all that was written.
pub type Outcome = Result<(), Error>;
pub const DONE: Outcome = Ok(());

/// The arguments after the command's name.
pub type Arguments<'a> = &'a [Argument<'a>];

pub struct Command {
    pub name: &'static str,
    /// As Redis gives it: with the name, and negative for "at least".
    pub arity: i64,
    /// The first key, the last (negative from the end), and the step between them.
    pub keys: [i64; 3],
    pub writes: bool,
    pub run: fn(&mut Resp, Arguments<'_>, &mut Out<'_>) -> Outcome,
}

const NO_KEYS: [i64; 3] = [0, 0, 0];
const ONE_KEY: [i64; 3] = [1, 1, 1];
pub const ALL_KEYS: [i64; 3] = [1, -1, 1];

const fn reads(
    name: &'static str,
    arity: i64,
    keys: [i64; 3],
    run: fn(&mut Resp, Arguments<'_>, &mut Out<'_>) -> Outcome,
) -> Command {
    Command { name, arity, keys, writes: false, run }
}

const fn writes(
    name: &'static str,
    arity: i64,
    keys: [i64; 3],
    run: fn(&mut Resp, Arguments<'_>, &mut Out<'_>) -> Outcome,
) -> Command {
    Command { name, arity, keys, writes: true, run }
}

/// The most used come first.
pub static COMMANDS: [Command; 52] = [
    reads("get", 2, ONE_KEY, Resp::get),
    writes("set", -3, ONE_KEY, Resp::set),
    reads("fl.get", -2, ONE_KEY, Resp::fl_get),
    writes("fl.set", -3, ONE_KEY, Resp::fl_set),
    reads("fl.seen", 3, NO_KEYS, Resp::fl_seen),
    reads("fl.map", 2, NO_KEYS, Resp::fl_map),
    reads("fl.peek", 2, ONE_KEY, Resp::fl_peek),
    writes("fl.del", 2, ONE_KEY, Resp::fl_del),
    reads("fl.fetch", -2, ALL_KEYS, Resp::fl_fetch),
    reads("fl.read", -2, ALL_KEYS, Resp::fl_read),
    writes("fl.fill", -4, ONE_KEY, Resp::fl_fill),
    writes("fl.write", -3, ONE_KEY, Resp::fl_write),
    writes("fl.count", -3, ONE_KEY, Resp::fl_count),
    writes("fl.touch", -2, ONE_KEY, Resp::fl_touch),
    writes("fl.remove", 2, ONE_KEY, Resp::fl_remove),
    writes("fl.clear", 2, NO_KEYS, Resp::fl_clear),
    reads("fl.lease", 1, NO_KEYS, Resp::fl_lease),
    reads("mget", -2, ALL_KEYS, Resp::mget),
    writes("del", -2, ALL_KEYS, Resp::del),
    writes("unlink", -2, ALL_KEYS, Resp::del),
    writes("setex", 4, ONE_KEY, Resp::setex::<1000>),
    writes("psetex", 4, ONE_KEY, Resp::setex::<1>),
    writes("setnx", 3, ONE_KEY, Resp::setnx),
    writes("mset", -3, [1, -1, 2], Resp::mset),
    reads("exists", -2, ALL_KEYS, Resp::exists),
    reads("type", 2, ONE_KEY, Resp::kind),
    reads("ttl", 2, ONE_KEY, Resp::ttl::<1000>),
    reads("pttl", 2, ONE_KEY, Resp::ttl::<1>),
    writes("expire", -3, ONE_KEY, Resp::expire::<1000, false>),
    writes("pexpire", -3, ONE_KEY, Resp::expire::<1, false>),
    writes("expireat", -3, ONE_KEY, Resp::expire::<1000, true>),
    writes("pexpireat", -3, ONE_KEY, Resp::expire::<1, true>),
    writes("persist", 2, ONE_KEY, Resp::persist),
    reads("keys", 2, NO_KEYS, Resp::keys),
    reads("scan", -2, NO_KEYS, Resp::scan),
    reads("dbsize", 1, NO_KEYS, Resp::dbsize),
    writes("flushdb", -1, NO_KEYS, Resp::flushdb),
    reads("multi", 1, NO_KEYS, Resp::multi),
    reads("exec", 1, NO_KEYS, Resp::exec),
    reads("discard", 1, NO_KEYS, Resp::discard),
    reads("unwatch", 1, NO_KEYS, Resp::unwatch),
    reads("ping", -1, NO_KEYS, Resp::ping),
    reads("echo", 2, NO_KEYS, Resp::ping),
    reads("hello", -1, NO_KEYS, Resp::hello),
    reads("auth", -2, NO_KEYS, Resp::auth),
    reads("select", 2, NO_KEYS, Resp::select),
    reads("client", -2, NO_KEYS, Resp::client),
    reads("quit", -1, NO_KEYS, Resp::quit),
    reads("command", -1, NO_KEYS, Resp::command),
    reads("info", -1, NO_KEYS, Resp::info),
    reads("config", -2, NO_KEYS, Resp::config),
    reads("slowlog", -2, NO_KEYS, Resp::slowlog),
];

pub fn named(name: Argument<'_>) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| is(name, command.name))
}

/// Checks the name and the number of arguments.
pub fn find(whole: Arguments<'_>) -> Result<&'static Command, Error> {
    let command = named(whole[0]).ok_or_else(|| unknown(&lower(whole[0])))?;
    let count = whole.len() as i64;
    if count == command.arity || (command.arity < 0 && count >= -command.arity) {
        Ok(command)
    } else {
        Err(wrong_arity(command.name))
    }
}

pub fn wrong_arity(name: &str) -> Error {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

fn unknown(name: &str) -> Error {
    let alternative = match name {
        // Clients look for these words to fall back on a single node.
        "cluster" | "readonly" | "readwrite" => return "ERR This instance has cluster support disabled".into(),
        "randomkey" => "use SCAN",
        "flushall" => "use FLUSHDB",
        "getset" | "getdel" | "getex" => "use SET with GET, or GET and then DEL or EXPIRE",
        "msetnx" => "use SETNX for each key",
        "strlen" | "getrange" => "use GET",
        "expiretime" | "pexpiretime" => "use TTL",
        "watch" => {
            "use FL.GET and FL.SET, whose lease refuses a fill after a change, or a `shared` namespace with a shared tier"
        }
        "subscribe" | "psubscribe" | "publish" => {
            "for invalidations use HELLO 3 and CLIENT TRACKING, and for messages a `shared` namespace with a shared tier"
        }
        _ if super::forward::is_known(name) => "it needs keys in a namespace with mode = \"shared\", and a shared tier",
        _ => "send it to a Redis server directly",
    };
    format!("ERR unknown command '{name}': {alternative}").into()
}

pub fn is(argument: Argument<'_>, word: &str) -> bool {
    argument.is_some_and(|bytes| bytes.eq_ignore_ascii_case(word.as_bytes()))
}

/// For a word, or for quoting in an error.
pub fn lower(argument: Argument<'_>) -> String {
    let bytes = argument.unwrap_or_default();
    String::from_utf8_lossy(&bytes[..bytes.len().min(128)]).to_ascii_lowercase()
}

pub fn parsed<T: FromStr>(argument: Argument<'_>) -> Option<T> {
    str::from_utf8(argument?).ok()?.parse().ok()
}

pub fn integer(argument: Argument<'_>) -> Result<i64, Error> {
    parsed(argument).ok_or(NOT_AN_INTEGER.into())
}

/// A key that was too large to receive stands as one that is too large to store.
pub fn key(argument: Argument<'_>) -> &[u8] {
    argument.unwrap_or(&[0; fenceline_schemas::MAX_KEY_BYTES + 1])
}
