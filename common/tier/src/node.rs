//! One Redis server: its connections and its health.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::anyhow;
use fenceline_config::{NodeUrl, SharedTier};
use fenceline_schemas::glob;
use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntCounter;
use redis::{Cmd, Value};
use tokio::time::timeout;

use crate::{
    Error, Lane,
    connect::{Connection, Dialer},
    health::Health,
    metrics::Metrics,
    subscription::{PushListener, Subscription},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_SPARE_CONNECTIONS: usize = 16;
/// Error codes that mean that the node cannot serve anything.
const OUT_OF_SERVICE: [&str; 6] = ["LOADING", "CLUSTERDOWN", "MASTERDOWN", "BUSY", "NOAUTH", "NOPERM"];

/// Holds one of a lane's shared connections, once it has been opened.
type Slot = Arc<tokio::sync::Mutex<Option<Connection>>>;

/// What all nodes of a tier share.
pub struct NodeContext {
    pub settings: SharedTier,
    pub dialer: Dialer,
    pub metrics: Metrics,
    /// The zero of the breakers' times.
    pub started: Instant,
}

pub struct Node {
    pub url: NodeUrl,
    pub name: String,
    /// The node is in this pod's zone.
    pub is_near: bool,
    context: Arc<NodeContext>,
    lanes: Mutex<HashMap<Lane, Vec<Slot>>>,
    next_slot: AtomicUsize,
    spare: Mutex<Vec<(Lane, Connection)>>,
    health: Mutex<Health>,
    answered: IntCounter,
    failed: IntCounter,
}

impl Node {
    pub fn new(url: NodeUrl, context: Arc<NodeContext>) -> Node {
        let name = url.to_string();
        let [answered, failed] =
            ["answered", "failed"].map(|outcome| context.metrics.tier_requests.with_label_values(&[&name, outcome]));
        let matches =
            |pattern: &String| [&name, &url.host].iter().any(|text| glob::matches(pattern.as_bytes(), text.as_bytes()));
        Node {
            is_near: context.settings.near.iter().any(matches),
            lanes: Mutex::default(),
            next_slot: AtomicUsize::new(0),
            spare: Default::default(),
            health: Mutex::default(),
            url,
            name,
            context,
            answered,
            failed,
        }
    }

    pub fn is_healthy(&self) -> bool {
        !self.health.lock().breaker.is_open()
    }

    /// The node is healthy, or due for a probe.
    pub fn is_available(&self) -> bool {
        self.health.lock().breaker.would_allow(self.context.started.elapsed())
    }

    pub fn p95(&self) -> Duration {
        self.health.lock().p95()
    }

    /// Returns the replies and the connection. One of `Lane::Dedicated` may then be passed to `release`.
    pub async fn send(
        self: &Arc<Self>,
        lane: Lane,
        commands: &[Cmd],
        time_limit: Duration,
    ) -> Result<(Vec<Value>, Connection), Error> {
        let began = Instant::now();
        if lane.is_optional() && !self.health.lock().breaker.allows(began - self.context.started) {
            return Err(Error::NotExecuted(format!("{}: its breaker is open", self.name)));
        }
        let slot = self.slot(lane);
        let sent = async {
            let connection = timeout(time_limit.min(CONNECT_TIMEOUT), self.connection(lane, slot.as_ref())).await;
            let connection = connection.unwrap_or_else(|_| Err("no connection in time".to_owned()));
            let mut connection = connection.map_err(|why| Error::NotExecuted(format!("{}: {why}", self.name)))?;
            let connected = Instant::now();
            let replies = self.send_on(&mut connection, commands, time_limit.saturating_sub(connected - began)).await;
            // Drop the connection after a failure, or commands would pile up on it while the node is frozen.
            let spent = slot.as_ref().filter(|_| replies.is_err() || connection.has_large_buffers);
            if let Some(Ok(mut slot)) = spent.map(|slot| slot.try_lock()) {
                *slot = None;
            }
            Ok((replies?, connection, connected.elapsed()))
        };
        let sent = sent.await;
        self.record(lane, sent.as_ref().map(|(replies, _, took)| (&replies[..], *took)));
        sent.map(|(replies, connection, _)| (replies, connection))
    }

    pub async fn send_on(
        &self,
        connection: &mut Connection,
        commands: &[Cmd],
        time_limit: Duration,
    ) -> Result<Vec<Value>, Error> {
        match timeout(time_limit, connection.send(commands)).await {
            Ok(replies) => replies.map_err(|error| Error::OutcomeUnknown(format!("{}: {error}", self.name))),
            Err(_) => Err(Error::OutcomeUnknown(format!("{}: no answer in time", self.name))),
        }
    }

    fn record(&self, lane: Lane, sent: Result<(&[Value], Duration), &Error>) {
        let refusal = |reply: &Value| match reply {
            Value::ServerError(error) if OUT_OF_SERVICE.contains(&error.code()) => {
                Some(format!("{}: {error}", self.name))
            }
            _ => None,
        };
        let (failure, took) = match sent {
            Ok((replies, took)) => (replies.iter().find_map(refusal), took),
            Err(error) => (Some(error.to_string()), Duration::ZERO),
        };
        if failure.is_some() { &self.failed } else { &self.answered }.inc();
        let (mut health, now) = (self.health.lock(), self.context.started.elapsed());
        let was_open = health.breaker.is_open();
        if lane.is_optional() || failure.is_some() || was_open {
            health.record(failure.is_none(), took, now);
        } else {
            health.breaker.record(true, now);
        }
        if lane == Lane::Reads && failure.is_none() {
            health.record_read(took, now);
        }
        match (was_open, health.breaker.is_open()) {
            (false, true) => tracing::warn!(
                node = self.name,
                why = failure.as_deref().unwrap_or("it is slow"),
                "leaving a node of the shared tier out"
            ),
            (true, false) => tracing::info!(node = self.name, "a node of the shared tier is back"),
            _ => {}
        }
    }

    fn slot(&self, lane: Lane) -> Option<Slot> {
        if matches!(lane, Lane::Dedicated(_)) {
            return None;
        }
        let mut lanes = self.lanes.lock();
        let slots = lanes
            .entry(lane)
            .or_insert_with(|| (0..self.context.settings.connections).map(|_| Slot::default()).collect());
        Some(slots[self.next_slot.fetch_add(1, Relaxed) % slots.len()].clone())
    }

    async fn connection(self: &Arc<Self>, lane: Lane, slot: Option<&Slot>) -> Result<Connection, String> {
        let ready = match slot {
            Some(slot) => slot.try_lock().ok().and_then(|connection| connection.clone()).filter(Connection::is_open),
            None => {
                let mut spare = self.spare.lock();
                spare.retain(|(_, connection)| connection.is_open());
                spare.iter().rposition(|(spare_lane, _)| *spare_lane == lane).map(|index| spare.remove(index).1)
            }
        };
        if let Some(connection) = ready {
            return Ok(connection);
        }
        // Spawned, so that a handshake which outlasts one caller's time limit still serves the next.
        let (node, slot) = (self.clone(), slot.cloned().unwrap_or_default());
        let connected = tokio::spawn(timeout(CONNECT_TIMEOUT, async move {
            let mut slot = slot.lock().await;
            if let Some(connection) = slot.clone().filter(Connection::is_open) {
                return Ok(connection);
            }
            let connection = node.context.dialer.dial(&node.url, lane).await;
            Ok(slot.insert(connection.map_err(|error| format!("{error:#}"))?).clone())
        }));
        connected.await.ok().and_then(Result::ok).unwrap_or_else(|| Err("no connection in time".to_owned()))
    }

    /// Takes back a connection of `Lane::Dedicated` that has no state left on it.
    pub fn release(&self, lane: Lane, connection: Connection) {
        if matches!(lane, Lane::Dedicated(_)) && !connection.has_large_buffers {
            let mut spare = self.spare.lock();
            let surplus = (spare.len() + 1).saturating_sub(MAX_SPARE_CONNECTIONS);
            spare.drain(..surplus);
            spare.push((lane, connection));
        }
    }

    /// Lets go of the connections whose buffers have grown. Each closes when its last command has been answered.
    pub fn drop_grown_connections(&self) {
        self.spare.lock().retain(|(_, connection)| !connection.has_grown());
        for mut slot in self.lanes.lock().values().flatten().filter_map(|slot| slot.try_lock().ok()) {
            slot.take_if(|connection| connection.has_grown());
        }
    }

    pub async fn listen(&self, listener: PushListener) -> Result<Subscription, Error> {
        let NodeContext { dialer, settings, .. } = &*self.context;
        let dialed = async {
            let stream = dialer.open_stream(&self.url).await?;
            anyhow::Ok(Subscription::open(dialer, stream, settings.command_timeout, listener).await?)
        };
        let dialed = timeout(CONNECT_TIMEOUT, dialed).await.unwrap_or_else(|_| Err(anyhow!("no connection in time")));
        dialed.map_err(|error| Error::NotExecuted(format!("{}: {error:#}", self.name)))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        for outcome in ["answered", "failed"] {
            let _ = self.context.metrics.tier_requests.remove_label_values(&[&self.name, outcome]);
        }
    }
}
