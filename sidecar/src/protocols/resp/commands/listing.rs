//! Commands on all keys of a database, or on all that match a pattern.

use fenceline_core::Refusal;
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, database, glob};
use fenceline_tier::Error as TierError;

use crate::{
    operations::ScanQuery,
    protocols::resp::{
        context::Context,
        wire::{
            Argument, Arguments, CommandResult, Encoder, ErrorReply, SYNTAX, integer, is, lower, parsed, refused,
            tier_failed,
        },
    },
};

const MAX_PATTERN_BYTES: usize = 2 * MAX_KEY_BYTES;

fn pattern(argument: Argument<'_>) -> Result<&[u8], ErrorReply> {
    Ok(argument.filter(|pattern| pattern.len() <= MAX_PATTERN_BYTES).ok_or("ERR the pattern is over 2 KiB")?)
}

fn write_page(out: &mut Encoder<'_>, (next, keys): (u64, Vec<Vec<u8>>)) {
    out.array(2);
    out.bulk(next.to_string());
    out.bulks(&keys);
}

/// Defers the reply until `work` is done. `write` encodes its result, unless the shared tier failed.
fn once_done<T>(
    out: &mut Encoder<'_>,
    work: impl Future<Output = Result<T, TierError>> + Send + 'static,
    write: impl FnOnce(&mut Encoder<'_>, T) + Send + 'static,
) {
    let resp3 = out.resp3;
    out.defer(Box::pin(async move {
        let done = work.await;
        Encoder::collect(resp3, |out| match done {
            Ok(done) => write(out, done),
            Err(error) => out.error(&tier_failed(&error)),
        })
    }));
}

/// Parses the options of SCAN.
fn scan_query(context: &Context<'_>, options: Arguments<'_>) -> Result<ScanQuery, ErrorReply> {
    let (options, []) = options.as_chunks::<2>() else { return Err(SYNTAX.into()) };
    let mut query = ScanQuery { count: 10, ..ScanQuery::all(b"*", context.session.database) };
    for &[word, value] in options {
        match lower(word).as_str() {
            "match" => query.pattern = pattern(value)?.to_vec(),
            "count" => query.count = usize::try_from(integer(value)?).ok().filter(|&count| count > 0).ok_or(SYNTAX)?,
            "type" => query.kind = Some(lower(value).into()),
            _ => return Err(SYNTAX.into()),
        }
    }
    Ok(query)
}

/// Whether the command is a SCAN or KEYS that can match only `shared` keys, so that a transaction in Redis may have it.
pub fn lists_only_shared(context: &Context<'_>, name: &str, arguments: Arguments<'_>) -> bool {
    let query = match name {
        "scan" => scan_query(context, &arguments[1..]),
        "keys" => pattern(arguments[0]).map(|pattern| ScanQuery::all(pattern, context.session.database)),
        _ => return false,
    };
    query.is_ok_and(|query| context.backend.listing.can_forward(&query))
}

pub fn scan(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let cursor = parsed(arguments[0]).ok_or("ERR invalid cursor")?;
    let (query, listing) = (scan_query(context, &arguments[1..])?, context.backend.listing.clone());
    match listing.try_page(&query, cursor) {
        Some(page) => write_page(out, page),
        None => once_done(out, async move { listing.page(&query, cursor).await }, write_page),
    }
    Ok(())
}

pub fn keys(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (query, backend) =
        (ScanQuery::all(pattern(arguments[0])?, context.session.database), context.state.backend.clone());
    let write = |out: &mut Encoder<'_>, keys: Option<Vec<Vec<u8>>>| match keys {
        Some(keys) => out.bulks(&keys),
        None => out.error("ERR the reply is larger than a sixteenth of `memory`; use SCAN"),
    };
    if let Some((0, keys)) = backend.listing.try_page(&query, 0) {
        write(out, Some(keys));
        return Ok(());
    }
    let transit = context.state.transit.clone();
    let list = async move {
        let _room = transit.take(transit.max_bytes() / 2).await;
        backend.listing.keys(&query, backend.max_request_bytes).await
    };
    once_done(out, list, write);
    Ok(())
}

pub fn dbsize(context: &mut Context<'_>, _: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (listing, database) = (context.backend.listing.clone(), context.session.database);
    let write = |out: &mut Encoder<'_>, size: u64| out.integer(size.cast_signed());
    match listing.try_size(database, !context.in_exec) {
        Some(size) => write(out, size),
        None => once_done(out, async move { listing.size(database).await }, write),
    }
    Ok(())
}

/// Flushes every pod, as FLUSHDB would empty a Redis that they share.
pub fn flushdb(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let is_async = match arguments {
        [] => false,
        &[word] if is(word, "sync") || is(word, "async") => is(word, "async"),
        _ => return Err(SYNTAX.into()),
    };
    let (backend, database) = (context.state.backend.clone(), context.session.database);
    let confirmed = invalidate_confirmed(context, Invalidation::Prefix { prefix: Vec::new() });
    let flush = async move {
        if !is_async {
            backend.invalidations.sweep().await;
        }
        Ok((backend.listing.flush_shared(database).await?, confirmed.await))
    };
    once_done(out, flush, write_flushed);
    Ok(())
}

/// The bus knows no patterns, so this invalidates every cached key with the pattern's literal prefix.
pub fn fl_clear(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (query, backend) =
        (ScanQuery::all(pattern(arguments[0])?, context.session.database), context.state.backend.clone());
    let confirmed = invalidate_confirmed(
        context,
        match glob::fixed_start(&query.pattern) {
            (key, true) => Invalidation::Deleted { key: database::tag(&key, context.session.database) },
            (prefix, false) => Invalidation::Prefix { prefix },
        },
    );
    let is_all = !query.pattern.is_empty() && query.pattern.iter().all(|&byte| byte == b'*');
    let clear = async move {
        let confirmed = confirmed.await;
        backend.listing.remove(&query, !is_all).await?;
        Ok((!is_all || backend.listing.flush_shared(query.database).await?, confirmed))
    };
    once_done(out, clear, write_flushed);
    Ok(())
}

/// Invalidates in every pod. The future waits for the bus, and fails if the bus is unreachable only where other pods
/// could otherwise keep a value past the bound.
fn invalidate_confirmed(
    context: &Context<'_>,
    invalidation: Invalidation,
) -> impl Future<Output = Result<(), Refusal>> + use<> {
    let invalidations = context.backend.invalidations.clone();
    let is_needed = invalidations.must_be_confirmed(&invalidation, true);
    let ticket = invalidations.apply_and_publish(invalidation, context.session.caller);
    let confirmed = is_needed.then(|| invalidations.confirmation());
    async move {
        match confirmed {
            Some(confirmed) => confirmed.await,
            None => {
                invalidations.published(ticket).await;
                Ok(())
            }
        }
    }
}

/// `is_empty` is false if `shared` keys were kept that the command should have removed.
fn write_flushed(out: &mut Encoder<'_>, (is_empty, confirmed): (bool, Result<(), Refusal>)) {
    match confirmed {
        Err(refusal) => out.error(&refused(refusal)),
        Ok(()) if is_empty => out.ok(),
        Ok(()) => out.error(
            "ERR the cached keys are gone, but the `shared` keys are still in Redis; set `forward_flush = true` in \
             [shared_tier] to empty them too",
        ),
    }
}
