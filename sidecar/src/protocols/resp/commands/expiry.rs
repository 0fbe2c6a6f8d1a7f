//! TTL, EXPIRE and PERSIST in their forms. No command moves an expiry past the limit that the entry got when stored.

use std::time::Duration;

use fenceline_core::Moment;

use super::{
    confirm::count_once_confirmed,
    entries::{delete, inspect, peek, reported_ttl},
};
use crate::protocols::resp::{
    context::Context,
    wire::{Arguments, CommandResult, Encoder, integer, key, lower},
};

/// A key's remaining time in this pod.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ttl {
    Missing,
    Forever,
    In(Duration),
}

impl Ttl {
    fn of_entry(ttl: Option<Duration>) -> Ttl {
        ttl.map_or(Ttl::Forever, Ttl::In)
    }

    fn finite(self) -> Option<Duration> {
        if let Ttl::In(ttl) = self { Some(ttl) } else { None }
    }
}

/// TTL and PTTL.
pub fn ttl<const UNIT_MS: u128>(
    context: &mut Context<'_>,
    arguments: Arguments<'_>,
    out: &mut Encoder<'_>,
) -> CommandResult {
    let key = key(arguments[0]);
    let ttl =
        inspect(context, key, |hit| hit.map_or(Ttl::Missing, |hit| Ttl::of_entry(reported_ttl(context, key, hit))))?;
    // A tracking client expires its copy by this time, so for it the time is never rounded up.
    let rounding = if context.session.tracker.is_some() { 0 } else { UNIT_MS / 2 };
    out.integer(match ttl {
        Ttl::Missing => -2,
        Ttl::Forever => -1,
        Ttl::In(ttl) => ((ttl.as_millis() + rounding) / UNIT_MS) as i64,
    });
    Ok(())
}

/// Behind a closed gate, every key is missing.
fn current_ttl(context: &Context<'_>, key: &[u8]) -> Ttl {
    peek(context, key).ok().flatten().map_or(Ttl::Missing, |hit| Ttl::of_entry(hit.found().ttl()))
}

/// EXPIRE, PEXPIRE, EXPIREAT and PEXPIREAT.
pub fn expire<const UNIT_MS: i64, const IS_DATE: bool>(
    context: &mut Context<'_>,
    arguments: Arguments<'_>,
    out: &mut Encoder<'_>,
) -> CommandResult {
    let (key, words) = (key(arguments[0]), arguments[2..].iter().map(|&word| lower(word)).collect::<Vec<_>>());
    let names = ["nx", "xx", "gt", "lt"];
    if let Some(other) = words.iter().find(|word| !names.contains(&word.as_str())) {
        return Err(format!("ERR Unsupported option {other}").into());
    }
    let [nx, xx, gt, lt] = names.map(|name| words.iter().any(|word| word == name));
    if nx && (xx || gt || lt) {
        return Err("ERR NX and XX, GT or LT options at the same time are not compatible".into());
    } else if gt && lt {
        return Err("ERR GT and LT options at the same time are not compatible".into());
    }
    let now_ms = fenceline_service::unix_ms();
    let at_ms =
        integer(arguments[1])?.checked_mul(UNIT_MS).and_then(|ms| ms.checked_add(if IS_DATE { 0 } else { now_ms }));
    let name = [if UNIT_MS == 1 { "p" } else { "" }, "expire", if IS_DATE { "at" } else { "" }];
    let at_ms = at_ms.ok_or_else(|| format!("ERR invalid expire time in '{}' command", name.concat()))?;
    let ttl = Duration::from_millis(at_ms.saturating_sub(now_ms).max(0).cast_unsigned());

    let current = current_ttl(context, key);
    let applies = (!nx || current == Ttl::Forever)
        && (!xx || current.finite().is_some())
        && (!gt || current.finite().is_some_and(|current| ttl > current))
        && (!lt || current.finite().is_none_or(|current| ttl < current));
    // How long another pod's copy may still live.
    let longest = if current == Ttl::Missing { context.backend.cache.namespaces.of(key).ttl } else { current.finite() };
    let is_done = applies
        && if ttl.is_zero() {
            delete(context, key)
        } else {
            context.backend.cache.expire_at(key, context.now + ttl, context.now)
        };
    if !applies || longest.is_some_and(|longest| !ttl.is_zero() && ttl >= longest) {
        out.integer(is_done.into());
        return Ok(());
    } else if !ttl.is_zero() {
        // Copies in other pods and in the shared tier must not outlive the new expiry.
        context.backend.fills.announce_write(key, context.session.caller);
    }
    count_once_confirmed(context, &arguments[..1], is_done.into(), out);
    Ok(())
}

pub fn persist(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let key = key(arguments[0]);
    let has_ttl = current_ttl(context, key).finite().is_some();
    out.integer((has_ttl && context.backend.cache.expire_at(key, Moment::FOREVER, context.now)).into());
    Ok(())
}
