//! What surrounds every handler: the session's restrictions, database tags, error replies and the slow log.

use super::{databases::with_tagged_keys, table::Command};
use crate::protocols::resp::{
    context::Context,
    forward::find_spec,
    session::Session,
    slow_log,
    wire::{Argument, Arguments, CommandResult, Encoder, is, lower},
};

/// The commands that work after a refused SELECT.
const KEYLESS: [&str; 10] = ["select", "ping", "echo", "hello", "auth", "quit", "client", "info", "config", "command"];

/// Refuses a command that the session's state rules out.
#[inline]
pub fn check_allowed(session: &Session, name: Argument<'_>) -> CommandResult {
    // Some clients only log a SELECT that fails, and go on.
    if session.select_refused && !KEYLESS.iter().any(|keyless| is(name, keyless)) {
        return Err(
            "ERR the last SELECT was refused, so this would go to another database; SELECT one that exists".into()
        );
    }
    let suits_subscriber =
        || is(name, "ping") || is(name, "quit") || find_spec(name).is_some_and(|spec| spec.subscribes());
    if session.is_subscribed_in_resp2() && !suits_subscriber() {
        let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
        return Err(format!("ERR Can't execute '{}': {allowed}", lower(name)).into());
    }
    Ok(())
}

/// Runs `handler` for `command`, and leaves its reply or its error in `out`.
#[inline]
pub fn run(
    context: &mut Context<'_>,
    command: &Command,
    arguments: Arguments<'_>,
    out: &mut Encoder<'_>,
    handler: impl FnOnce(&mut Context<'_>, Arguments<'_>, &mut Encoder<'_>) -> CommandResult,
) {
    let (checkpoint, began) = (out.checkpoint(), context.now);
    let result = with_tagged_keys(context, command.keys, arguments, |context, tagged| handler(context, tagged, out));
    if let Err(error) = result {
        out.replace_with_error(checkpoint, &error);
    }
    let took = context.backend.clock.now().since(began);
    if took >= slow_log::THRESHOLD {
        let key = arguments.first().copied().flatten().filter(|_| command.keys.has_any());
        context.state.slow_log.record(command.name, key, context.session.name.as_deref().unwrap_or_default(), took);
    }
}
