use std::time::Duration;

use fenceline_schemas::{Invalidation, Position, Record};

use super::{Cache, Clocks, Ledger, Moment, history::History, store::Flags};

/// Misses and fills get their turn at the ledger after this many invalidations.
const CHUNK: usize = 256;

impl Cache {
    /// Applies the next record of the bus.
    pub fn apply(&self, position: Position, record: &Record, clocks: Clocks) {
        // Our own invalidations took effect when they were made, and a write must survive its echo.
        let is_echo = record.publisher == self.publisher;
        // What is replayed is long past its window.
        let slot = if self.is_replaying() { 0.0 } else { self.slot };
        let delay = Duration::from_millis(record.jitter_ms.into()).mul_f64(slot);
        for chunk in record.invalidations.chunks(CHUNK) {
            let ledger = &mut *self.ledger.lock();
            for invalidation in chunk {
                if let Some(history) = &mut ledger.history {
                    history.note(invalidation, self.hash(invalidation.target()), position);
                }
                if !is_echo {
                    self.invalidate(ledger, invalidation, delay, clocks.now);
                }
            }
        }
        self.move_to(Some(position), clocks.now, |history, at| history.reach(position, at, at.back(self.memory)));
        for report in &record.reports {
            let delay_ms = u64::try_from(clocks.unix_ms.saturating_sub(record.published_ms)).unwrap_or(0);
            let evictions_due = self.ledger.lock().evictions_due;
            self.gate.hear(report, Duration::from_millis(delay_ms), evictions_due, clocks);
        }
    }

    /// An explicit invalidation: it evicts at once, and fences every lease issued so far.
    pub fn invalidate_now(&self, invalidation: &Invalidation, now: Moment) {
        self.invalidate(&mut self.ledger.lock(), invalidation, Duration::ZERO, now);
    }

    /// Drops every entry and voids every lease, because invalidations may have been missed.
    pub fn forget_everything(&self, now: Moment) {
        self.set_position(None, now);
        self.invalidate_now(&Invalidation::Prefix { prefix: Vec::new() }, now);
    }

    /// Reading begins here, or has broken off.
    pub fn set_position(&self, position: Option<Position>, now: Moment) {
        self.move_to(position, now, |history, at| history.restart(position, at));
    }

    fn move_to(&self, position: Option<Position>, now: Moment, tell: impl FnOnce(&mut History, Moment)) {
        let ledger = &mut *self.ledger.lock();
        *self.position.lock() = position;
        let at = ledger.next_moment(now);
        if let Some(history) = &mut ledger.history {
            tell(history, at);
        }
    }

    fn invalidate(&self, ledger: &mut Ledger, invalidation: &Invalidation, delay: Duration, now: Moment) {
        let at = ledger.next_moment(now);
        let due = now + delay;
        ledger.evictions_due = ledger.evictions_due.max(due);
        let (key, version) = match invalidation {
            Invalidation::Prefix { prefix } => {
                // Under one lock, because a sweep that sees the prefix must not be skipped: it forgets it.
                let mut shelf = self.shelf.lock();
                self.prefixes.insert(prefix, at, due);
                shelf.next_expiry = Moment::NEVER;
                drop(shelf);
                return self.tracking.changed_prefix(prefix);
            }
            Invalidation::Deleted { key } => (key, None),
            Invalidation::Changed { key, version } => (key, *version),
        };
        let (hash, horizon) = (self.hash(key), at.back(self.memory));
        ledger.tombstones.update(hash, horizon, |mut fence| match version {
            None => fence.with_break(at),
            Some(version) => {
                // The highest version holds only if it is recent and no prefix has come since.
                if fence.last <= horizon || self.prefixes.cover(key, fence.last, now).last > fence.last {
                    fence.floor = None;
                }
                fence.with_version(at, version)
            }
        });
        let shelf = &mut *self.shelf.lock();
        if let Some(id) =
            shelf.store.find(key, hash).filter(|&id| version.is_none() || shelf.store.contents(id).0 < version)
        {
            let entry = shelf.store.entry_mut(id);
            entry.flags |= Flags::FENCED;
            entry.expires = entry.expires.min(due);
            shelf.next_expiry = shelf.next_expiry.min(due);
            if entry.expires <= now {
                shelf.store.remove(id);
            }
        }
        self.tracking.changed(key);
    }
}
