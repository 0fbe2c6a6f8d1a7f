//! Subscriptions. A client that has any gets a connection to Redis of its own, and is disconnected if that ends, so that
//! it knows to subscribe again.

use std::sync::Arc;

use fenceline_tier::{Cmd, Delivery, Error, Tier, Value};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    super::{
        Resp,
        command::{Arguments, DONE, Outcome, is, lower, wrong_arity},
        encode::Out,
    },
    Forward, route_of, table,
};
use crate::{
    memory::{Room, Taken},
    server::{Piece, Protocol, Then},
};

/// What a message costs beyond its bytes.
const MESSAGE_BYTES: usize = 256;
/// A client may be this far behind however short the room is.
const OWN_BACKLOG_BYTES: usize = 16 << 10;

/// Redis's pushes, until the client can take them.
#[derive(Default)]
struct Inbox {
    messages: Vec<(Vec<Value>, Taken)>,
    bytes: usize,
    subscriptions: i64,
    /// The connection is lost, or a message is.
    is_broken: bool,
}

impl Inbox {
    fn add(&mut self, message: Option<Vec<Value>>, room: &Arc<Room>) {
        let is_behind = self.bytes > if room.is_overdrawn() { OWN_BACKLOG_BYTES } else { room.max_bytes() / 2 };
        if is_behind {
            self.messages.clear();
        }
        let Some(message) = message.filter(|_| !is_behind && !self.is_broken) else { return self.is_broken = true };
        if let [_, _, Value::Int(subscriptions)] = message[..] {
            self.subscriptions = subscriptions;
        }
        let lengths = message.iter().map(|part| if let Value::BulkString(bytes) = part { bytes.len() } else { 0 });
        let bytes = MESSAGE_BYTES + lengths.sum::<usize>();
        self.bytes += bytes;
        self.messages.push((message, room.overdraw(bytes)));
    }

    fn write(&mut self, out: &mut Out<'_>) {
        self.bytes = 0;
        for (message, _) in std::mem::take(&mut self.messages) {
            out.length(if out.resp3 { b'>' } else { b'*' }, message.len());
            message.iter().for_each(|part| out.reply(part));
        }
    }
}

#[derive(Clone)]
pub struct Subscriber {
    inbox: Arc<Mutex<Inbox>>,
    wake: Arc<Notify>,
    /// Empty before the first command, and while one is under way.
    connection: Arc<Mutex<Option<Delivery>>>,
}

impl Subscriber {
    pub fn wake(&self) -> &Arc<Notify> {
        &self.wake
    }

    async fn send(&self, tier: &Tier, room: Arc<Room>, command: Cmd) -> Result<Value, Error> {
        let (inbox, wake, held) = (self.inbox.clone(), self.wake.clone(), self.connection.lock().take());
        let listener = Box::new(move |message| {
            inbox.lock().add(message, &room);
            wake.notify_one();
        });
        let held = if let Some(held) = held { held } else { tier.listen(route_of(tier, None), listener).await? };
        let sent = held.go_on(&[command], tier.settings().command_timeout).await;
        let mut held = sent.inspect_err(|_| self.inbox.lock().is_broken = true)?;
        let reply = held.replies.remove(0);
        *self.connection.lock() = Some(held);
        Ok(reply)
    }
}

impl Resp {
    pub(in crate::protocols::resp) fn is_listening(&self) -> bool {
        self.subscriber.as_ref().is_some_and(|own| own.inbox.lock().subscriptions > 0)
    }

    /// In RESP2 a reply could not be told from a message.
    #[inline]
    pub(in crate::protocols::resp) fn check_subscriber(&self, whole: Arguments<'_>) -> Outcome {
        let is_allowed = || {
            is(whole[0], "ping") || is(whole[0], "quit") || table::find(whole[0]).is_some_and(|spec| spec.subscribes())
        };
        if !self.resp3 && self.is_listening() && !is_allowed() {
            let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Err(format!("ERR Can't execute '{}': {allowed}", lower(whole[0])).into());
        }
        DONE
    }

    /// Its confirmations come as pushes, in their order among the messages.
    pub(super) fn subscribe(&mut self, tier: Arc<Tier>, forward: Forward, out: &mut Out<'_>) {
        self.send_to_subscriptions(tier, forward.command, out, |_| {});
    }

    /// It goes to Redis, since clients use it to find a dead connection.
    pub(in crate::protocols::resp) fn ping_subscriptions(
        &mut self,
        arguments: Arguments<'_>,
        out: &mut Out<'_>,
    ) -> Outcome {
        let ([] | [_]) = arguments else { return Err(wrong_arity("ping")) };
        let words = [b"pong".to_vec(), arguments.first().copied().flatten().unwrap_or_default().to_vec()];
        self.send_to_subscriptions(self.tier()?, Cmd::new().arg("PING").clone(), out, move |out| out.bulks(&words));
        DONE
    }

    fn send_to_subscriptions(
        &mut self,
        tier: Arc<Tier>,
        command: Cmd,
        out: &mut Out<'_>,
        reply: impl FnOnce(&mut Out<'_>) + Send + 'static,
    ) {
        let wake = self.pushes().cloned().unwrap_or_default();
        let new = || Subscriber { inbox: Arc::default(), wake, connection: Arc::default() };
        let (subscriber, room, resp3) =
            (self.subscriber.get_or_insert_with(new).clone(), self.commons.room.clone(), self.resp3);
        out.later(Box::pin(async move {
            let (sent, mut inbox) = (subscriber.send(&tier, room, command).await, subscriber.inbox.lock());
            let piece = Out::collect(resp3, |out| {
                inbox.write(out);
                if matches!(sent, Err(_) | Ok(Value::ServerError(_))) { out.forwarded(&sent) } else { reply(out) }
            });
            if inbox.is_broken { Piece { then: Then::Close, ..piece } } else { piece }
        }));
    }

    pub(in crate::protocols::resp) fn push_messages(&mut self, out: &mut Out<'_>) {
        let Some(mut inbox) = self.subscriber.as_ref().map(|own| own.inbox.lock()) else { return };
        inbox.write(out);
        let (is_broken, has_any) = (inbox.is_broken, inbox.subscriptions > 0);
        drop(inbox);
        self.closing |= is_broken && has_any;
        self.subscriber.take_if(|_| is_broken || !has_any);
    }
}
