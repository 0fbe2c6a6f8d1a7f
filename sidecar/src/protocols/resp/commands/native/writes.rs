//! The `FL.` commands that change or delete a key without answering a miss.

use fenceline_core::{Write, WriteRejection};
use fenceline_schemas::written::Edit;

use super::{
    options::{self, Options},
    shared::{self, cached_key},
};
use crate::{
    operations::WriteError,
    protocols::resp::{
        commands::{
            confirm::{delete_strong, once_confirmed},
            entries::invalidate,
            keys::del,
        },
        context::{Context, Followup},
        wire::{Arguments, CommandResult, Encoder, NOT_AN_INTEGER, integer, key, not_stored, tier_failed},
    },
};

/// Invalidates as DEL does, but answers with the invalidation's position, or nil if it is only queued.
pub fn fl_del(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let ticket = invalidate(context, cached_key(context, arguments[0])?);
    let confirmations = delete_strong(context, arguments);
    let (invalidations, resp3, in_exec) = (context.backend.invalidations.clone(), out.resp3, context.in_exec);
    out.defer(Box::pin(async move {
        let position = if in_exec { None } else { invalidations.published(ticket).await };
        let position = position.map(|position| position.to_string());
        once_confirmed(confirmations, resp3, |out| out.optional(position, |out, text| out.bulk(text))).await
    }));
    Ok(())
}

/// Unlike FL.DEL this is a write, so the shared tier orders it among other pods' FL.WRITE and FL.COUNT.
pub fn fl_remove(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let key = key(arguments[0]);
    if context.state.is_shared(key) {
        shared::remove(context, arguments[0], out)
    } else if context.backend.cache.namespaces.of(key).is_strong_here() {
        del(context, arguments, out)
    } else {
        write(context, key, Edit::Remove, &Options::default(), out, encode_existed)
    }
}

pub fn fl_write(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (key, options) = (key(arguments[0]), Options::parse(&arguments[2..], &options::WRITE)?);
    if context.state.is_shared(key) {
        return shared::set(context, arguments[0], arguments[1], &options, out);
    }
    // A value that was too large to receive becomes one that is too large to store.
    let max_bytes = context.backend.cache.namespaces.of(key).max_value_bytes;
    let value = arguments[1].map_or_else(|| vec![0; max_bytes + 1], Vec::from);
    let edit = if options.must_not_exist { Edit::Add(value) } else { Edit::Set(value) };
    write(context, key, edit, &options, out, |out, written| out.optional(written, |out, _| out.ok()))
}

/// Answers with the count as text, as it must for a `shared` key.
pub fn fl_count(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (key, by, options) =
        (key(arguments[0]), integer(arguments[1])?, Options::parse(&arguments[2..], &options::COUNT)?);
    if context.state.is_shared(key) {
        return shared::count(context, arguments[0], by, &options, out);
    }
    let edit = Edit::Count { by, must_exist: options.must_exist };
    write(context, key, edit, &options, out, |out, count| out.optional(count, |out, count| out.bulk(count.to_string())))
}

pub fn fl_touch(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (key, options) = (key(arguments[0]), Options::parse(&arguments[1..], &options::TOUCH)?);
    if context.state.is_shared(key) {
        return shared::touch(context, arguments[0], &options, out);
    }
    write(context, key, Edit::Touch, &options, out, encode_existed)
}

fn encode_existed(out: &mut Encoder<'_>, written: Option<i64>) {
    out.integer(written.unwrap_or(0));
}

/// Applies an edit to a cached key. `encode` gets a counter's new value or 1, or `None` if the edit's condition failed.
fn write(
    context: &mut Context<'_>,
    key: &[u8],
    edit: Edit,
    &Options { ttl, lease, is_kept, .. }: &Options,
    out: &mut Encoder<'_>,
    encode: fn(&mut Encoder<'_>, Option<i64>),
) -> CommandResult {
    let (backend, resp3) = (context.state.backend.clone(), out.resp3);
    let written = backend.writes.write(key, Write { edit, ttl, lease, is_kept }, context.session.caller);
    if !context.in_exec && backend.writes.is_immediate(key) {
        context.followup = Followup::RunAhead;
    }
    out.defer(Box::pin(async move {
        let written = written.await;
        Encoder::collect(resp3, |out| match written {
            Ok(written) => encode(out, written),
            Err(WriteError::Rejected(WriteRejection::NotStored(why))) => {
                out.error(&not_stored(&backend.cache.gate, why))
            }
            Err(WriteError::Rejected(WriteRejection::NotAnInteger)) => out.error(NOT_AN_INTEGER),
            Err(WriteError::Tier(error)) => out.error(&tier_failed(&error).replacen("ERR", "UNAVAILABLE", 1)),
        })
    }));
    Ok(())
}
