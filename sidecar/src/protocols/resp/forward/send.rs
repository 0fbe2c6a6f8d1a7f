//! Sends a prepared command to Redis: alone, in a batch with the pipeline behind it, or to every primary.

use std::{sync::Arc, time::Duration};

use fenceline_core::Lease;
use fenceline_tier::{Lane, Session, Tier, Value};
use smallvec::SmallVec;

use super::{
    prepare::{LARGE_COMMAND_BYTES, Place, Prepared, place, prepare, route_or_any, tier},
    subscribe::subscribe,
    table::{Effect, Spec, find_spec},
    transaction::watch,
};
use crate::protocols::resp::{
    context::{Context, Followup},
    wire::{Argument, Arguments, CommandResult, Encoder, ErrorReply, Parsed, is, relay},
};

/// The most commands of a pipeline that go in one round trip.
const MAX_BATCH: usize = 256;
/// The timeout of a blocking command, which has its own in Redis.
const NO_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

/// Sends `prepared`, which was made from `words`. Returns how many bytes of `pipeline` went in the same batch.
pub fn send(
    context: &mut Context<'_>,
    spec: Spec,
    words: Arguments<'_>,
    prepared: Prepared,
    pipeline: &[u8],
    out: &mut Encoder<'_>,
) -> Result<usize, ErrorReply> {
    let (tier, session) = (tier(context)?, context.session.tier_session());
    match spec.name {
        "watch" => watch(context, tier, prepared, out)?,
        "script" => send_to_all(tier, session, prepared, words.get(1).is_some_and(|&word| is(word, "exists")), out),
        _ if spec.subscribes() => subscribe(context, tier, prepared, out),
        _ if spec.effect == Effect::Blocks => {
            context.followup = Followup::Block;
            send_blocking(tier, session, prepared, out);
        }
        _ => {
            let mut batch = vec![prepared];
            let batched_bytes = extend_batch(context, &mut batch, pipeline);
            send_batch(tier, session, batch, out);
            return Ok(batched_bytes);
        }
    }
    Ok(0)
}

/// Sends one of Redis's commands in place of a native command on a `shared` key.
pub fn send_instead(context: &mut Context<'_>, words: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let spec = find_spec(words[0]).expect("the command is in the table");
    let prepared = prepare(context, spec, words)?;
    send(context, spec, words, prepared, &[], out).map(drop)
}

/// Reads a `shared` key as one element of an array reply. A miss is nil, or a list with `lease` if one is given.
pub fn get_element(
    context: &Context<'_>,
    key: Argument<'_>,
    lease: Option<Lease>,
    out: &mut Encoder<'_>,
) -> CommandResult {
    // Unlike GET, MGET treats a key of another type as a miss.
    let words = [Some(&b"MGET"[..]), key];
    let prepared = prepare(context, find_spec(words[0]).expect("MGET is in the table"), &words)?;
    let (tier, session) = (tier(context)?, context.session.tier_session());
    out.defer(Box::pin(async move {
        let element = prepared.ask(&tier, session).await.map(|reply| match reply {
            Value::Array(mut items) => items.pop().unwrap_or_default(),
            other => other,
        });
        Encoder::collect(session.resp3, |out| match (element, lease) {
            (Ok(Value::Nil), Some(lease)) => out.bulks(&[lease.to_string()]),
            (element, _) => relay::result(out, &element),
        })
    }));
    Ok(())
}

/// Adds commands from `pipeline` for as long as they are plain ones for the same route. Returns the bytes taken.
fn extend_batch(context: &Context<'_>, batch: &mut Vec<Prepared>, pipeline: &[u8]) -> usize {
    let mut taken = 0;
    while batch.len() < MAX_BATCH && taken < pipeline.len() {
        let mut words = SmallVec::<[_; 8]>::new();
        let parsed = context.state.new_parser().parse(&pipeline[taken..], |argument| words.push(argument));
        let Parsed::Command(length) = parsed else { break };
        let Some(Place::Shared(spec)) = (!words.is_empty()).then(|| place(context.state, &words)) else { break };
        if taken + length > LARGE_COMMAND_BYTES {
            break;
        }
        let is_plain = spec.effect != Effect::Blocks && spec.name != "watch";
        let joins = |next: &Prepared| is_plain && next.route.is_some() && next.route == batch[0].route;
        let Some(next) = prepare(context, spec, &words).ok().filter(joins) else { break };
        batch.push(next);
        taken += length;
    }
    taken
}

fn send_batch(tier: Arc<Tier>, session: Session, batch: Vec<Prepared>, out: &mut Encoder<'_>) {
    out.defer(Box::pin(async move {
        let (count, route) = (batch.len(), route_or_any(&tier, batch[0].route));
        let (mut commands, ttl_caps): (Vec<_>, Vec<_>) =
            batch.into_iter().map(|prepared| (prepared.command, prepared.ttl_caps)).unzip();
        commands.extend(ttl_caps.into_iter().flatten());
        let replies =
            tier.send_pipeline(route, Lane::Commands(session), &commands, tier.settings().command_timeout).await;
        Encoder::collect(session.resp3, |out| replies[..count].iter().for_each(|reply| relay::result(out, reply)))
    }));
}

/// A blocking command gets a connection to Redis of its own.
fn send_blocking(tier: Arc<Tier>, session: Session, prepared: Prepared, out: &mut Encoder<'_>) {
    out.defer(Box::pin(async move {
        let commands = [&[prepared.command][..], &prepared.ttl_caps].concat();
        let route = route_or_any(&tier, prepared.route);
        let sent = tier.send_atomic(route, Lane::Dedicated(session), &commands, NO_TIMEOUT).await;
        let reply = sent.map(|exchange| exchange.release().remove(0));
        Encoder::collect(session.resp3, |out| relay::array_result(out, &reply))
    }));
}

/// Sends SCRIPT to every primary. For SCRIPT EXISTS, a script exists only if every primary has it.
fn send_to_all(tier: Arc<Tier>, session: Session, prepared: Prepared, is_exists: bool, out: &mut Encoder<'_>) {
    use Value::{Array, Int};
    out.defer(Box::pin(async move {
        let mut merged = None;
        for route in tier.routes() {
            let reply = tier.send_one(route, session, prepared.command.clone()).await;
            merged = Some(match (merged, reply) {
                (Some(Ok(Array(earlier))), Ok(Array(latest))) if is_exists => {
                    let in_both = earlier.into_iter().zip(latest).map(|flags| flags == (Int(1), Int(1)));
                    Ok(Array(in_both.map(|exists| Int(exists.into())).collect()))
                }
                (Some(failed @ Err(_)), _) => failed,
                (_, reply) => reply,
            });
        }
        Encoder::collect(session.resp3, |out| merged.iter().for_each(|reply| relay::result(out, reply)))
    }));
}
