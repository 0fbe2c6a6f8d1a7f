//! A connection's identity and settings, and the pushes that it is owed.

use std::sync::Arc;

use fenceline_core::ClientId;
use tokio::sync::Notify;

use super::{subscriber::Subscriber, tracker::Tracker, watch::Watch};
use crate::{caller::Caller, operations::Attachment, protocols::resp::wire::Encoder};

pub struct Session {
    pub id: ClientId,
    pub caller: Caller,
    pub name: Option<String>,
    pub resp3: bool,
    pub database: u8,
    /// The last SELECT was refused, and the client may believe that it is in that database.
    pub select_refused: bool,
    pub tracker: Option<Tracker>,
    pub subscriber: Option<Subscriber>,
    pub watch: Option<Watch>,
    /// The map that FL.MAP gave to this client.
    pub map: Option<Attachment>,
    /// The connection closes once the output is sent.
    pub closing: bool,
}

impl Session {
    pub fn new(id: ClientId, caller: Caller) -> Session {
        Session {
            id,
            caller,
            name: None,
            resp3: false,
            database: 0,
            select_refused: false,
            tracker: None,
            subscriber: None,
            watch: None,
            map: None,
            closing: false,
        }
    }

    /// The settings that a connection to Redis needs to run this client's commands.
    pub fn tier_session(&self) -> fenceline_tier::Session {
        fenceline_tier::Session { resp3: self.resp3, database: self.database }
    }

    /// Whether the client has subscriptions in RESP2, where a reply could not be told from a message.
    #[inline]
    pub fn is_subscribed_in_resp2(&self) -> bool {
        !self.resp3 && self.subscriber.as_ref().is_some_and(Subscriber::has_subscriptions)
    }

    /// Registers a read that is about to happen. Returns the tracker if the client may cache the answer.
    #[inline]
    pub fn track(&self, key: &[u8]) -> Option<&Tracker> {
        self.tracker.as_ref().filter(|tracker| tracker.track(key))
    }

    /// Signalled when there is something to push. The tracker and the subscriber share one signal.
    #[inline]
    pub fn push_signal(&self) -> Option<&Arc<Notify>> {
        self.tracker.as_ref().map(Tracker::signal).or(self.subscriber.as_ref().map(Subscriber::signal))
    }

    /// Writes the pending invalidations and messages.
    pub fn write_pushes(&mut self, out: &mut Vec<u8>) {
        if let Some(tracker) = &self.tracker {
            tracker.write_invalidations(&mut Encoder::new(out, true));
        }
        if let Some(subscriber) = &self.subscriber {
            let status = subscriber.write_messages(&mut Encoder::new(out, self.resp3));
            self.closing |= status.is_broken && status.has_subscriptions;
            self.subscriber.take_if(|_| status.is_broken || !status.has_subscriptions);
        }
    }
}
