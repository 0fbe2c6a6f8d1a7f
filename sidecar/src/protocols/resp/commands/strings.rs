//! GET and SET in their forms. A stock client's SET is a bare fill.

use std::time::Duration;

use fenceline_core::{Fill, Gate, ReadConditions, Refusal};

use super::{
    entries::peek,
    pacing::{MAX_SLICE_WRITES, next_slice, read_each, resume_later},
    read::read,
};
use crate::{
    operations::{ReadOutcome, WaitPolicy},
    protocols::resp::{
        context::Context,
        wire::{
            Argument, Arguments, CommandResult, Encoder, ErrorReply, SYNTAX, content, key, load_failed, lower, refused,
            stale, stale_read, time_to_live, wrong_arity,
        },
    },
    server::pause,
};

/// SET's NX or XX.
#[derive(Default, PartialEq, Eq, Clone, Copy)]
enum Condition {
    #[default]
    Always,
    IfAbsent,
    IfPresent,
}

#[derive(Default)]
struct SetOptions {
    condition: Condition,
    ttl: Option<Duration>,
    keeps_ttl: bool,
    returns_old: bool,
}

fn parse_options(arguments: Arguments<'_>) -> Result<SetOptions, ErrorReply> {
    let (mut options, mut time, mut words) = (SetOptions::default(), None, arguments.iter().copied());
    while let Some(word) = words.next().map(lower) {
        match word.as_str() {
            "nx" if options.condition != Condition::IfPresent => options.condition = Condition::IfAbsent,
            "xx" if options.condition != Condition::IfAbsent => options.condition = Condition::IfPresent,
            "get" => options.returns_old = true,
            "keepttl" if time.is_none() => options.keeps_ttl = true,
            "ex" | "px" | "exat" | "pxat"
                if !options.keeps_ttl && time.as_ref().is_none_or(|(earlier, _)| *earlier == word) =>
            {
                time = Some((word, words.next().ok_or(SYNTAX)?));
            }
            _ => return Err(SYNTAX.into()),
        }
    }
    if let Some((word, count)) = time {
        let given = time_to_live(count, if word.starts_with('e') { 1000 } else { 1 }, "set")?;
        let since_1970 = || Duration::from_millis(fenceline_service::unix_ms().cast_unsigned());
        options.ttl = Some(if word.ends_with("at") { given.saturating_sub(since_1970()) } else { given });
    }
    Ok(options)
}

/// A stock client cannot be told to stay away from the database, so a miss is nil even past the budget.
#[inline]
fn encode_value(gate: &Gate, outcome: ReadOutcome<'_>, out: &mut Encoder<'_>) -> CommandResult {
    match outcome {
        ReadOutcome::Found(found) => out.optional(found.value, Encoder::value),
        ReadOutcome::Stream(_, stream) => out.stream(stream),
        ReadOutcome::Miss(_) => out.nil(),
        ReadOutcome::Stale(stale) => return Err(stale_read(gate, &stale)),
        ReadOutcome::Failed(failure) => return Err(load_failed(failure)),
    }
    Ok(())
}

/// Writes the value of a cached key, or nil.
#[inline]
pub fn get_key(context: &Context<'_>, key: &[u8], out: &mut Encoder<'_>) -> CommandResult {
    read::<false>(context, key, ReadConditions::default(), WaitPolicy::ForTransit, out, encode_value)
}

pub fn get(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    get_key(context, key(arguments[0]), out)
}

pub fn mget(context: &mut Context<'_>, keys: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    read_each(context, keys, out, |context, name, out| get_key(context, key(name), out))
}

pub fn set(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let options = parse_options(&arguments[2..])?;
    match store(context, key(arguments[0]), arguments[1], &options, out)? {
        _ if options.returns_old => {}
        true => out.ok(),
        false => out.nil(),
    }
    Ok(())
}

/// SETEX and PSETEX.
pub fn setex<const UNIT_MS: i64>(
    context: &mut Context<'_>,
    arguments: Arguments<'_>,
    out: &mut Encoder<'_>,
) -> CommandResult {
    let ttl = time_to_live(arguments[1], UNIT_MS, if UNIT_MS == 1 { "psetex" } else { "setex" })?;
    store(context, key(arguments[0]), arguments[2], &SetOptions { ttl: Some(ttl), ..SetOptions::default() }, out)?;
    out.ok();
    Ok(())
}

pub fn setnx(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let options = SetOptions { condition: Condition::IfAbsent, ..SetOptions::default() };
    let stored = store(context, key(arguments[0]), arguments[1], &options, out)?;
    out.integer(stored.into());
    Ok(())
}

pub fn mset(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (pairs, []) = arguments.as_chunks::<2>() else { return Err(wrong_arity("mset")) };
    let slice = next_slice(context, pairs.len(), MAX_SLICE_WRITES);
    for &[name, value] in &pairs[slice.clone()] {
        store(context, key(name), value, &SetOptions::default(), out)?;
    }
    if slice.end < pairs.len() {
        resume_later(context, slice.end, 0, out);
    } else {
        out.ok();
    }
    Ok(())
}

/// Stores a value, and returns whether to answer OK. A refused fill is reported as stored, as if it were evicted at
/// once, because applications turn errors of SET into failed requests. NX reports the refusal, since locks rely on it.
fn store(
    context: &Context<'_>,
    key: &[u8],
    value: Argument<'_>,
    options: &SetOptions,
    out: &mut Encoder<'_>,
) -> Result<bool, ErrorReply> {
    if context.backend.cache.namespaces.of(key).is_strong_here() {
        return Err(refused(Refusal::NeedsVersion));
    }
    let (mut kept_expiry, mut exists, mut stale_lag) = (None, false, None);
    if options.condition != Condition::Always || options.keeps_ttl || options.returns_old {
        let old = peek(context, key).unwrap_or_else(|lag| stale_lag.replace(lag).and(None));
        let old = old.as_ref().map(|hit| hit.found());
        if options.returns_old {
            out.optional(old.and_then(|old| old.value), Encoder::value);
        }
        kept_expiry = old.filter(|_| options.keeps_ttl).and_then(|old| old.ttl().zip(Some(old.expires)));
        exists = old.is_some();
    }
    let fill = Fill { ttl: options.ttl.or(kept_expiry.map(|(ttl, _)| ttl)), ..Fill::bare(content(value)) };
    let is_ok = match options.condition {
        // NX does not show that a value is out of date, so it neither invalidates other pods nor replaces an entry
        // behind a closed gate.
        Condition::IfAbsent => {
            !exists
                && stale_lag.is_none()
                && context.backend.fills.fill(key, fill, false, context.session.caller).is_ok()
        }
        // Other pods may have the key, and their value is now old.
        Condition::IfPresent if !exists && stale_lag.is_none() => {
            context.backend.fills.announce_write(key, context.session.caller);
            false
        }
        Condition::IfPresent | Condition::Always => {
            if let Ok(Some(sharing)) = context.backend.fills.fill(key, fill, true, context.session.caller) {
                out.defer(pause(async move { drop(sharing.await) }));
            }
            true
        }
    };
    // A fill shortens its TTL a little at random, and would do so again with each KEEPTTL.
    if let Some((_, expires)) = kept_expiry.filter(|_| is_ok) {
        context.backend.cache.expire_at(key, expires, context.backend.clock.now());
    }
    stale_lag.filter(|_| options.returns_old).map_or(Ok(is_ok), |lag| Err(stale(&context.backend.cache.gate, lag)))
}
