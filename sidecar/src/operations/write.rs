//! What a framework does apart from reading and filling: set, add, count, touch and remove.
//!
//! With a shared tier each is one step in Redis, which puts all pods' writes in one order. Then it is announced on the
//! bus, so that pods drop their copies, and last it is stamped with the position of that announcement.

use std::{pin::Pin, sync::Arc, time::Duration};

use fenceline_core::{Cache, Content, Fill, Lag, Lease, Moment, Namespace, NotStored, Refusal, Since};
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, Position, config::Mode};
use fenceline_tier::{Edit, Edited, Terms};

use super::{Fills, Invalidations};
use crate::{
    caller::Caller,
    clock::Clock,
    memory::Room,
    tier::{COMMAND_COPIES, Entries},
};

pub struct Write {
    pub key: Vec<u8>,
    pub edit: Edit,
    pub ttl: Option<Duration>,
    /// For a value that was read from the database. If the key was invalidated since, it is only removed.
    pub lease: Option<Lease>,
    pub caller: Caller,
}

pub enum Unwritten {
    NotStored(NotStored),
    NotAnInteger,
    Tier(fenceline_tier::Error),
}

impl From<Refusal> for Unwritten {
    fn from(refusal: Refusal) -> Unwritten {
        Unwritten::NotStored(NotStored::Refused(refusal))
    }
}

impl From<Lag> for Unwritten {
    fn from(lag: Lag) -> Unwritten {
        Unwritten::NotStored(NotStored::Stale(lag))
    }
}

/// Nothing if its condition did not hold. Otherwise a counter's new value, or 1.
pub type Outcome = Result<Option<i64>, Unwritten>;

/// What this pod holds of a key.
struct Held {
    value: Vec<u8>,
    ttl: Option<Duration>,
    is_dependent: bool,
}

pub struct Writes {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub fills: Arc<Fills>,
    pub invalidations: Arc<Invalidations>,
    pub tier: Option<Arc<Entries>>,
    pub room: Arc<Room>,
}

impl Writes {
    /// It begins at once, and goes on to its end even if no one waits for it.
    pub fn write(self: &Arc<Self>, mut write: Write) -> Pin<Box<dyn Future<Output = Outcome> + Send>> {
        let namespace = self.cache.namespaces.of(&write.key);
        let admitted = self.admit(&write, namespace);
        let refusal = admitted.err();
        if refusal.is_some() && matches!(write.edit, Edit::Set(_)) {
            // The value that it was to replace is old.
            write.edit = Edit::Remove;
        } else if let Some(refusal) = refusal.filter(|_| write.edit != Edit::Remove) {
            return Box::pin(std::future::ready(Err(refusal.into())));
        }
        let refused = move |outcome| refusal.map_or(outcome, |refusal| Err(refusal.into()));
        let now = self.clock.now();
        let since = admitted.or_else(|_| self.cache.since(&write.key, namespace, None, now));
        let since = since.expect("only a lease can be refused");
        let Some(tier) = self.tier.clone().filter(|_| namespace.is_in_tier(&write.key)) else {
            return Box::pin(std::future::ready(refused(self.write_here(&write, namespace, since))));
        };
        let bytes = if let Edit::Set(value) | Edit::Add(value) = &write.edit { value.len() } else { 0 };
        let (writes, room) = (self.clone(), self.room.overdraw((COMMAND_COPIES + 1) * bytes));
        let task = tokio::spawn(async move { (writes.write_there(&tier, write, since).await, drop(room)).0 });
        Box::pin(async move { refused(task.await.expect("it does not panic")) })
    }

    fn admit(&self, write: &Write, namespace: &Namespace) -> Result<Since, Refusal> {
        let (key, metrics) = (&write.key[..], &self.fills.metrics.namespaces[namespace.index]);
        let value = if let Edit::Set(value) | Edit::Add(value) = &write.edit { Some(&value[..]) } else { None };
        let admitted = match value.map(|value| self.fills.checked(key, namespace, Content::Value(value))) {
            _ if write.edit == Edit::Remove => self.cache.since(key, namespace, None, self.clock.now()),
            _ if namespace.mode == Mode::Strong => Err(Refusal::NeedsVersion),
            _ if namespace.is_in_git(key) => Err(Refusal::ReadThrough),
            _ if key.len() > MAX_KEY_BYTES || value.map_or(0, <[u8]>::len) > namespace.max_value_bytes => {
                Err(Refusal::TooLarge)
            }
            Some(Content::Refused(refusal)) => Err(refusal),
            _ => self.cache.since(key, namespace, write.lease, self.clock.now()),
        };
        if let Some(value) = value {
            admitted.map_or_else(|refusal| metrics.refused_fills(refusal), |_| &metrics.stored_fills).inc();
            let fill = Fill::bare(Content::Value(value));
            self.fills.audit(key, &fill, admitted.map_or_else(Refusal::name, |_| "written"), write.caller);
        }
        admitted
    }

    fn held(&self, key: &[u8], namespace: &Namespace) -> Result<Option<Held>, Lag> {
        let hit = self.cache.peek(key, namespace, self.clock.now())?;
        let found = hit.as_ref().map(|hit| hit.found());
        Ok(found
            .and_then(|own| Some(Held { value: own.value?.to_vec(), ttl: own.ttl(), is_dependent: own.is_dependent })))
    }

    /// When a value that is written now ends, if the namespace has its say.
    fn expiry(&self, write: &Write, namespace: &Namespace, since: Since) -> Moment {
        let ttl = [write.ttl, namespace.ttl].into_iter().flatten().min();
        since.limit.min(self.clock.now() + ttl.unwrap_or(Duration::MAX))
    }

    fn announce(&self, write: &Write) -> crate::bus::Ticket {
        let key = write.key.clone();
        let invalidation = match write.edit {
            Edit::Remove => Invalidation::Deleted { key },
            _ => Invalidation::Changed { key, version: None },
        };
        self.invalidations.in_other_pods(invalidation, write.caller)
    }

    fn drop_copy(&self, key: &[u8]) {
        self.cache.invalidate_now(&Invalidation::Deleted { key: key.to_vec() }, self.clock.now());
    }

    /// Without a tier, each pod has locks and counters of its own, so those are not announced.
    fn write_here(&self, write: &Write, namespace: &Namespace, since: Since) -> Outcome {
        let (key, expires) = (&write.key[..], self.expiry(write, namespace, since));
        let store = |value: &[u8], expires| self.cache.write(key, namespace, value, expires, self.clock.now());
        let held = if matches!(write.edit, Edit::Set(_)) { Ok(None) } else { self.held(key, namespace) };
        if matches!(write.edit, Edit::Set(_) | Edit::Remove) {
            self.announce(write);
        }
        let is_done = match &write.edit {
            Edit::Set(value) => store(value, expires).map(|()| true)?,
            Edit::Add(value) => held?.is_none() && store(value, expires).map(|()| true)?,
            Edit::Touch => held?.is_some() && self.cache.expire_at(key, expires, self.clock.now()),
            Edit::Remove => {
                self.drop_copy(key);
                matches!(held, Ok(Some(_)))
            }
            Edit::Count { by, must_exist } => {
                let (before, expires) = match held? {
                    None if *must_exist => return Ok(None),
                    None => (Some(0), expires),
                    Some(Held { is_dependent: true, .. }) => return Err(Refusal::Dependent.into()),
                    Some(Held { value, ttl, .. }) => {
                        (integer(&value), ttl.map_or(expires, |ttl| self.clock.now() + ttl))
                    }
                };
                let count = before.and_then(|before| before.checked_add(*by)).ok_or(Unwritten::NotAnInteger)?;
                store(count.to_string().as_bytes(), expires)?;
                return Ok(Some(count));
            }
        };
        Ok(is_done.then_some(1))
    }

    async fn write_there(&self, tier: &Arc<Entries>, write: Write, since: Since) -> Outcome {
        let (key, namespace, id) = (&write.key[..], self.cache.namespaces.of(&write.key), fastrand::u64(..));
        let edited = match self.edit(tier, &write, since, id).await {
            // The other pods still hear of it, and this one has it.
            Err(error @ Unwritten::Tier(_)) if matches!(write.edit, Edit::Set(_) | Edit::Remove) => {
                let since = if self.is_sound(&write, since) { since } else { Since { limit: Moment::NEVER, ..since } };
                return self.write_here(&write, namespace, since).and(Err(error));
            }
            edited => edited?,
        };
        if edited.must_announce {
            let ticket = self.announce(&write);
            if !edited.is_firm || namespace.has_rule(key) {
                let position = self.invalidations.published(ticket).await;
                if write.edit != Edit::Remove {
                    let stamp = self.vouch(&write, since, position).await;
                    // If that fails, the announcement refutes the value.
                    let _ = tier.tier.settle(key, id, stamp).await;
                }
            }
            self.drop_copy(key);
        }
        Ok(edited.is_done.ok_or(Unwritten::NotAnInteger)?.then(|| edited.count.unwrap_or(1)))
    }

    /// The stamp hides all that came before it. So a value that rests on an earlier one, or on a lease, gets it only
    /// once this pod has seen the bus up to there.
    async fn vouch(&self, write: &Write, since: Since, position: Option<Position>) -> Option<Position> {
        let is_known = !rests_on_the_past(write) || self.invalidations.applied(position?).await;
        position.filter(|_| is_known && self.is_sound(write, since))
    }

    fn is_sound(&self, write: &Write, since: Since) -> bool {
        !rests_on_the_past(write) || self.cache.is_unfenced(&write.key, since, self.clock.now())
    }

    /// A fill counts as the key's value too. Most counters are there already, so none is looked for until one is not.
    async fn edit(&self, tier: &Arc<Entries>, write: &Write, since: Since, id: u64) -> Result<Edited, Unwritten> {
        let (key, namespace) = (&write.key[..], self.cache.namespaces.of(&write.key));
        let has_rule = namespace.has_rule(key);
        let terms = |base| {
            let (clocks, is_blind) = (self.clock.both(), matches!(write.edit, Edit::Set(_) | Edit::Remove));
            let needs_proof = (has_rule && !is_blind) || write.edit == Edit::Touch;
            let floor = match self.cache.floor(key, namespace, needs_proof, clocks.now) {
                Err(_) if !has_rule => Some(Position::NONE),
                floor => floor?,
            };
            let ttl = if has_rule || matches!(write.edit, Edit::Set(_)) {
                Some(self.expiry(write, namespace, since))
                    .filter(|&at| at != Moment::FOREVER)
                    .map(|at| at.since(clocks.now))
            } else {
                write.ttl
            };
            Ok::<_, Lag>(Terms {
                ttl,
                floor,
                has_rule,
                base,
                position: self.cache.position(),
                unix_ms: clocks.unix_ms,
                id,
            })
        };
        if let Edit::Count { by, .. } = write.edit {
            let edited = tier.tier.edit(key, &Edit::Count { by, must_exist: true }, terms(None)?).await;
            if let Some(edited) = Some(edited.map_err(Unwritten::Tier)?).filter(|own| own.is_done != Some(false)) {
                return Ok(edited);
            }
        }
        let held = || self.held(key, namespace).ok().flatten();
        let base = match write.edit {
            Edit::Set(_) => None,
            Edit::Remove => held(),
            _ => {
                if let Some(lookup) = held().is_none().then(|| tier.look_up(key, false)).flatten() {
                    lookup.ended().await;
                }
                held()
            }
        };
        let needs_bytes = matches!(write.edit, Edit::Count { .. } | Edit::Touch);
        // A written value has no dependencies, so it cannot take the place of a fill that has.
        if needs_bytes && base.as_ref().is_some_and(|base| base.is_dependent) {
            let is_done = Some(self.write_here(write, namespace, since)?.is_some());
            return Ok(Edited { is_done, must_announce: false, is_firm: false, count: None });
        }
        let base = base.map(|Held { value, ttl, .. }| (if needs_bytes { value } else { Vec::new() }, ttl));
        tier.tier.edit(key, &write.edit, terms(base)?).await.map_err(Unwritten::Tier)
    }
}

fn rests_on_the_past(write: &Write) -> bool {
    write.lease.is_some() || matches!(write.edit, Edit::Count { .. } | Edit::Touch)
}

/// As Redis reads one: with no plus sign and no zero in front.
fn integer(bytes: &[u8]) -> Option<i64> {
    str::from_utf8(bytes).ok()?.parse::<i64>().ok().filter(|number| number.to_string().as_bytes() == bytes)
}
