//! Sends commands to a route's primary, and follows redirects. A command is sent again only if Redis said that it did
//! not execute it.

use std::{sync::Arc, time::Duration};

use fenceline_config::NodeUrl;
use redis::{Cmd, Value};
use tokio::time::sleep;

use crate::{
    Error, Lane, PushListener, Route, Session, Subscription, Tier, connect::Connection, is_redirect, node::Node,
};

const MAX_REDIRECTS: usize = 20;
const RETRY: Duration = Duration::from_millis(50);

/// Replies, and the connection that gave them.
pub struct Exchange {
    pub replies: Vec<Value>,
    node: Arc<Node>,
    lane: Lane,
    connection: Connection,
}

impl Exchange {
    /// Sends more on the same connection.
    pub async fn send(mut self, commands: &[Cmd], time_limit: Duration) -> Result<Exchange, Error> {
        self.replies = self.node.send_on(&mut self.connection, commands, time_limit).await?;
        Ok(self)
    }

    /// Returns the connection to its node for reuse. Dropping an `Exchange` instead closes a dedicated connection.
    pub fn release(self) -> Vec<Value> {
        self.node.release(self.lane, self.connection);
        self.replies
    }
}

enum Redirect {
    To { node: Arc<Node>, asking: bool },
    Later,
}

impl Tier {
    fn redirect(&self, from: &Node, replies: &[Value]) -> Option<Redirect> {
        let Value::ServerError(error) = replies.iter().find(|reply| is_redirect(reply))? else { return None };
        if matches!(error.code(), "MOVED" | "READONLY") {
            self.refresh_topology.notify_one();
        }
        let target = error.details().and_then(|details| details.split(' ').nth(1)?.rsplit_once(':'));
        let url = target.filter(|_| matches!(error.code(), "MOVED" | "ASK")).and_then(|(host, port)| {
            let host = if host.is_empty() { &from.url.host } else { host };
            Some(NodeUrl { host: host.to_owned(), port: port.parse().ok()?, ..from.url.clone() })
        });
        Some(url.map_or(Redirect::Later, |url| Redirect::To { node: self.node(&url), asking: error.code() == "ASK" }))
    }

    pub(crate) fn primary(&self, route: Route) -> Result<Arc<Node>, Error> {
        self.topology().primary(route).ok_or_else(|| {
            self.refresh_topology.notify_one();
            Error::NotExecuted("no node is known for the key yet".to_owned())
        })
    }

    pub(crate) async fn send_to(
        &self,
        node: Arc<Node>,
        lane: Lane,
        commands: &[Cmd],
        time_limit: Duration,
    ) -> Result<Exchange, Error> {
        let (replies, connection) =
            node.send(lane, commands, time_limit).await.inspect_err(|_| self.refresh_topology.notify_one())?;
        Ok(Exchange { replies, node, lane, connection })
    }

    /// Sends commands that are redirected as a unit: a single command, a transaction, or repeatable commands on one
    /// key.
    pub async fn send_atomic(
        &self,
        route: Route,
        lane: Lane,
        commands: &[Cmd],
        time_limit: Duration,
    ) -> Result<Exchange, Error> {
        let first = self.send_to(self.primary(route)?, lane, commands, time_limit).await?;
        self.follow(route, first, commands, time_limit).await
    }

    pub(crate) async fn follow(
        &self,
        route: Route,
        mut last: Exchange,
        commands: &[Cmd],
        time_limit: Duration,
    ) -> Result<Exchange, Error> {
        let lane = last.lane;
        for _ in 0..MAX_REDIRECTS {
            last = match self.redirect(&last.node, &last.replies) {
                None => break,
                Some(Redirect::To { node, asking: false }) => self.send_to(node, lane, commands, time_limit).await?,
                Some(Redirect::To { node, asking: true }) => self.send_asking(node, lane, commands, time_limit).await?,
                Some(Redirect::Later) if lane.is_optional() => break,
                Some(Redirect::Later) => {
                    sleep(RETRY).await;
                    self.send_to(self.primary(route)?, lane, commands, time_limit).await?
                }
            };
        }
        Ok(last)
    }

    /// Sends one command. Redis's errors are returned as ordinary replies.
    pub async fn send_one(&self, route: Route, session: Session, command: Cmd) -> Result<Value, Error> {
        let sent = self.send_atomic(route, Lane::Commands(session), &[command], self.settings().command_timeout).await;
        Ok(sent?.replies.remove(0))
    }

    /// Opens a connection for subscriptions, whose push messages go to the listener.
    pub async fn listen(&self, route: Route, listener: PushListener) -> Result<Subscription, Error> {
        self.primary(route)?.listen(listener).await.inspect_err(|_| self.refresh_topology.notify_one())
    }

    /// ASKING holds for one command, or for one transaction.
    async fn send_asking(
        &self,
        node: Arc<Node>,
        lane: Lane,
        commands: &[Cmd],
        time_limit: Duration,
    ) -> Result<Exchange, Error> {
        let is_transaction = matches!(commands[0].args_iter().next(), Some(redis::Arg::Simple(b"MULTI")));
        let group = if is_transaction { commands.len() } else { 1 };
        let asking: Vec<_> =
            commands.chunks(group).flat_map(|group| [&[redis::cmd("ASKING")], group].concat()).collect();
        let mut exchange = self.send_to(node, lane, &asking, time_limit).await?;
        exchange.replies = exchange.replies.chunks(group + 1).flat_map(|replies| replies[1..].to_vec()).collect();
        Ok(exchange)
    }

    /// Sends a pipeline, and follows each command's redirect separately.
    pub async fn send_pipeline(
        &self,
        route: Route,
        lane: Lane,
        commands: &[Cmd],
        time_limit: Duration,
    ) -> Vec<Result<Value, Error>> {
        let sent = async { self.send_to(self.primary(route)?, lane, commands, time_limit).await };
        let Exchange { replies, node, connection, .. } = match sent.await {
            Ok(exchange) => exchange,
            Err(error) => return vec![Err(error); commands.len()],
        };
        let mut outcomes = Vec::new();
        for (reply, command) in replies.into_iter().zip(commands.chunks(1)) {
            outcomes.push(if is_redirect(&reply) {
                let first = Exchange { replies: vec![reply], node: node.clone(), lane, connection: connection.clone() };
                self.follow(route, first, command, time_limit).await.map(|mut last| last.replies.remove(0))
            } else {
                Ok(reply)
            });
        }
        outcomes
    }
}
