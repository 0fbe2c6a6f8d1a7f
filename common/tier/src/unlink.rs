//! Removes invalidated keys from Redis. Each node has its own queue and its own delay within the jitter window, so a
//! node that is down holds up neither the bus nor the other nodes, and catches up when it is back.
//!
//! Fenced entries do not depend on this, since a reader checks their stamp. Git objects and `shared` keys do.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use fenceline_config::{Config, Mode, Namespace};
use fenceline_schemas::{BusId, Invalidation, Position, database::untag, glob, stamp::position_text};
use foldhash::HashMap;
use parking_lot::Mutex;
use redis::{Cmd, Value, cmd};
use tokio::{
    runtime::Handle,
    time::{Instant, sleep, sleep_until},
};

use crate::{Error, Lane, Session, Tier, entries::unless_stamped_since, is_redirect, node::Node};

const LANE: Lane = Lane::Commands(Session::INTERNAL);
const BATCH: usize = 512;
const RETRY: Duration = Duration::from_millis(250);
/// What a queued unlink costs beyond its name.
const OVERHEAD_BYTES: usize = 96;
const OBJECTS: &[u8] = b"obj:";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// Unlinking an entry only frees memory, so entries may use just half of the queues' budget.
    Entry,
    Object,
    /// The name is a pattern.
    ObjectPattern,
    Shared,
}

#[derive(Clone)]
struct Unlink {
    kind: Kind,
    name: Vec<u8>,
    position: Position,
    at: Instant,
}

/// Without a node, unlinks wait for the topology.
type Target = Option<Arc<Node>>;

/// The queues of unlinks, and the tasks that send them.
pub struct Unlinker {
    tier: Arc<Tier>,
    runtime: Handle,
    /// In the order in which they are matched against a key.
    namespaces: Vec<Namespace>,
    window: Duration,
    max_bytes: usize,
    bytes: AtomicUsize,
    /// By node name. Each queue has a task that drains it.
    queues: Mutex<HashMap<String, VecDeque<Unlink>>>,
}

impl Unlinker {
    pub fn new(tier: Arc<Tier>, config: &Config, max_bytes: usize) -> Arc<Unlinker> {
        let namespaces = config.ordered_namespaces().into_iter().cloned().collect();
        let (runtime, window) = (Handle::current(), config.freshness.jitter);
        Arc::new(Unlinker {
            tier,
            runtime,
            namespaces,
            window,
            max_bytes,
            bytes: AtomicUsize::new(0),
            queues: Mutex::default(),
        })
    }

    fn mode(&self, key: &[u8]) -> Option<Mode> {
        self.namespaces.iter().find(|namespace| namespace.matches(untag(key).0)).map(|namespace| namespace.mode)
    }

    /// Queues unlinks for invalidations that the bus has at this position, without blocking. A `shared` key may be the
    /// only copy of its data, so it is removed only for an exact key, and only if `from_rules`.
    pub fn add(self: &Arc<Self>, invalidations: &[Invalidation], position: Position, from_rules: bool) {
        let at = Instant::now();
        for invalidation in invalidations {
            let (target, is_prefix) = (invalidation.target(), matches!(invalidation, Invalidation::Prefix { .. }));
            let (kind, name) = match self.mode(target) {
                _ if is_prefix => {
                    let start = if OBJECTS.starts_with(target) { OBJECTS } else { target };
                    if !start.starts_with(OBJECTS)
                        || self.mode(&[OBJECTS, &[b'0'; 40]].concat()) != Some(Mode::Immutable)
                    {
                        continue;
                    }
                    (Kind::ObjectPattern, [self.tier.name_start(), glob::escape(start), b"*}".to_vec()].concat())
                }
                Some(Mode::Shared) if from_rules => (Kind::Shared, target.to_vec()),
                Some(Mode::Immutable) if target.starts_with(OBJECTS) => (Kind::Object, self.tier.entry_name(target)),
                Some(Mode::Fenced | Mode::Unbounded | Mode::Immutable) => (Kind::Entry, self.tier.entry_name(target)),
                // A strong entry's version must go on keeping lower ones out.
                Some(Mode::Shared | Mode::Strong) | None => continue,
            };
            self.distribute(Unlink { kind, name, position, at });
        }
    }

    pub fn is_shared(&self, key: &[u8]) -> bool {
        self.mode(key) == Some(Mode::Shared)
    }

    /// Queues unlinks for `shared` keys that a rule has named. They have no stamp, so the position does not matter.
    pub fn add_shared(self: &Arc<Self>, invalidations: &[Invalidation]) {
        self.add(invalidations, Position { bus: BusId::default(), offset: 0 }, true);
    }

    /// Waits up to a second for the queues to drain, at shutdown.
    pub async fn drain_at_shutdown(&self) {
        let until = Instant::now() + Duration::from_secs(1);
        while !self.queues.lock().is_empty() && Instant::now() < until {
            sleep(Duration::from_millis(10)).await;
        }
    }

    fn targets(&self, unlink: &Unlink) -> Vec<Target> {
        let (topology, copies) = (self.tier.topology(), self.tier.settings().copies);
        let mut nodes: Vec<_> = match unlink.kind {
            Kind::ObjectPattern => topology.routes().into_iter().filter_map(|route| topology.primary(route)).collect(),
            Kind::Entry | Kind::Object if topology.is_plain() => [
                topology.holders(&unlink.name, copies),
                topology.former_holders(&unlink.name, copies, unlink.at.into()),
            ]
            .concat(),
            _ => topology.primary(topology.route(&unlink.name)).into_iter().collect(),
        };
        nodes.sort_by_key(Arc::as_ptr);
        nodes.dedup_by(|a, b| Arc::ptr_eq(a, b));
        if nodes.is_empty() { vec![None] } else { nodes.into_iter().map(Some).collect() }
    }

    fn distribute(self: &Arc<Self>, unlink: Unlink) {
        let (metrics, cost) = (&self.tier.context.metrics, unlink.name.len() + OVERHEAD_BYTES);
        for target in self.targets(&unlink) {
            if self.bytes.load(Relaxed) + cost > self.max_bytes / if unlink.kind == Kind::Entry { 2 } else { 1 } {
                metrics.tier_dropped_unlinks.inc();
                continue;
            }
            self.bytes.fetch_add(cost, Relaxed);
            metrics.tier_queued_unlinks.inc();
            let name = target.as_ref().map(|node| node.name.clone()).unwrap_or_default();
            let mut queues = self.queues.lock();
            let queue = queues.entry(name.clone()).or_insert_with(|| {
                self.runtime.spawn(self.clone().drain(name, target));
                VecDeque::new()
            });
            queue.push_back(unlink.clone());
        }
    }

    fn release(&self, unlinks: &[Unlink]) {
        self.bytes.fetch_sub(unlinks.iter().map(|unlink| unlink.name.len() + OVERHEAD_BYTES).sum(), Relaxed);
        self.tier.context.metrics.tier_queued_unlinks.sub(unlinks.len() as i64);
    }

    async fn drain(self: Arc<Self>, name: String, target: Target) {
        let delay = self.window.mul_f64(xxhash_rust::xxh3::xxh3_64(name.as_bytes()) as f64 / u64::MAX as f64);
        let mut known = self.tier.topology();
        while let Some(due) = self.next_due(&name, delay) {
            sleep_until(due).await;
            let batch: Vec<_> = self.with_queue(&name, |queue| {
                queue.iter().take(BATCH).take_while(|unlink| unlink.at + delay <= Instant::now()).cloned().collect()
            });
            let is_done = match &target {
                Some(node) => self.execute(node, &batch).await.is_ok(),
                None => false,
            };
            if is_done {
                self.with_queue(&name, |queue| drop(queue.drain(..batch.len())));
                self.release(&batch);
                continue;
            }
            sleep(RETRY).await;
            let topology = self.tier.topology();
            if target.is_none() || !Arc::ptr_eq(&std::mem::replace(&mut known, topology), &known) {
                // Another node may have taken over.
                let waiting = Vec::from(self.with_queue(&name, std::mem::take));
                self.release(&waiting);
                waiting.into_iter().for_each(|unlink| self.distribute(unlink));
            }
        }
    }

    fn with_queue<T>(&self, name: &str, work: impl FnOnce(&mut VecDeque<Unlink>) -> T) -> T {
        work(self.queues.lock().get_mut(name).expect("only its own task removes a queue"))
    }

    /// When the queue's first unlink is due. An empty queue is removed.
    fn next_due(&self, name: &str, delay: Duration) -> Option<Instant> {
        let mut queues = self.queues.lock();
        let due = queues[name].front().map(|unlink| unlink.at + delay);
        due.or_else(|| queues.remove(name).and(None))
    }

    async fn execute(&self, node: &Arc<Node>, batch: &[Unlink]) -> Result<(), Error> {
        let (sweeps, singles): (Vec<_>, Vec<_>) =
            batch.iter().cloned().partition(|unlink| unlink.kind == Kind::ObjectPattern);
        self.remove(node, &singles).await?;
        for (index, sweep) in sweeps.iter().enumerate() {
            if sweeps[index + 1..].iter().all(|later| later.name != sweep.name) {
                self.sweep(node, sweep).await?;
            }
        }
        Ok(())
    }

    async fn remove(&self, node: &Arc<Node>, unlinks: &[Unlink]) -> Result<(), Error> {
        if unlinks.is_empty() {
            return Ok(());
        }
        let (commands, time_limit) =
            (unlinks.iter().map(command).collect::<Vec<_>>(), self.tier.settings().command_timeout);
        let replies = self.tier.send_to(node.clone(), LANE, &commands, time_limit).await?.replies;
        for ((mut reply, command), unlink) in replies.into_iter().zip(commands.chunks(1)).zip(unlinks) {
            if is_redirect(&reply) {
                reply = self
                    .tier
                    .send_atomic(self.tier.route(&unlink.name), LANE, command, time_limit)
                    .await?
                    .replies
                    .remove(0);
            }
            match reply {
                Value::ServerError(error) if !matches!(error.code(), "WRONGTYPE" | "ERR") => {
                    return Err(Error::NotExecuted(error.to_string()));
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn sweep(&self, node: &Arc<Node>, sweep: &Unlink) -> Result<(), Error> {
        let mut cursor = 0;
        loop {
            let scan = cmd("SCAN").arg(cursor).arg("MATCH").arg(&sweep.name).arg("COUNT").arg(BATCH).clone();
            let reply = self
                .tier
                .send_to(node.clone(), LANE, &[scan], self.tier.settings().command_timeout)
                .await?
                .replies
                .remove(0);
            let (next, names): (u64, Vec<Vec<u8>>) =
                redis::from_redis_value(reply).map_err(|error| Error::NotExecuted(error.to_string()))?;
            self.remove(
                node,
                &names.into_iter().map(|name| Unlink { name, kind: Kind::Object, ..*sweep }).collect::<Vec<_>>(),
            )
            .await?;
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }
}

/// An entry that was filled after the invalidation stays, or a late unlink would cost the fleet a second fill.
fn command(unlink: &Unlink) -> Cmd {
    if unlink.kind == Kind::Shared {
        return cmd("UNLINK").arg(&unlink.name).clone();
    }
    let script = unless_stamped_since("return redis.call('UNLINK', KEYS[1])");
    cmd("EVAL").arg(script).arg(1).arg(&unlink.name).arg(position_text(unlink.position)).clone()
}
