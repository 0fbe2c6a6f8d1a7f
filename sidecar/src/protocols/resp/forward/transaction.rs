//! WATCH, and transactions of `shared` keys.

use std::sync::Arc;

use fenceline_tier::{Cmd, Delivery, Error, Lane, Route, Tier, Value};
use parking_lot::Mutex;

use super::{
    super::{
        Resp,
        command::{Arguments, DONE, Outcome},
        encode::Out,
    },
    CROSSES, Forward, route_of,
};

const OTHER_DATABASE: &str = "ERR the WATCH is in another database; SELECT before WATCH";

/// A connection with a WATCH on it. Dropping it closes that connection, which ends the WATCH.
pub struct Watch {
    route: Route,
    database: u8,
    /// Empty if it has been lost, and then the transaction must not run.
    connection: Arc<Mutex<Option<Delivery>>>,
}

impl Resp {
    pub(super) fn watch(&mut self, tier: Arc<Tier>, forward: Forward, out: &mut Out<'_>) -> Outcome {
        let (route, session, is_first) = (route_of(&tier, forward.route), self.session(), self.watch.is_none());
        let watch =
            self.watch.get_or_insert_with(|| Watch { route, database: session.database, connection: Arc::default() });
        if watch.database != session.database {
            return Err(OTHER_DATABASE.into());
        } else if watch.route != route {
            return Err(CROSSES.into());
        }
        let connection = watch.connection.clone();
        out.later(Box::pin(async move {
            let (commands, patience) = ([forward.command], tier.settings().command_timeout);
            let held = connection.lock().take();
            let sent = match held {
                Some(held) => held.go_on(&commands, patience).await,
                None if is_first => tier.send_whole(route, Lane::Alone(session), &commands, patience).await,
                None => Err(Error::Unsent("the connection of the WATCH before was lost".to_owned())),
            };
            let reply = sent.map(|mut delivery| {
                let reply = delivery.replies.remove(0);
                *connection.lock() = (reply == Value::Okay).then_some(delivery);
                reply
            });
            Out::collect(session.resp3, |out| out.forwarded(&reply))
        }));
        DONE
    }

    pub(in crate::protocols::resp) fn exec_there(
        &mut self,
        queued: Vec<Forward>,
        watch: Option<Watch>,
        out: &mut Out<'_>,
    ) -> Outcome {
        let (tier, session, count) = (self.tier()?, self.session(), queued.len());
        if watch.as_ref().is_some_and(|watch| watch.database != session.database) {
            return Err(OTHER_DATABASE.into());
        }
        let mut routes =
            queued.iter().filter_map(|forward| forward.route).chain(watch.as_ref().map(|watch| watch.route));
        let route = routes.next();
        if routes.any(|other| Some(other) != route) {
            return Err(CROSSES.into());
        }
        let (queued, caps): (Vec<_>, Vec<_>) =
            queued.into_iter().map(|forward| (forward.command, forward.caps)).unzip();
        let word = |word: &str| vec![Cmd::new().arg(word).clone()];
        let commands = [word("MULTI"), queued, caps.concat(), word("EXEC")].concat();
        out.later(Box::pin(async move {
            let patience = tier.settings().command_timeout;
            let replies = match watch.map(|watch| watch.connection.lock().take()) {
                None => tier
                    .send_whole(route_of(&tier, route), Lane::Commands(session), &commands, patience)
                    .await
                    .map(Delivery::finish),
                Some(Some(held)) => held.go_on(&commands, patience).await.map(Delivery::finish),
                // The keys may have changed unseen.
                Some(None) => Ok(vec![Value::Nil]),
            };
            Out::collect(session.resp3, |out| out.forwarded_array(&replies.map(|replies| outcome(replies, count))))
        }));
        DONE
    }
}

/// EXEC's reply, without those of our own additions.
fn outcome(mut replies: Vec<Value>, count: usize) -> Value {
    let has_moved = replies.iter().any(fenceline_tier::is_detour);
    match replies.pop().unwrap_or_default() {
        Value::Array(mut results) => {
            results.truncate(count);
            Value::Array(results)
        }
        // The client would not know what to do with a redirection, and it does know to try an aborted transaction again.
        Value::ServerError(_) if has_moved => Value::Nil,
        other => other,
    }
}

impl Forward {
    /// PING and the like, in a transaction that goes to the tier.
    pub fn keyless(name: &str, arguments: Arguments<'_>) -> Forward {
        let command = Cmd::new().arg(name).arg(arguments.iter().flatten().collect::<Vec<_>>()).clone();
        Forward { command, route: None, caps: Vec::new() }
    }
}
