//! Explicit invalidations on their way to the bus. They are held in memory only.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use fenceline_bus::{Clients, MAX_BATCH_BYTES, Publisher, Stop, batch_cost};
use fenceline_core::{Cache, Namespaces};
use fenceline_schemas::{Invalidation, Position, PublisherId, Record};
use fenceline_tier::Unlinker;
use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use tokio::sync::watch;

/// Past this the queue is replaced by the prefixes of its namespaces. It always fits one record.
const MAX_QUEUED_BYTES: usize = 2 * MAX_BATCH_BYTES;
const LINGER: Duration = Duration::from_millis(2);
const RETRY: Duration = Duration::from_millis(200);

/// Counts what has been queued.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Ticket(pub u64);

#[derive(Default)]
struct Queue {
    invalidations: Vec<Invalidation>,
    bytes: usize,
    last: Ticket,
    closed: bool,
}

#[derive(Default)]
struct Progress {
    published: Option<(Ticket, Position)>,
    bus_away: bool,
}

pub struct Outbox {
    queue: Mutex<Queue>,
    queued: Condvar,
    progress: watch::Sender<Progress>,
    overflows: IntCounter,
}

impl Outbox {
    pub fn new(overflows: IntCounter) -> Outbox {
        Outbox { queue: Mutex::default(), queued: Condvar::new(), progress: watch::Sender::default(), overflows }
    }

    pub fn push(&self, invalidation: Invalidation, namespaces: &Namespaces) -> Ticket {
        let mut queue = self.queue.lock();
        self.add(&mut queue, invalidation, namespaces);
        queue.last.0 += 1;
        self.queued.notify_one();
        queue.last
    }

    fn add(&self, queue: &mut Queue, invalidation: Invalidation, namespaces: &Namespaces) {
        queue.bytes += batch_cost(&invalidation);
        queue.invalidations.push(invalidation);
        if queue.bytes > MAX_QUEUED_BYTES {
            self.overflows.inc();
            let starts: BTreeSet<_> =
                queue.invalidations.iter().map(|queued| &namespaces.of(queued.target()).fixed_start).collect();
            queue.invalidations =
                starts.into_iter().map(|start| Invalidation::Prefix { prefix: start.clone().into() }).collect();
            queue.bytes = queue.invalidations.iter().map(batch_cost).sum();
        }
    }

    /// A position at or after that of the ticket's invalidation, or nothing while the bus is away.
    pub async fn published(&self, ticket: Ticket) -> Option<Position> {
        let position =
            |progress: &Progress| progress.published.filter(|&(last, _)| last >= ticket).map(|(_, position)| position);
        let mut progress = self.progress.subscribe();
        let progress = progress.wait_for(|progress| progress.bus_away || position(progress).is_some()).await.ok()?;
        position(&progress)
    }

    pub fn len(&self) -> usize {
        self.queue.lock().invalidations.len()
    }

    /// Lets `run` return once the queue is empty.
    pub fn close(&self) {
        self.queue.lock().closed = true;
        self.queued.notify_one();
    }

    fn take(&self) -> Option<(Vec<Invalidation>, Ticket)> {
        let mut queue = self.queue.lock();
        self.queued.wait_while(&mut queue, |queue| queue.invalidations.is_empty() && !queue.closed);
        queue.bytes = 0;
        Some((std::mem::take(&mut queue.invalidations), queue.last)).filter(|(taken, _)| !taken.is_empty())
    }
}

/// The thread that empties the outbox.
pub struct Sender {
    pub outbox: Arc<Outbox>,
    pub cache: Arc<Cache>,
    pub unlinker: Option<Arc<Unlinker>>,
    pub publisher: PublisherId,
    pub jitter_ms: u32,
}

impl Sender {
    /// Publishes until the outbox is closed and empty, or the bus is away at shutdown.
    pub fn run(&self, clients: &Clients, stop: &Stop) {
        let outbox = &self.outbox;
        // Made on first use, since many pods never invalidate.
        let mut publisher = None;
        while let Some((invalidations, ticket)) = outbox.take() {
            let mut record = Record { jitter_ms: self.jitter_ms, invalidations, ..Record::default() };
            match self.publish(clients, &mut publisher, &mut record) {
                Ok(position) => {
                    self.cache.published(ticket.0, position);
                    self.unlinker.iter().for_each(|unlinker| unlinker.add(&record.invalidations, position, false));
                    outbox.progress.send_replace(Progress { published: Some((ticket, position)), bus_away: false });
                    // Every record costs each sidecar a fetch, so a stream of writes goes in batches.
                    stop.pause(LINGER);
                }
                Err(error) => {
                    if outbox.progress.send_if_modified(|progress| !std::mem::replace(&mut progress.bus_away, true)) {
                        tracing::warn!(
                            error = format!("{error:#}"),
                            "explicit invalidations are queued until the bus is back"
                        );
                    }
                    let mut queue = outbox.queue.lock();
                    for invalidation in record.invalidations {
                        outbox.add(&mut queue, invalidation, &self.cache.namespaces);
                    }
                    drop(queue);
                    if !stop.pause(RETRY) {
                        tracing::warn!(count = outbox.len(), "stopping with explicit invalidations unpublished");
                        return;
                    }
                }
            }
        }
    }

    fn publish(&self, clients: &Clients, publisher: &mut Option<Publisher>, record: &mut Record) -> Result<Position> {
        record.bus = self.cache.position().context("the bus has not been found")?.bus;
        let publisher = match publisher {
            Some(publisher) => publisher,
            None => publisher.insert(Publisher::new(clients, self.publisher)?),
        };
        publisher.publish(record, false)
    }
}

#[cfg(test)]
mod tests {
    use fenceline_schemas::config::{Config, Surroundings};

    use super::*;

    #[test]
    fn overflow_widens_to_the_namespaces_and_loses_no_key() {
        let namespaces = Namespaces::new(&Config::parse("", Surroundings::EMPTY).unwrap());
        let outbox = Outbox::new(IntCounter::new("overflows", "overflows").unwrap());
        let keys: Vec<_> = (0..40_000).map(|n| format!("{}:{n}", ["ref", "cold"][n % 2]).into_bytes()).collect();
        for key in &keys {
            outbox.push(Invalidation::Deleted { key: key.clone() }, &namespaces);
        }
        let (queued, ticket) = outbox.take().unwrap();
        assert_eq!(ticket, Ticket(40_000));
        assert!(queued.iter().map(batch_cost).sum::<usize>() <= MAX_QUEUED_BYTES);
        let prefix = |text: &str| Invalidation::Prefix { prefix: text.into() };
        assert_eq!(queued[..2], [prefix("cold:"), prefix("ref:")]);
        assert_eq!(queued.last().unwrap().target(), keys.last().unwrap());
        assert_eq!(outbox.overflows.get(), 1);
    }
}
