//! WATCH, and transactions of `shared` keys.

use std::sync::Arc;

use fenceline_tier::{Cmd, Error, Exchange, Lane, Tier, Value};

use super::prepare::{CROSS_SLOT, Prepared, route_or_any, tier};
use crate::protocols::resp::{
    context::Context,
    session::Watch,
    wire::{CommandResult, Encoder, relay},
};

const OTHER_DATABASE: &str = "ERR the WATCH is in another database; SELECT before WATCH";

/// Sends WATCH on a connection to Redis that the session then keeps for EXEC.
pub fn watch(context: &mut Context<'_>, tier: Arc<Tier>, prepared: Prepared, out: &mut Encoder<'_>) -> CommandResult {
    let (route, session) = (route_or_any(&tier, prepared.route), context.session.tier_session());
    let is_first = context.session.watch.is_none();
    let new_watch = || Watch { route, database: session.database, connection: Arc::default() };
    let watch = context.session.watch.get_or_insert_with(new_watch);
    if watch.database != session.database {
        return Err(OTHER_DATABASE.into());
    } else if watch.route != route {
        return Err(CROSS_SLOT.into());
    }
    let connection = watch.connection.clone();
    out.defer(Box::pin(async move {
        let (commands, timeout) = ([prepared.command], tier.settings().command_timeout);
        let open = connection.lock().take();
        let sent = match open {
            Some(open) => open.send(&commands, timeout).await,
            None if is_first => tier.send_atomic(route, Lane::Dedicated(session), &commands, timeout).await,
            None => Err(Error::NotExecuted("the connection of the WATCH before was lost".to_owned())),
        };
        let reply = sent.map(|mut exchange| {
            let reply = exchange.replies.remove(0);
            *connection.lock() = (reply == Value::Okay).then_some(exchange);
            reply
        });
        Encoder::collect(session.resp3, |out| relay::result(out, &reply))
    }));
    Ok(())
}

/// Sends a whole transaction, from MULTI to EXEC, on the connection of its WATCH if it has one.
pub fn exec(
    context: &Context<'_>,
    queued: Vec<Prepared>,
    watch: Option<Watch>,
    out: &mut Encoder<'_>,
) -> CommandResult {
    let (tier, session, count) = (tier(context)?, context.session.tier_session(), queued.len());
    if watch.as_ref().is_some_and(|watch| watch.database != session.database) {
        return Err(OTHER_DATABASE.into());
    }
    let mut routes = queued.iter().filter_map(|prepared| prepared.route).chain(watch.as_ref().map(|watch| watch.route));
    let route = routes.next();
    if routes.any(|other| Some(other) != route) {
        return Err(CROSS_SLOT.into());
    }
    let (queued, ttl_caps): (Vec<_>, Vec<_>) =
        queued.into_iter().map(|prepared| (prepared.command, prepared.ttl_caps)).unzip();
    let bare = |name: &str| vec![Cmd::new().arg(name).clone()];
    let commands = [bare("MULTI"), queued, ttl_caps.concat(), bare("EXEC")].concat();
    out.defer(Box::pin(async move {
        let timeout = tier.settings().command_timeout;
        let replies = if let Some(watch) = watch {
            let open = watch.connection.lock().take();
            match open {
                Some(open) => open.send(&commands, timeout).await.map(Exchange::release),
                // The watched keys may have changed unseen, so the transaction aborts.
                None => Ok(vec![Value::Nil]),
            }
        } else {
            let route = route_or_any(&tier, route);
            tier.send_atomic(route, Lane::Commands(session), &commands, timeout).await.map(Exchange::release)
        };
        let reply = replies.map(|replies| exec_reply(replies, count));
        Encoder::collect(session.resp3, |out| relay::array_result(out, &reply))
    }));
    Ok(())
}

/// EXEC's reply for the client's `count` commands, without the results of the TTL caps.
fn exec_reply(mut replies: Vec<Value>, count: usize) -> Value {
    let was_redirected = replies.iter().any(fenceline_tier::is_redirect);
    match replies.pop().unwrap_or_default() {
        Value::Array(mut results) => {
            results.truncate(count);
            Value::Array(results)
        }
        // The client could not follow a redirection, but it does know to retry an aborted transaction.
        Value::ServerError(_) if was_redirected => Value::Nil,
        other => other,
    }
}
