//! Sends commands to a route's primary, and follows it when it has moved. A command is sent again only
//! if Redis said that it did not carry it out.

use std::{sync::Arc, time::Duration};

use fenceline_config::NodeUrl;
use redis::{Cmd, Value};
use tokio::time::sleep;

use crate::{Error, Lane, Link, Listener, Node, Route, Session, Tier};

const MAX_DETOURS: usize = 20;
const RETRY: Duration = Duration::from_millis(50);

/// Replies, and the connection that gave them.
pub struct Delivery {
    pub replies: Vec<Value>,
    node: Arc<Node>,
    lane: Lane,
    link: Link,
}

impl Delivery {
    /// Sends more on the same connection.
    pub async fn go_on(mut self, commands: &[Cmd], patience: Duration) -> Result<Delivery, Error> {
        self.replies = self.node.send_on(&mut self.link, commands, patience).await?;
        Ok(self)
    }

    /// Lets others use the connection. One that is only dropped is closed.
    pub fn finish(self) -> Vec<Value> {
        self.node.spare(self.lane, self.link);
        self.replies
    }
}

enum Detour {
    To { node: Arc<Node>, asking: bool },
    Later,
}

/// Whether Redis says to send the command elsewhere, or later.
pub fn is_detour(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(error) if ["MOVED", "ASK", "TRYAGAIN", "READONLY"].contains(&error.code()))
}

/// A reply of a known shape, or else an error that says what came.
pub(crate) fn parsed<T: redis::FromRedisValue>(reply: Value) -> Result<T, Error> {
    reply
        .extract_error()
        .and_then(|reply| Ok(redis::from_redis_value(reply)?))
        .map_err(|why| Error::Lost(why.to_string()))
}

impl Tier {
    fn detour(&self, from: &Node, replies: &[Value]) -> Option<Detour> {
        let Value::ServerError(error) = replies.iter().find(|reply| is_detour(reply))? else { return None };
        if matches!(error.code(), "MOVED" | "READONLY") {
            self.doubted.notify_one();
        }
        let target = error.details().and_then(|details| details.split(' ').nth(1)?.rsplit_once(':'));
        let url = target.filter(|_| matches!(error.code(), "MOVED" | "ASK")).and_then(|(host, port)| {
            let host = if host.is_empty() { &from.url.host } else { host };
            Some(NodeUrl { host: host.to_owned(), port: port.parse().ok()?, ..from.url.clone() })
        });
        Some(url.map_or(Detour::Later, |url| Detour::To { node: self.node(&url), asking: error.code() == "ASK" }))
    }

    pub(crate) fn primary(&self, route: Route) -> Result<Arc<Node>, Error> {
        self.topology().primary(route).ok_or_else(|| {
            self.doubted.notify_one();
            Error::Unsent("no node is known for the key yet".to_owned())
        })
    }

    pub(crate) async fn send_to(
        &self,
        node: Arc<Node>,
        lane: Lane,
        commands: &[Cmd],
        patience: Duration,
    ) -> Result<Delivery, Error> {
        let (replies, link) = node.send(lane, commands, patience).await.inspect_err(|_| self.doubted.notify_one())?;
        Ok(Delivery { replies, node, lane, link })
    }

    /// For commands that stand or fall together: one, a transaction, or some on one key that may be repeated.
    pub async fn send_whole(
        &self,
        route: Route,
        lane: Lane,
        commands: &[Cmd],
        patience: Duration,
    ) -> Result<Delivery, Error> {
        let first = self.send_to(self.primary(route)?, lane, commands, patience).await?;
        self.follow(route, first, commands, patience).await
    }

    pub(crate) async fn follow(
        &self,
        route: Route,
        mut last: Delivery,
        commands: &[Cmd],
        patience: Duration,
    ) -> Result<Delivery, Error> {
        let lane = last.lane;
        for _ in 0..MAX_DETOURS {
            last = match self.detour(&last.node, &last.replies) {
                None => break,
                Some(Detour::To { node, asking: false }) => self.send_to(node, lane, commands, patience).await?,
                Some(Detour::To { node, asking: true }) => self.ask(node, lane, commands, patience).await?,
                Some(Detour::Later) if matches!(lane, Lane::Reads | Lane::Writes) => break,
                Some(Detour::Later) => {
                    sleep(RETRY).await;
                    self.send_to(self.primary(route)?, lane, commands, patience).await?
                }
            };
        }
        Ok(last)
    }

    /// One command. An error of Redis's is a reply like any other.
    pub async fn ask_one(&self, route: Route, session: Session, command: Cmd) -> Result<Value, Error> {
        let sent = self.send_whole(route, Lane::Commands(session), &[command], self.settings().command_timeout).await;
        Ok(sent?.replies.remove(0))
    }

    /// A connection for subscriptions, on which `go_on` sends. It closes when it is dropped.
    pub async fn listen(&self, route: Route, listener: Listener) -> Result<Delivery, Error> {
        let node = self.primary(route)?;
        let link = node.listen(listener).await.inspect_err(|_| self.doubted.notify_one())?;
        Ok(Delivery { replies: Vec::new(), node, lane: Lane::Alone(Session::OWN), link })
    }

    /// ASKING holds for one command, or for one transaction.
    async fn ask(&self, node: Arc<Node>, lane: Lane, commands: &[Cmd], patience: Duration) -> Result<Delivery, Error> {
        let is_transaction = matches!(commands[0].args_iter().next(), Some(redis::Arg::Simple(b"MULTI")));
        let group = if is_transaction { commands.len() } else { 1 };
        let asking: Vec<_> =
            commands.chunks(group).flat_map(|group| [&[redis::cmd("ASKING")], group].concat()).collect();
        let mut delivery = self.send_to(node, lane, &asking, patience).await?;
        delivery.replies = delivery.replies.chunks(group + 1).flat_map(|replies| replies[1..].to_vec()).collect();
        Ok(delivery)
    }

    /// For a pipeline, each of whose commands is followed by itself.
    pub async fn send_each(
        &self,
        route: Route,
        lane: Lane,
        commands: &[Cmd],
        patience: Duration,
    ) -> Vec<Result<Value, Error>> {
        let sent = async { self.send_to(self.primary(route)?, lane, commands, patience).await };
        let Delivery { replies, node, link, .. } = match sent.await {
            Ok(delivery) => delivery,
            Err(error) => return vec![Err(error); commands.len()],
        };
        let mut outcomes = Vec::new();
        for (reply, command) in replies.into_iter().zip(commands.chunks(1)) {
            outcomes.push(if is_detour(&reply) {
                let first = Delivery { replies: vec![reply], node: node.clone(), lane, link: link.clone() };
                self.follow(route, first, command, patience).await.map(|mut last| last.replies.remove(0))
            } else {
                Ok(reply)
            });
        }
        outcomes
    }
}
