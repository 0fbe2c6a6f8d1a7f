//! The one read path behind GET, MGET, FL.GET, FL.FETCH and FL.READ. They differ in conditions and in encoding.

use fenceline_core::{Gate, ReadConditions};

use crate::{
    operations::{ReadOptions, ReadOutcome, WaitPolicy},
    protocols::resp::{
        context::Context,
        wire::{CommandResult, Encoder},
    },
};

/// The most loads that one command starts before their turn in its reply, since each may hold a small value until then.
const MAX_LOADS_AHEAD: usize = 16;

/// Reads a cached key, and has `encode` write the outcome now or in a deferred reply.
///
/// `SEES_WRITTEN` is for a framework's store. It also finds what FL.WRITE put in the shared tier.
#[inline]
pub fn read<const SEES_WRITTEN: bool>(
    context: &Context<'_>,
    key: &[u8],
    conditions: ReadConditions,
    waits: WaitPolicy,
    out: &mut Encoder<'_>,
    encode: impl Fn(&Gate, ReadOutcome<'_>, &mut Encoder<'_>) -> CommandResult + Copy + Send + Sync + 'static,
) -> CommandResult {
    let (backend, tracker) = (context.backend, context.session.track(key));
    let conditions = ReadConditions { tracked: tracker.is_some(), ..conditions };
    // Only the clients that send FL.GET or FL.LOOKUP read the map.
    let copies_to_map = (conditions.native && !SEES_WRITTEN) || conditions.scope.wants_trace;
    let read = ReadOptions {
        conditions,
        waits: if context.in_exec { WaitPolicy::Never } else { waits },
        began: context.now,
        is_pipelined: out.deferred_parts() > 0,
        sees_written: SEES_WRITTEN,
    };
    let attempt = if out.deferred_parts() < MAX_LOADS_AHEAD || !backend.cache.namespaces.of(key).reads_through(key) {
        backend.reads.read(key, read, |outcome| {
            if let (Some(tracker), ReadOutcome::Found(found) | ReadOutcome::Stream(found, _)) = (tracker, &outcome) {
                tracker.note_hit(key, found);
            }
            encode(&backend.cache.gate, outcome, out)
        })
    } else {
        Err(backend.reads.defer(key, read))
    };
    let pending = match attempt {
        Ok(result) => {
            if copies_to_map {
                backend.cache.map().copy(key, true, context.now);
            }
            return result;
        }
        Err(pending) => pending,
    };
    let (backend, key) = (context.state.backend.clone(), key.to_vec());
    let (client, resp3) = (context.session.id, context.session.resp3);
    out.defer(Box::pin(async move {
        let cache = &backend.cache;
        let to_piece = |outcome: ReadOutcome<'_>| {
            Encoder::collect(resp3, |out| encode(&cache.gate, outcome, out).unwrap_or_else(|error| out.error(&error)))
        };
        let reply = pending.finish(to_piece).await;
        if copies_to_map {
            cache.map().copy(&key, false, backend.clock.now());
        }
        if conditions.tracked {
            // An invalidation during the wait may have ended the key's tracking, so one always follows the reply.
            cache.tracking.track(client, &key);
            cache.tracking.changed(&key);
        }
        reply
    }));
    Ok(())
}
