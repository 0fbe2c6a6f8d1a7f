//! EXISTS, TYPE, DEL and UNLINK.

use super::{
    confirm::{bus_confirmation, count_once_confirmed, delete_strong, once_confirmed},
    entries::{count_existing, delete_all, inspect},
    pacing::{MAX_SLICE_READS, MAX_SLICE_WRITES, next_slice, resume_later},
};
use crate::protocols::resp::{
    context::Context,
    wire::{Arguments, CommandResult, Encoder, key},
};

pub fn exists(context: &mut Context<'_>, keys: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let slice = next_slice(context, keys.len(), MAX_SLICE_READS);
    let count = context.progress.count + count_existing(context, &keys[slice.clone()])?;
    if slice.end < keys.len() {
        resume_later(context, slice.end, count, out);
    } else {
        out.integer(count);
    }
    Ok(())
}

pub fn type_of(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    out.simple(inspect(context, key(arguments[0]), |hit| if hit.is_some() { "string" } else { "none" })?);
    Ok(())
}

/// DEL and UNLINK.
pub fn del(context: &mut Context<'_>, keys: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    // The one reply must wait for every strong key's deletion, so a command with such a key is not sliced.
    let has_strong_key = context.progress.keys_done == 0
        && keys.iter().any(|&name| context.backend.cache.namespaces.of(key(name)).is_strong_here());
    let slice = if has_strong_key { 0..keys.len() } else { next_slice(context, keys.len(), MAX_SLICE_WRITES) };
    let count = context.progress.count + delete_all(context, &keys[slice.clone()]);
    let mut confirmations = delete_strong(context, &keys[slice.clone()]);
    if slice.end < keys.len() {
        resume_later(context, slice.end, count, out);
    } else if confirmations.is_empty() {
        count_once_confirmed(context, keys, count, out);
    } else {
        confirmations.extend(bus_confirmation(context, keys));
        out.defer(Box::pin(once_confirmed(confirmations, out.resp3, move |out| out.integer(count))));
    }
    Ok(())
}
