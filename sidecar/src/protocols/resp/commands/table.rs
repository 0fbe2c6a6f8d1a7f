//! The table of the commands that run in this pod, and COMMAND, which describes it.

use super::{
    connection,
    databases::{self, ALL_KEYS, KEY_VALUE_PAIRS, KeyPositions, NO_KEYS, ONE_KEY},
    expiry, introspect, keys, listing, map, native, strings,
};
use crate::protocols::resp::{
    context::Context,
    forward::find_spec,
    wire::{Argument, Arguments, CommandResult, Encoder, ErrorReply, is, lower, wrong_arity},
};

/// Runs a command, given the arguments after its name. Their number has been checked against the arity.
type Handler = fn(&mut Context<'_>, Arguments<'_>, &mut Encoder<'_>) -> CommandResult;

#[derive(Clone, Copy)]
pub enum Action {
    Run(Handler),
    /// Left to the dispatcher, which owns the transaction.
    Control(Control),
}

/// The commands that begin and end a transaction.
#[derive(Clone, Copy)]
pub enum Control {
    Multi,
    Exec,
    Discard,
}

pub struct Command {
    pub name: &'static str,
    /// As Redis gives it: the name counts, and a negative number means "at least".
    arity: i64,
    pub keys: KeyPositions,
    pub writes: bool,
    pub action: Action,
}

impl Command {
    /// Whether an open transaction queues the command. The others run at once.
    pub fn is_queued(&self) -> bool {
        matches!(self.action, Action::Run(_)) && self.name != "quit"
    }
}

const fn reads(name: &'static str, arity: i64, keys: KeyPositions, handler: Handler) -> Command {
    Command { name, arity, keys, writes: false, action: Action::Run(handler) }
}

const fn writes(name: &'static str, arity: i64, keys: KeyPositions, handler: Handler) -> Command {
    Command { name, arity, keys, writes: true, action: Action::Run(handler) }
}

const fn controls(name: &'static str, control: Control) -> Command {
    Command { name, arity: 1, keys: NO_KEYS, writes: false, action: Action::Control(control) }
}

/// Searched in order, so the most used come first.
static COMMANDS: [Command; 60] = [
    reads("get", 2, ONE_KEY, strings::get),
    writes("set", -3, ONE_KEY, strings::set),
    reads("fl.get", -2, ONE_KEY, native::fl_get),
    writes("fl.set", -3, ONE_KEY, native::fl_set),
    reads("fl.seen", 3, NO_KEYS, map::fl_seen),
    reads("fl.map", 2, NO_KEYS, map::fl_map),
    reads("fl.peek", 2, ONE_KEY, native::fl_peek),
    writes("fl.del", 2, ONE_KEY, native::fl_del),
    reads("fl.lookup", -5, KeyPositions { first: 4, ..ALL_KEYS }, native::fl_lookup),
    reads("fl.query", -6, ONE_KEY, native::fl_query),
    reads("fl.fetch", -2, ALL_KEYS, native::fl_fetch),
    reads("fl.read", -2, ALL_KEYS, native::fl_read),
    writes("fl.fill", -4, ONE_KEY, native::fl_fill),
    writes("fl.write", -3, ONE_KEY, native::fl_write),
    writes("fl.count", -3, ONE_KEY, native::fl_count),
    writes("fl.touch", -2, ONE_KEY, native::fl_touch),
    writes("fl.remove", 2, ONE_KEY, native::fl_remove),
    writes("fl.clear", 2, NO_KEYS, listing::fl_clear),
    reads("fl.lease", 1, NO_KEYS, native::fl_lease),
    reads("fl.describe", 2, ONE_KEY, native::fl_describe),
    reads("fl.position", 1, NO_KEYS, native::fl_position),
    reads("fl.check", -2, NO_KEYS, native::fl_check),
    reads("fl.tags", -3, NO_KEYS, native::fl_tags),
    reads("fl.changes", 3, NO_KEYS, native::fl_changes),
    reads("fl.oversize", 2, NO_KEYS, native::fl_oversize),
    reads("mget", -2, ALL_KEYS, strings::mget),
    writes("del", -2, ALL_KEYS, keys::del),
    writes("unlink", -2, ALL_KEYS, keys::del),
    writes("setex", 4, ONE_KEY, strings::setex::<1000>),
    writes("psetex", 4, ONE_KEY, strings::setex::<1>),
    writes("setnx", 3, ONE_KEY, strings::setnx),
    writes("mset", -3, KEY_VALUE_PAIRS, strings::mset),
    reads("exists", -2, ALL_KEYS, keys::exists),
    reads("type", 2, ONE_KEY, keys::type_of),
    reads("ttl", 2, ONE_KEY, expiry::ttl::<1000>),
    reads("pttl", 2, ONE_KEY, expiry::ttl::<1>),
    writes("expire", -3, ONE_KEY, expiry::expire::<1000, false>),
    writes("pexpire", -3, ONE_KEY, expiry::expire::<1, false>),
    writes("expireat", -3, ONE_KEY, expiry::expire::<1000, true>),
    writes("pexpireat", -3, ONE_KEY, expiry::expire::<1, true>),
    writes("persist", 2, ONE_KEY, expiry::persist),
    reads("keys", 2, NO_KEYS, listing::keys),
    reads("scan", -2, NO_KEYS, listing::scan),
    reads("dbsize", 1, NO_KEYS, listing::dbsize),
    writes("flushdb", -1, NO_KEYS, listing::flushdb),
    controls("multi", Control::Multi),
    controls("exec", Control::Exec),
    controls("discard", Control::Discard),
    reads("unwatch", 1, NO_KEYS, connection::unwatch),
    reads("ping", -1, NO_KEYS, connection::ping),
    reads("echo", 2, NO_KEYS, connection::ping),
    reads("hello", -1, NO_KEYS, connection::hello),
    reads("auth", -2, NO_KEYS, connection::auth),
    reads("select", 2, NO_KEYS, databases::select),
    reads("client", -2, NO_KEYS, connection::client),
    reads("quit", -1, NO_KEYS, connection::quit),
    reads("command", -1, NO_KEYS, command),
    reads("info", -1, NO_KEYS, introspect::info),
    reads("config", -2, NO_KEYS, introspect::config),
    reads("slowlog", -2, NO_KEYS, introspect::slowlog),
];

fn named(name: Argument<'_>) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| is(name, command.name))
}

/// Finds the command that `words` begins with, and checks the number of its arguments.
pub fn find(words: Arguments<'_>) -> Result<&'static Command, ErrorReply> {
    let command = named(words[0]).ok_or_else(|| unknown(&lower(words[0])))?;
    let count = words.len() as i64;
    if count == command.arity || (command.arity < 0 && count >= -command.arity) {
        Ok(command)
    } else {
        Err(wrong_arity(command.name))
    }
}

/// The error for an unknown command, which names an alternative.
fn unknown(name: &str) -> ErrorReply {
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
        _ if find_spec(Some(name.as_bytes())).is_some() => {
            "it needs keys in a namespace with mode = \"shared\", and a shared tier"
        }
        _ => "send it to a Redis server directly",
    };
    format!("ERR unknown command '{name}': {alternative}").into()
}

fn command(_: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    match (arguments.first().map(|&word| lower(word)).as_deref(), arguments.get(1..).unwrap_or_default()) {
        (None | Some("info"), []) => {
            out.array(COMMANDS.len());
            COMMANDS.iter().for_each(|command| describe(out, command));
        }
        (Some("info"), names) => {
            out.array(names.len());
            names.iter().for_each(|&name| out.optional(named(name), describe));
        }
        (Some("count"), _) => out.integer(COMMANDS.len() as i64),
        (Some("list"), _) => out.bulks(&COMMANDS.each_ref().map(|command| command.name)),
        (Some("docs"), _) => out.map(0),
        _ => return Err("ERR unknown subcommand. Try COMMAND COUNT, DOCS, INFO or LIST".into()),
    }
    Ok(())
}

/// Writes one entry of COMMAND INFO.
fn describe(out: &mut Encoder<'_>, command: &Command) {
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity);
    out.array(1);
    out.simple(if command.writes {
        "write"
    } else if command.keys.has_any() {
        "readonly"
    } else {
        "fast"
    });
    out.integer(command.keys.first);
    out.integer(command.keys.last);
    out.integer(command.keys.step);
    // Categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| out.array(0));
}
