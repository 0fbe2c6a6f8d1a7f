//! One Redis server: its connections, and whether it is worth asking.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::anyhow;
use fenceline_config::NodeUrl;
use fenceline_schemas::glob;
use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntCounter;
use redis::{Cmd, Value};
use tokio::time::timeout;

use crate::{Context, Error, Lane, Link, Session, connect::Listener, health::Health};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_SPARE_LINKS: usize = 16;
/// With these a node says that it cannot serve anything.
const OUT_OF_SERVICE: [&str; 6] = ["LOADING", "CLUSTERDOWN", "MASTERDOWN", "BUSY", "NOAUTH", "NOPERM"];

type Slot = Arc<tokio::sync::Mutex<Option<Link>>>;

pub struct Node {
    pub url: NodeUrl,
    pub name: String,
    /// It is in this pod's zone.
    pub is_near: bool,
    context: Arc<Context>,
    lanes: Mutex<HashMap<Lane, Vec<Slot>>>,
    turn: AtomicUsize,
    spare: Mutex<Vec<(Lane, Link)>>,
    health: Mutex<Health>,
    answered: IntCounter,
    failed: IntCounter,
}

impl Node {
    pub fn new(url: NodeUrl, context: Arc<Context>) -> Node {
        let name = url.to_string();
        let [answered, failed] =
            ["answered", "failed"].map(|outcome| context.metrics.requests.with_label_values(&[&name, outcome]));
        let matches =
            |pattern: &String| [&name, &url.host].iter().any(|text| glob::matches(pattern.as_bytes(), text.as_bytes()));
        Node {
            is_near: context.settings.near.iter().any(matches),
            lanes: Mutex::default(),
            turn: AtomicUsize::new(0),
            spare: Default::default(),
            health: Mutex::default(),
            url,
            name,
            context,
            answered,
            failed,
        }
    }

    pub fn is_well(&self) -> bool {
        !self.health.lock().breaker.is_open()
    }

    /// It is well, or due for a probe.
    pub fn is_worth_asking(&self) -> bool {
        self.health.lock().breaker.would_allow(self.context.started.elapsed())
    }

    pub fn p95(&self) -> Duration {
        self.health.lock().p95()
    }

    /// Returns the connection too, which for `Lane::Alone` may then go to `spare`.
    pub async fn send(
        self: &Arc<Self>,
        lane: Lane,
        commands: &[Cmd],
        patience: Duration,
    ) -> Result<(Vec<Value>, Link), Error> {
        let began = Instant::now();
        if lane.is_optional() && !self.health.lock().breaker.allows(began - self.context.started) {
            return Err(Error::Unsent(format!("{}: its breaker is open", self.name)));
        }
        let slot = self.slot(lane);
        let sent = async {
            let link = timeout(patience.min(CONNECT_TIMEOUT), self.link(lane, slot.as_ref())).await;
            let link = link.unwrap_or_else(|_| Err("no connection in time".to_owned()));
            let mut link = link.map_err(|why| Error::Unsent(format!("{}: {why}", self.name)))?;
            let connected = Instant::now();
            let replies = self.send_on(&mut link, commands, patience.saturating_sub(connected - began)).await;
            // After a failure, what is queued on it would otherwise pile up while the node is frozen.
            let spent = slot.as_ref().filter(|_| replies.is_err() || link.is_swollen);
            if let Some(Ok(mut slot)) = spent.map(|slot| slot.try_lock()) {
                *slot = None;
            }
            Ok((replies?, link, connected.elapsed()))
        };
        let sent = sent.await;
        self.record(lane, sent.as_ref().map(|(replies, _, took)| (&replies[..], *took)));
        sent.map(|(replies, link, _)| (replies, link))
    }

    pub async fn send_on(&self, link: &mut Link, commands: &[Cmd], patience: Duration) -> Result<Vec<Value>, Error> {
        match timeout(patience, link.send(commands)).await {
            Ok(replies) => replies.map_err(|error| Error::Lost(format!("{}: {error}", self.name))),
            Err(_) => Err(Error::Lost(format!("{}: no answer in time", self.name))),
        }
    }

    fn record(&self, lane: Lane, sent: Result<(&[Value], Duration), &Error>) {
        let refusal = |reply: &Value| match reply {
            Value::ServerError(error) if OUT_OF_SERVICE.contains(&error.code()) => {
                Some(format!("{}: {error}", self.name))
            }
            _ => None,
        };
        let (trouble, took) = match sent {
            Ok((replies, took)) => (replies.iter().find_map(refusal), took),
            Err(error) => (Some(error.to_string()), Duration::ZERO),
        };
        if trouble.is_some() { &self.failed } else { &self.answered }.inc();
        let (mut health, now) = (self.health.lock(), self.context.started.elapsed());
        let was_open = health.breaker.is_open();
        if lane.is_optional() || trouble.is_some() || was_open {
            health.record(trouble.is_none(), took, now);
        } else {
            health.breaker.record(true, now);
        }
        if lane == Lane::Reads && trouble.is_none() {
            health.record_read(took, now);
        }
        match (was_open, health.breaker.is_open()) {
            (false, true) => tracing::warn!(
                node = self.name,
                why = trouble.as_deref().unwrap_or("it is slow"),
                "leaving a node of the shared tier out"
            ),
            (true, false) => tracing::info!(node = self.name, "a node of the shared tier is back"),
            _ => {}
        }
    }

    fn slot(&self, lane: Lane) -> Option<Slot> {
        if matches!(lane, Lane::Alone(_)) {
            return None;
        }
        let mut lanes = self.lanes.lock();
        let slots = lanes
            .entry(lane)
            .or_insert_with(|| (0..self.context.settings.connections).map(|_| Slot::default()).collect());
        Some(slots[self.turn.fetch_add(1, Relaxed) % slots.len()].clone())
    }

    async fn link(self: &Arc<Self>, lane: Lane, slot: Option<&Slot>) -> Result<Link, String> {
        let ready = match slot {
            Some(slot) => slot.try_lock().ok().and_then(|link| link.clone()).filter(Link::is_open),
            None => {
                let mut spare = self.spare.lock();
                spare.retain(|(_, link)| link.is_open());
                spare.iter().rposition(|(own, _)| *own == lane).map(|place| spare.remove(place).1)
            }
        };
        if let Some(link) = ready {
            return Ok(link);
        }
        // As a task, so that a handshake which outlasts one reader's patience is there for the next.
        let (node, slot) = (self.clone(), slot.cloned().unwrap_or_default());
        let connected = tokio::spawn(timeout(CONNECT_TIMEOUT, async move {
            let mut slot = slot.lock().await;
            if let Some(link) = slot.clone().filter(Link::is_open) {
                return Ok(link);
            }
            let link = node.context.dialer.dial(&node.url, lane, None, &node.context.metrics.connections).await;
            Ok(slot.insert(link.map_err(|error| format!("{error:#}"))?).clone())
        }));
        connected.await.ok().and_then(Result::ok).unwrap_or_else(|| Err("no connection in time".to_owned()))
    }

    /// Takes back a connection of `Lane::Alone` that has no state left on it.
    pub fn spare(&self, lane: Lane, link: Link) {
        if matches!(lane, Lane::Alone(_)) && !link.is_swollen {
            let mut spare = self.spare.lock();
            let surplus = (spare.len() + 1).saturating_sub(MAX_SPARE_LINKS);
            spare.drain(..surplus);
            spare.push((lane, link));
        }
    }

    /// A connection of the caller's own, whose pushes go to the listener.
    pub async fn listen(&self, listener: Listener) -> Result<Link, Error> {
        let (context, lane) = (&self.context, Lane::Alone(Session { resp3: true, ..Session::OWN }));
        let dialed = context.dialer.dial(&self.url, lane, Some(listener), &context.metrics.connections);
        let dialed = timeout(CONNECT_TIMEOUT, dialed).await.unwrap_or_else(|_| Err(anyhow!("no connection in time")));
        dialed.map_err(|error| Error::Unsent(format!("{}: {error:#}", self.name)))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        for outcome in ["answered", "failed"] {
            let _ = self.context.metrics.requests.remove_label_values(&[&self.name, outcome]);
        }
    }
}
