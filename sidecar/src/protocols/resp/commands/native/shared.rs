//! How the `FL.` commands treat a `shared` key: they refuse it, or send Redis an equivalent command.

use fenceline_core::Refusal;
use fenceline_schemas::MAX_KEY_BYTES;

use super::options::Options;
use crate::protocols::resp::{
    context::Context,
    forward::send_instead,
    wire::{Argument, CommandResult, Encoder, ErrorReply, refused},
};

/// The count is returned as text, because a script's numbers are doubles and may be inexact.
const COUNT_SCRIPT: &str = "if ARGV[2] == '1' and redis.call('EXISTS', KEYS[1]) == 0 then return false end \
    local counted = redis.pcall('INCRBY', KEYS[1], ARGV[1]) \
    if type(counted) == 'table' then return counted end \
    if ARGV[3] ~= '0' and redis.call('PTTL', KEYS[1]) == -1 then redis.call('PEXPIRE', KEYS[1], ARGV[3]) end \
    return redis.call('GET', KEYS[1])";
/// PERSIST alone would answer 0 for a key that exists and has no TTL.
const PERSIST_SCRIPT: &str = "redis.call('PERSIST', KEYS[1]) return redis.call('EXISTS', KEYS[1])";

/// The key of a command that takes only cached keys.
pub fn cached_key<'a>(context: &Context<'_>, argument: Argument<'a>) -> Result<&'a [u8], ErrorReply> {
    let key = argument.filter(|key| key.len() <= MAX_KEY_BYTES).ok_or_else(|| refused(Refusal::TooLarge))?;
    if context.state.is_shared(key) {
        return Err("INVALID this key is in a `shared` namespace; use Redis's own commands".into());
    }
    Ok(key)
}

/// For FL.FILL and FL.WRITE.
pub fn set(
    context: &mut Context<'_>,
    key: Argument<'_>,
    value: Argument<'_>,
    options: &Options,
    out: &mut Encoder<'_>,
) -> CommandResult {
    let (mut words, ms) = (vec![Some(&b"SET"[..]), key, value], ttl_ms(options));
    words.extend(options.ttl.into_iter().flat_map(|_| [Some(&b"PX"[..]), Some(ms.as_bytes())]));
    words.extend(options.must_not_exist.then_some(Some(&b"NX"[..])));
    send_instead(context, &words, out)
}

pub fn count(
    context: &mut Context<'_>,
    key: Argument<'_>,
    by: i64,
    options: &Options,
    out: &mut Encoder<'_>,
) -> CommandResult {
    let arguments = [by.to_string(), u8::from(options.must_exist).to_string(), ttl_ms(options)];
    eval(context, COUNT_SCRIPT, key, &arguments, out)
}

pub fn touch(context: &mut Context<'_>, key: Argument<'_>, options: &Options, out: &mut Encoder<'_>) -> CommandResult {
    match options.ttl {
        Some(_) => send_instead(context, &[Some(b"PEXPIRE"), key, Some(ttl_ms(options).as_bytes())], out),
        None => eval(context, PERSIST_SCRIPT, key, &[], out),
    }
}

pub fn remove(context: &mut Context<'_>, key: Argument<'_>, out: &mut Encoder<'_>) -> CommandResult {
    send_instead(context, &[Some(b"DEL"), key], out)
}

/// "0" if there is no TTL.
fn ttl_ms(options: &Options) -> String {
    options.ttl.map_or(0, |ttl| ttl.as_millis()).to_string()
}

fn eval(
    context: &mut Context<'_>,
    script: &str,
    key: Argument<'_>,
    arguments: &[String],
    out: &mut Encoder<'_>,
) -> CommandResult {
    let mut words = vec![Some(&b"EVAL"[..]), Some(script.as_bytes()), Some(b"1"), key];
    words.extend(arguments.iter().map(|argument| Some(argument.as_bytes())));
    send_instead(context, &words, out)
}
