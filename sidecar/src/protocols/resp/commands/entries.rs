//! Inspects and deletes this pod's entries for several groups of commands. Nothing here waits, loads or counts a miss.

use std::time::Duration;

use fenceline_core::{Found, Hit, Lag};
use fenceline_schemas::Invalidation;

use crate::{
    bus::Ticket,
    protocols::resp::{
        context::Context,
        wire::{Arguments, ErrorReply, key, stale},
    },
};

/// The key's entry, or the lag if the gate is closed.
pub fn peek<'a>(context: &Context<'a>, key: &[u8]) -> Result<Option<Hit<'a>>, Lag> {
    let cache = &context.backend.cache;
    cache.peek(key, cache.namespaces.of(key), context.now)
}

/// Like `peek`, for an answer that a tracking client may cache. `examine` gets the entry.
pub fn inspect<T>(
    context: &Context<'_>,
    key: &[u8],
    examine: impl FnOnce(Option<&Found<'_>>) -> T,
) -> Result<T, ErrorReply> {
    let tracker = context.session.track(key);
    let hit = peek(context, key).map_err(|lag| stale(&context.backend.cache.gate, lag))?;
    let found = hit.as_ref().map(Hit::found);
    if let (Some(tracker), Some(found)) = (tracker, &found) {
        tracker.note_hit(key, found);
    }
    Ok(examine(found.as_ref()))
}

/// The TTL to report for a hit: the entry's own, capped for a tracking client. `None` if there is no limit.
pub fn reported_ttl(context: &Context<'_>, key: &[u8], hit: &Found<'_>) -> Option<Duration> {
    let cap = context.session.tracker.as_ref().and_then(|tracker| tracker.max_ttl(key, hit));
    [hit.ttl(), cap].into_iter().flatten().min()
}

pub fn count_existing(context: &Context<'_>, keys: Arguments<'_>) -> Result<i64, ErrorReply> {
    keys.iter().map(|&name| inspect(context, key(name), |hit| i64::from(hit.is_some()))).sum()
}

/// Invalidates the key in this pod, and queues the invalidation for the bus.
pub fn invalidate(context: &Context<'_>, key: &[u8]) -> Ticket {
    context.backend.invalidations.apply_and_publish(Invalidation::Deleted { key: key.to_vec() }, context.session.caller)
}

/// Invalidates the key, and returns whether this pod had it. Behind a closed gate it invalidates and returns false.
pub fn delete(context: &Context<'_>, key: &[u8]) -> bool {
    let existed = matches!(peek(context, key), Ok(Some(_)));
    invalidate(context, key);
    existed
}

/// Invalidates the keys, and returns how many of them this pod had.
pub fn delete_all(context: &Context<'_>, keys: Arguments<'_>) -> i64 {
    keys.iter().filter(|&&name| delete(context, key(name))).count() as i64
}
