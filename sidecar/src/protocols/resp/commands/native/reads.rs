//! FL.GET, FL.FETCH and FL.READ, which share one read path and differ in their replies; FL.PEEK and FL.LEASE.

use fenceline_core::{Found, Gate, Miss, Moment, ReadConditions, Scope};

use super::{
    options::{self, Options},
    shared::cached_key,
};
use crate::{
    operations::{ReadOutcome, WaitPolicy},
    protocols::resp::{
        commands::{
            entries::{inspect, reported_ttl},
            pacing::read_each,
            read::read,
        },
        context::Context,
        forward::get_element,
        wire::{Arguments, CommandResult, Encoder, key, load_failed, stale_read},
    },
};

pub fn fl_get(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (key, options) = (cached_key(context, arguments[0])?, &arguments[1..]);
    let Options { min_version, after, since_unix_ms, wants_receipt, .. } = Options::parse(options, &options::GET)?;
    let since =
        if since_unix_ms == 0 { Moment::NEVER } else { context.backend.clock.clocks().moment_at(since_unix_ms) };
    let scope = Scope { since, wants_trace: wants_receipt };
    let conditions = ReadConditions { min_version, after, native: true, scope, ..ReadConditions::default() };
    read::<false>(context, key, conditions, WaitPolicy::ForFill, out, encode_map)
}

pub fn fl_fetch(context: &mut Context<'_>, keys: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    read_elements::<true>(context, keys, fetch_waits(keys), out)
}

/// Only a single key waits for another client's fill, so that two batches never wait for each other.
pub(super) fn fetch_waits(keys: Arguments<'_>) -> WaitPolicy {
    if keys.len() == 1 { WaitPolicy::ForFill } else { WaitPolicy::ForTransit }
}

pub fn fl_read(context: &mut Context<'_>, keys: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    read_elements::<false>(context, keys, WaitPolicy::ForTransit, out)
}

/// For a client's own cache: it never waits, loads or hands out a lease, and its TTL is that of PTTL.
pub fn fl_peek(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let key = cached_key(context, arguments[0])?;
    inspect(context, key, |found| {
        out.map(3);
        out.field("status").bulk(if found.is_some() { "hit" } else { "miss" });
        out.field("value").optional(found.and_then(|found| found.value), Encoder::value);
        let ttl = found.and_then(|found| reported_ttl(context, key, found));
        out.field("ttl_ms").optional(ttl, |out, ttl| out.integer(ttl.as_millis() as i64));
    })
}

pub fn fl_lease(context: &mut Context<'_>, _: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    out.bulk(context.backend.cache.lease_for_any(context.now).to_string());
    Ok(())
}

/// Answers with one element for each key. A reader that `WILL_FILL` gets a lease with each miss.
fn read_elements<const WILL_FILL: bool>(
    context: &mut Context<'_>,
    keys: Arguments<'_>,
    waits: WaitPolicy,
    out: &mut Encoder<'_>,
) -> CommandResult {
    let conditions = ReadConditions { native: WILL_FILL, will_not_fill: !WILL_FILL, ..ReadConditions::default() };
    read_each(context, keys, out, |context, name, out| {
        if context.state.is_shared(key(name)) {
            get_element(context, name, WILL_FILL.then(|| context.backend.cache.lease_for_any(context.now)), out)
        } else {
            read::<true>(context, key(name), conditions, waits, out, encode_element::<WILL_FILL>)
        }
    })
}

/// An element of FL.FETCH or FL.READ. A hit is its value. A miss is a list with a lease if the reader `WILL_FILL`, and
/// otherwise nil. `STALE` is an empty list if the reader may go to the origin.
pub(super) fn encode_element<const WILL_FILL: bool>(
    gate: &Gate,
    outcome: ReadOutcome<'_>,
    out: &mut Encoder<'_>,
) -> CommandResult {
    match outcome {
        ReadOutcome::Found(Found { refresh: Some(lease), .. }) | ReadOutcome::Miss(Miss { lease, .. }) if WILL_FILL => {
            out.bulks(&[lease.to_string()])
        }
        ReadOutcome::Found(found) => out.optional(found.value, Encoder::value),
        ReadOutcome::Stream(_, stream) => out.stream(stream),
        ReadOutcome::Miss(_) => out.nil(),
        ReadOutcome::Stale(stale) if stale.may_load.is_ok() => out.array(0),
        ReadOutcome::Stale(stale) => out.error(&stale_read(gate, &stale)),
        ReadOutcome::Failed(failure) => out.error(&load_failed(failure)),
    }
    Ok(())
}

/// The reply to FL.GET: always the same eight fields, in this order, and two more for a hit with a trace.
fn encode_map(gate: &Gate, outcome: ReadOutcome<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (found, stream, miss) = match outcome {
        ReadOutcome::Found(found) => (Some(found), None, None),
        ReadOutcome::Stream(found, stream) => (Some(found), Some(stream), None),
        ReadOutcome::Miss(miss) => (None, None, Some(miss)),
        ReadOutcome::Stale(stale) => return Err(stale_read(gate, &stale)),
        ReadOutcome::Failed(failure) => return Err(load_failed(failure)),
    };
    let status = match found {
        None => "miss",
        Some(Found { value: None, .. }) => "absent",
        Some(_) => "hit",
    };
    let lease = miss.as_ref().map(|miss| miss.lease).or(found.and_then(|found| found.refresh));
    let trace = found.and_then(|found| found.trace);
    out.map(if trace.is_some() { 10 } else { 8 });
    out.field("status").bulk(status);
    match stream {
        Some(stream) => out.field("value").stream(stream),
        None => out.field("value").optional(found.and_then(|found| found.value), Encoder::value),
    }
    out.field("version").optional(found.and_then(|found| found.version), |out, version| out.integer(version.0));
    out.field("lease").optional(lease, |out, lease| out.bulk(lease.to_string()));
    out.field("staleness_ms").optional(found.map(|found| found.staleness_ms() as i64), Encoder::integer);
    out.field("ttl_ms").optional(found.and_then(|found| found.ttl()), |out, ttl| out.integer(ttl.as_millis() as i64));
    out.field("expired").integer(found.is_some_and(|found| found.is_expired()).into());
    out.field("origin").optional(miss, |out, miss| out.bulk(if miss.may_load.is_ok() { "go" } else { "shed" }));
    if let Some(trace) = trace {
        out.field("age_ms").integer(trace.age_ms() as i64);
        out.field("receipt").bulk(trace.receipt.to_string());
    }
    Ok(())
}
