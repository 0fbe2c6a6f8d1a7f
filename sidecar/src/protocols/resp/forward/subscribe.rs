//! The commands that go to Redis on a subscriber's own connection.

use std::sync::Arc;

use fenceline_tier::{Cmd, Tier, Value};

use super::prepare::{Prepared, route_or_any, tier};
use crate::{
    protocols::resp::{
        context::Context,
        session::Subscriber,
        wire::{Arguments, CommandResult, Encoder, relay, wrong_arity},
    },
    server::{Next, Piece},
};

/// SUBSCRIBE and its relatives. They have no reply: Redis confirms with pushes, in order among the messages.
pub fn subscribe(context: &mut Context<'_>, tier: Arc<Tier>, prepared: Prepared, out: &mut Encoder<'_>) {
    send(context, tier, prepared.command, out, |_| {});
}

/// A RESP2 subscriber's PING. It goes to Redis, since clients use it to detect a dead connection.
pub fn ping_subscriptions(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let ([] | [_]) = arguments else { return Err(wrong_arity("ping")) };
    let pong = [b"pong".to_vec(), arguments.first().copied().flatten().unwrap_or_default().to_vec()];
    let tier = tier(context)?;
    send(context, tier, Cmd::new().arg("PING").clone(), out, move |out| out.bulks(&pong));
    Ok(())
}

/// Replies with the messages that have arrived meanwhile, and then with Redis's error or what `write_reply` writes.
fn send(
    context: &mut Context<'_>,
    tier: Arc<Tier>,
    command: Cmd,
    out: &mut Encoder<'_>,
    write_reply: impl FnOnce(&mut Encoder<'_>) + Send + 'static,
) {
    let signal = context.session.push_signal().cloned().unwrap_or_default();
    let subscriber = context.session.subscriber.get_or_insert_with(|| Subscriber::new(signal)).clone();
    let (transit, resp3) = (context.state.transit.clone(), context.session.resp3);
    out.defer(Box::pin(async move {
        let sent = subscriber.send(&tier, route_or_any(&tier, None), transit, command).await;
        let mut is_broken = false;
        let piece = Encoder::collect(resp3, |out| {
            is_broken = subscriber.write_messages(out).is_broken;
            if matches!(sent, Err(_) | Ok(Value::ServerError(_))) {
                relay::result(out, &sent)
            } else {
                write_reply(out)
            }
        });
        if is_broken { Piece { next: Next::Close, ..piece } } else { piece }
    }));
}
