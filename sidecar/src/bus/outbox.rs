//! Explicit invalidations on their way to the bus. They are held in memory only.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use fenceline_bus::{Clients, MAX_BATCH_BYTES, Publisher, batch_cost};
use fenceline_core::{Cache, Namespaces};
use fenceline_schemas::{Invalidation, Position, PublisherId, Record};
use fenceline_service::Stop;
use fenceline_tier::Unlinker;
use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use tokio::{sync::watch, time::timeout};

use super::shorten::shorten;

/// This much fits in one record. Past it, writers wait; or, while the bus is away, the queue is shortened.
const MAX_QUEUED_BYTES: usize = 2 * MAX_BATCH_BYTES;
/// A bus that takes nothing off a full queue for this long counts as away.
const FULL_WAIT: Duration = Duration::from_secs(2);
const LINGER: Duration = Duration::from_millis(2);
const RETRY: Duration = Duration::from_millis(200);

/// The sequence number of a queued invalidation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Ticket(pub u64);

#[derive(Default)]
struct Queue {
    invalidations: Vec<Invalidation>,
    bytes: usize,
    /// What has been taken from the front, and is not yet acknowledged.
    sending: Vec<Invalidation>,
    last: Ticket,
    /// The last invalidation that the staleness bound depends on.
    last_needed: Ticket,
    closed: bool,
}

#[derive(Default)]
struct Progress {
    published: Option<(Ticket, Position)>,
    bus_away: bool,
}

/// The queue of invalidations that wait to be published.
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
        queue.bytes += batch_cost(&invalidation);
        queue.invalidations.push(invalidation);
        self.shorten_if_stuck(&mut queue, namespaces);
        queue.last.0 += 1;
        self.queued.notify_one();
        queue.last
    }

    /// Whether a writer should wait before it adds more.
    pub fn is_full(&self) -> bool {
        self.queue.lock().bytes > MAX_QUEUED_BYTES && !self.progress.borrow().bus_away
    }

    pub async fn until_not_full(&self) {
        let mut progress = self.progress.subscribe();
        while self.is_full() {
            if timeout(FULL_WAIT, progress.changed()).await.is_err() {
                self.note_away();
            }
        }
    }

    /// Marks the bus as away. Returns `false` if it already was.
    fn note_away(&self) -> bool {
        self.progress.send_if_modified(|progress| !std::mem::replace(&mut progress.bus_away, true))
    }

    /// Returns what has failed to publish to the front of the queue.
    fn put_back(&self, namespaces: &Namespaces) {
        let mut queue = self.queue.lock();
        let invalidations = std::mem::take(&mut queue.sending);
        queue.bytes += invalidations.iter().map(batch_cost).sum::<usize>();
        queue.invalidations.splice(..0, invalidations);
        self.shorten_if_stuck(&mut queue, namespaces);
    }

    fn shorten_if_stuck(&self, queue: &mut Queue, namespaces: &Namespaces) {
        if queue.bytes > MAX_QUEUED_BYTES && self.progress.borrow().bus_away {
            self.overflows.inc();
            queue.invalidations = shorten(&queue.invalidations, namespaces, MAX_QUEUED_BYTES / 2);
            queue.bytes = queue.invalidations.iter().map(batch_cost).sum();
        }
    }

    /// Waits for a position at or after that of the ticket's invalidation. `None` while the bus is away.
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

    /// `None` if nothing was ever queued.
    pub fn last_ticket(&self) -> Option<Ticket> {
        Some(self.queue.lock().last).filter(|&last| last != Ticket::default())
    }

    /// Notes that the staleness bound depends on the last queued invalidation, and returns its ticket.
    pub fn mark_as_needed(&self) -> Ticket {
        let queue = &mut *self.queue.lock();
        queue.last_needed = queue.last;
        queue.last
    }

    /// What the bus has not acknowledged, as the bus carries it.
    pub fn unpublished(&self) -> Vec<Invalidation> {
        let queue = self.queue.lock();
        queue.sending.iter().chain(&queue.invalidations).map(Invalidation::untagged).collect()
    }

    fn note_published(&self, ticket: Ticket, position: Position) {
        self.queue.lock().sending = Vec::new();
        self.progress.send_replace(Progress { published: Some((ticket, position)), bus_away: false });
    }

    pub fn has_published_all_that_is_needed(&self) -> bool {
        self.last_published() >= self.queue.lock().last_needed
    }

    fn last_published(&self) -> Ticket {
        self.progress.borrow().published.map(|(ticket, _)| ticket).unwrap_or_default()
    }

    /// Lets `run` return once the queue is empty.
    pub fn close(&self) {
        self.queue.lock().closed = true;
        self.queued.notify_one();
    }

    /// Waits for invalidations, and takes one record's worth. Returns them with the last ticket that they cover. A
    /// queue that was shortened fits in the first record.
    fn take(&self) -> Option<(Vec<Invalidation>, Ticket)> {
        let mut queue = self.queue.lock();
        self.queued.wait_while(&mut queue, |queue| queue.invalidations.is_empty() && !queue.closed);
        let costs = queue.invalidations.iter().scan(0, |sum, queued| {
            *sum += batch_cost(queued);
            Some(*sum)
        });
        let (last, bytes) = costs.take_while(|&sum| sum <= MAX_QUEUED_BYTES).enumerate().last()?;
        let rest = queue.invalidations.split_off(last + 1);
        queue.bytes -= bytes;
        let ticket = Ticket(queue.last.0 - rest.len() as u64);
        queue.sending = std::mem::replace(&mut queue.invalidations, rest);
        Some((queue.sending.clone(), ticket))
    }
}

/// The thread that empties the outbox.
pub struct OutboxSender {
    pub outbox: Arc<Outbox>,
    pub cache: Arc<Cache>,
    pub unlinker: Option<Arc<Unlinker>>,
    pub publisher: PublisherId,
    pub jitter_ms: u32,
}

impl OutboxSender {
    /// Publishes until the outbox is closed and empty, or the bus is away at shutdown.
    pub fn run(&self, clients: &Clients, stop: &Stop) {
        let outbox = &self.outbox;
        // Made on first use, since many pods never invalidate.
        let mut publisher = None;
        while let Some((invalidations, ticket)) = outbox.take() {
            let untagged = invalidations.iter().map(Invalidation::untagged).collect();
            let mut record = Record { jitter_ms: self.jitter_ms, invalidations: untagged, ..Record::default() };
            match self.publish(clients, &mut publisher, &mut record) {
                Ok(position) => {
                    self.cache.tier().note_published(ticket.0, position);
                    self.unlinker.iter().for_each(|unlinker| unlinker.add(&invalidations, position, false));
                    outbox.note_published(ticket, position);
                    // Every record costs each sidecar a fetch, so a stream of writes goes in batches.
                    stop.sleep(LINGER);
                }
                Err(error) => {
                    if outbox.note_away() {
                        tracing::warn!(
                            error = format!("{error:#}"),
                            "explicit invalidations are queued until the bus is back"
                        );
                    }
                    outbox.put_back(&self.cache.namespaces);
                    if !stop.sleep(RETRY) {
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
    use fenceline_config::{Config, ParseContext};

    use super::*;

    #[test]
    fn long_queue_goes_out_whole_in_several_records_while_the_bus_takes_them() {
        let namespaces = Namespaces::new(&Config::parse("", ParseContext::EMPTY).unwrap());
        let outbox = Outbox::new(IntCounter::new("overflows", "overflows").unwrap());
        let all: Vec<_> = (0..50_000).map(|n| Invalidation::Deleted { key: format!("ref:{n}").into() }).collect();
        all.iter().for_each(|invalidation| _ = outbox.push(invalidation.clone(), &namespaces));
        assert!(outbox.is_full());
        outbox.close();
        let mut published = Vec::new();
        while let Some((taken, ticket)) = outbox.take() {
            assert!(taken.iter().map(batch_cost).sum::<usize>() <= MAX_QUEUED_BYTES);
            published.extend(taken);
            assert_eq!(ticket.0, published.len() as u64);
        }
        assert!(published == all && !outbox.is_full());
    }

    #[test]
    fn overflow_while_the_bus_is_away_shortens_the_queue_and_loses_no_key() {
        let namespaces = Namespaces::new(&Config::parse("", ParseContext::EMPTY).unwrap());
        let outbox = Outbox::new(IntCounter::new("overflows", "overflows").unwrap());
        outbox.note_away();
        let keys: Vec<_> = (0..40_000).map(|n| format!("{}:{n}", ["ref", "cold"][n % 2]).into_bytes()).collect();
        for key in &keys {
            outbox.push(Invalidation::Deleted { key: key.clone() }, &namespaces);
        }
        let (queued, ticket) = outbox.take().unwrap();
        assert_eq!(ticket, Ticket(40_000));
        assert!(queued.iter().map(batch_cost).sum::<usize>() <= MAX_QUEUED_BYTES);
        for key in keys.iter().step_by(100) {
            let is_under = |it: &Invalidation| matches!(it, Invalidation::Prefix { prefix } if key.starts_with(prefix));
            assert!(queued.iter().any(|it| it.target() == key || is_under(it)));
        }
        assert_eq!(queued.last().unwrap().target(), keys.last().unwrap());
        assert!(outbox.overflows.get() > 0 && outbox.unpublished() == queued);
    }
}
