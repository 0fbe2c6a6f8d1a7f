//! Keeps one client from holding the thread or building a huge reply.
//!
//! A command on many keys runs in slices, with other clients' commands in between. It stays in the connection's input,
//! and is parsed again for each turn.

use std::ops::Range;

use tokio::task::yield_now;

use crate::{
    protocols::resp::{
        context::{Context, Followup, Progress},
        wire::{Argument, Arguments, CommandResult, Encoder, key},
    },
    server::pause,
};

/// The keys of a pipeline or an MGET are prefetched this many at a time.
pub const PREFETCH_KEYS: usize = 16;
pub const MAX_SLICE_READS: usize = 4096;
pub const MAX_SLICE_WRITES: usize = 1024;
const MAX_SLICE_BYTES: usize = 1 << 20;
/// Replaces `MAX_SLICE_BYTES` while the transit budget is low or a key's value is awaited.
const SHORT_SLICE_BYTES: usize = 64 << 10;
/// The most keys of one slice whose values may be awaited at once.
const MAX_SLICE_DEFERRED: usize = 128;

/// Which of a command's `total` keys this turn handles.
pub fn next_slice(context: &Context<'_>, total: usize, max_keys: usize) -> Range<usize> {
    let start = context.progress.keys_done;
    start..if context.in_exec { total } else { total.min(start + max_keys) }
}

/// Ends this turn. The command is resumed after other clients have had theirs.
pub fn resume_later(context: &mut Context<'_>, keys_done: usize, count: i64, out: &mut Encoder<'_>) {
    context.followup = Followup::Resume(Progress { keys_done, count, has_waited: false });
    out.defer(pause(yield_now()));
}

/// Writes an array with what `read` writes for each key. An error in the first slice fails the command. After that,
/// part of the reply has been sent, so an error becomes its key's element.
pub fn read_each(
    context: &mut Context<'_>,
    keys: Arguments<'_>,
    out: &mut Encoder<'_>,
    read: impl Fn(&Context<'_>, Argument<'_>, &mut Encoder<'_>) -> CommandResult,
) -> CommandResult {
    let (from, reply_start) = (context.progress.keys_done, out.bytes.len());
    if from == 0 {
        out.array(keys.len());
    }
    for (done, &name) in keys[from..].iter().enumerate() {
        if context.in_exec {
            check_reply_size(context, out)?;
        } else if done > 0 && is_slice_full(context, done, out.bytes.len() - reply_start, out.deferred_parts()) {
            resume_later(context, from + done, 0, out);
            break;
        }
        if done % PREFETCH_KEYS == 0 {
            let next = keys[from + done..].iter().take(PREFETCH_KEYS);
            context.backend.cache.prefetch(&next.copied().map(key).collect::<Vec<_>>());
        }
        let checkpoint = out.checkpoint();
        match read(context, name, out) {
            Err(error) if from > 0 => out.replace_with_error(checkpoint, &error),
            other => other?,
        }
    }
    Ok(())
}

#[inline]
fn is_slice_full(context: &Context<'_>, keys: usize, bytes: usize, deferred: usize) -> bool {
    match deferred {
        _ if keys == MAX_SLICE_READS || bytes >= MAX_SLICE_BYTES => true,
        0 => bytes >= SHORT_SLICE_BYTES && !context.state.transit.fits(MAX_SLICE_BYTES),
        _ => bytes >= SHORT_SLICE_BYTES || deferred >= MAX_SLICE_DEFERRED || context.state.buffer_budget.is_low(),
    }
}

/// Keeps a transaction's reply, which cannot be sliced, within the size of a request.
pub fn check_reply_size(context: &Context<'_>, out: &Encoder<'_>) -> CommandResult {
    if out.bytes.len() + out.deferred_bytes() > context.backend.max_request_bytes {
        return Err("ERR the reply is larger than a sixteenth of `memory`; ask for fewer keys".into());
    }
    Ok(())
}
