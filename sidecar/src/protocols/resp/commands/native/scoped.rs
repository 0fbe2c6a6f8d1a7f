//! FL.LOOKUP, FL.DESCRIBE and FL.POSITION, with which a framework's adapter follows a request.

use fenceline_core::{Found, Gate, Miss, ReadConditions, Scope};

use super::{
    options,
    reads::{encode_element, fetch_waits},
};
use crate::{
    operations::{ReadOutcome, WaitPolicy},
    protocols::resp::{
        commands::{pacing::read_each, read::read},
        context::Context,
        forward::get_element,
        wire::{Arguments, CommandResult, Encoder, SYNTAX, integer, is, key},
    },
};

/// `FL.LOOKUP READ|FETCH since position|- key...`. It reads as FL.READ or FL.FETCH does, but every miss has a lease.
pub fn fl_lookup(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (will_fill, keys) = (is(arguments[0], "fetch"), &arguments[3..]);
    if !will_fill && !is(arguments[0], "read") {
        return Err(SYNTAX.into());
    }
    let conditions = ReadConditions {
        scope: Scope { since: context.backend.clock.clocks().moment_at(integer(arguments[1])?), wants_trace: true },
        after: (!is(arguments[2], "-")).then(|| options::position(arguments[2])).transpose()?,
        native: will_fill,
        will_not_fill: !will_fill,
        ..ReadConditions::default()
    };
    let waits = if will_fill { fetch_waits(keys) } else { WaitPolicy::ForTransit };
    read_each(context, keys, out, |context, name, out| {
        let cache = &context.backend.cache;
        if context.state.is_shared(key(name)) {
            return get_element(context, name, Some(cache.lease_for_any(context.now)), out);
        }
        let has_rule = cache.has_rule(key(name));
        read::<true>(context, key(name), conditions, waits, out, move |gate, outcome, out| {
            encode_lookup(gate, outcome, has_rule, out)
        })
    })
}

/// A hit with a trace is `[value, age_ms, receipt]`. A miss is `[lease]`, or `[lease, 1]` if a rule can produce the key.
fn encode_lookup(gate: &Gate, outcome: ReadOutcome<'_>, has_rule: bool, out: &mut Encoder<'_>) -> CommandResult {
    match outcome {
        ReadOutcome::Found(Found { refresh: Some(lease), .. }) | ReadOutcome::Miss(Miss { lease, .. }) => {
            out.array(1 + usize::from(has_rule));
            out.bulk(lease.to_string());
            if has_rule {
                out.integer(1);
            }
        }
        ReadOutcome::Found(Found { trace: Some(trace), .. })
        | ReadOutcome::Stream(Found { trace: Some(trace), .. }, _) => {
            out.array(3);
            encode_element::<false>(gate, outcome, out)?;
            out.integer(trace.age_ms() as i64);
            out.bulk(trace.receipt.to_string());
        }
        other => return encode_element::<false>(gate, other, out),
    }
    Ok(())
}

/// Answers whether a rule can produce the key, and where a written value of it is kept.
pub fn fl_describe(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (key, backend) = (key(arguments[0]), context.backend);
    out.array(2);
    out.integer(backend.cache.has_rule(key).into());
    out.bulk(match backend.writes.is_immediate(key) {
        _ if context.state.is_shared(key) => "shared",
        true => "pod",
        false => "tier",
    });
    Ok(())
}

/// Answers with a position at or after all of this pod's writes so far. It is nil if there are none, or if the bus has
/// not taken them.
pub fn fl_position(context: &mut Context<'_>, _: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (invalidations, resp3) = (context.backend.invalidations.clone(), out.resp3);
    let ticket = invalidations.outbox.last_ticket().filter(|_| !context.in_exec);
    out.defer(Box::pin(async move {
        let position = if let Some(ticket) = ticket { invalidations.published(ticket).await } else { None };
        Encoder::collect(resp3, |out| out.optional(position, |out, position| out.bulk(position.to_string())))
    }));
    Ok(())
}
