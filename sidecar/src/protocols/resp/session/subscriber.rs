//! A client's Pub/Sub subscriptions. The client gets a connection to Redis of its own, and is disconnected if that
//! ends, so that it knows to subscribe again.

use std::sync::Arc;

use fenceline_tier::{Cmd, Error, Route, Subscription, Tier, Value};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{
    memory::{TransitBudget, TransitPermit},
    protocols::resp::wire::{Encoder, relay},
};

/// What a message costs beyond its bytes.
const MESSAGE_OVERHEAD_BYTES: usize = 256;
/// A client may be this far behind even while the transit budget is overdrawn.
const MIN_BACKLOG_BYTES: usize = 16 << 10;

/// Holds Redis's pushes until the client can take them.
#[derive(Default)]
struct Inbox {
    messages: Vec<(Vec<Value>, TransitPermit)>,
    bytes: usize,
    subscriptions: i64,
    is_broken: bool,
}

impl Inbox {
    /// A `message` of `None` means that the connection to Redis has ended.
    fn add(&mut self, message: Option<Vec<Value>>, transit: &Arc<TransitBudget>) {
        let is_behind = self.bytes > if transit.is_overdrawn() { MIN_BACKLOG_BYTES } else { transit.max_bytes() / 2 };
        if is_behind {
            self.messages.clear();
        }
        let Some(message) = message.filter(|_| !is_behind && !self.is_broken) else { return self.is_broken = true };
        if let [_, _, Value::Int(subscriptions)] = message[..] {
            self.subscriptions = subscriptions;
        }
        let lengths = message.iter().map(|part| if let Value::BulkString(bytes) = part { bytes.len() } else { 0 });
        let bytes = MESSAGE_OVERHEAD_BYTES + lengths.sum::<usize>();
        self.bytes += bytes;
        self.messages.push((message, transit.overdraw(bytes)));
    }
}

/// A subscriber's condition as of the last message written.
pub struct SubscriberStatus {
    pub has_subscriptions: bool,
    /// The connection to Redis was lost, or a message was.
    pub is_broken: bool,
}

/// A handle on the subscriptions, which deferred replies clone.
#[derive(Clone)]
pub struct Subscriber {
    inbox: Arc<Mutex<Inbox>>,
    signal: Arc<Notify>,
    /// `None` before the first command, and while one is under way.
    connection: Arc<Mutex<Option<Subscription>>>,
}

impl Subscriber {
    pub fn new(signal: Arc<Notify>) -> Subscriber {
        Subscriber { inbox: Arc::default(), signal, connection: Arc::default() }
    }

    pub fn signal(&self) -> &Arc<Notify> {
        &self.signal
    }

    pub fn has_subscriptions(&self) -> bool {
        self.inbox.lock().subscriptions > 0
    }

    /// Sends a command on the subscriber's connection, which the first command opens on `route`.
    pub async fn send(
        &self,
        tier: &Tier,
        route: Route,
        transit: Arc<TransitBudget>,
        command: Cmd,
    ) -> Result<Value, Error> {
        let (inbox, signal, open) = (self.inbox.clone(), self.signal.clone(), self.connection.lock().take());
        let listener = Box::new(move |message| {
            inbox.lock().add(message, &transit);
            signal.notify_one();
        });
        let mut connection = if let Some(open) = open { open } else { tier.listen(route, listener).await? };
        let reply = connection.send(&command).await.inspect_err(|_| self.inbox.lock().is_broken = true)?;
        *self.connection.lock() = Some(connection);
        Ok(reply)
    }

    /// Moves the inbox's messages to the output.
    pub fn write_messages(&self, out: &mut Encoder<'_>) -> SubscriberStatus {
        let mut inbox = self.inbox.lock();
        inbox.bytes = 0;
        for (message, _room) in std::mem::take(&mut inbox.messages) {
            relay::sequence(out, if out.resp3 { b'>' } else { b'*' }, &message);
        }
        SubscriberStatus { has_subscriptions: inbox.subscriptions > 0, is_broken: inbox.is_broken }
    }
}
