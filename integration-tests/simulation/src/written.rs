//! Written values in the shared tier: the core's real terms, in a model of `written.lua` and of the steps around it.

use fenceline_core::Write;
use fenceline_schemas::{
    Position,
    stamp::{Basis, Stamp, TierEntry},
    written::{Edit, EditPlan, ReadStamp, WrittenValue},
};

use crate::{
    keys::{KEYS, Key},
    parameters::Ms,
    pod::{Pod, Unsettled},
};

const PENDING: Ms = 2000;
/// How long a write waits for the bus to take its announcement and echo it.
const ANNOUNCEMENT_TIMEOUT: Ms = 1000;

/// The Redis hash of one written value.
#[derive(Clone)]
struct Hash {
    value: Vec<u8>,
    is_lock_or_counter: bool,
    at: Position,
    written_ms: i64,
    reading: Option<ReadStamp>,
    /// In true time.
    expires: Ms,
    id: u64,
    pending_ms: i64,
}

pub struct WrittenValues {
    hashes: Vec<Option<Hash>>,
    ids: u64,
}

impl WrittenValues {
    pub fn new() -> WrittenValues {
        WrittenValues { hashes: vec![None; KEYS], ids: 0 }
    }

    pub fn get(&self, key: Key, unix_ms: i64, now: Ms) -> Option<WrittenValue> {
        let hash = self.hashes[key.0].as_ref().filter(|hash| hash.expires > now)?;
        let expires_ms = unix_ms.saturating_add(hash.expires - now);
        let stamp = Stamp {
            position: hash.at,
            read_ms: hash.reading.map_or(hash.written_ms, |reading| reading.read_ms),
            expires_ms: expires_ms.min(hash.reading.map_or(i64::MAX, |reading| reading.latest_ms)),
            version: None,
            basis: hash.reading.map_or(Basis::Written, |reading| reading.basis),
        };
        Some(WrittenValue {
            entry: TierEntry { stamp, value: Some(hash.value.clone()), dependencies: Vec::new() },
            is_lock_or_counter: hash.is_lock_or_counter,
        })
    }

    /// Returns whether the edit was carried out.
    pub fn write(&mut self, pod: &mut Pod, key: Key, write: &Write, now: Ms) -> bool {
        let name = key.name();
        let Ok(plan) = pod.cache.tier().plan_write(&name, pod.cache.namespaces.of(&name), write, true, pod.clocks(now))
        else {
            return false;
        };
        self.ids += 1;
        let Some(is_on_pending) =
            (!plan.is_dependent).then(|| self.run(key, &write.edit, &plan.edit_plan, now)).flatten()
        else {
            return false;
        };
        if self.hashes[key.0].as_ref().is_some_and(|hash| hash.id == self.ids) {
            let (number, rests_on_the_past) =
                (pod.announce(key, None), write.lease.is_some() || write.edit.keeps_value());
            pod.unsettled.push(Unsettled {
                key,
                id: self.ids,
                number,
                decided_at: rests_on_the_past.then_some(plan.decided_at),
                may_be_stamped: !is_on_pending,
                began: now,
            });
        }
        true
    }

    /// Models the script. `None` if the edit's condition fails, and otherwise whether it built on a pending value.
    /// Counts add zero.
    fn run(&mut self, key: Key, edit: &Edit, edit_plan: &EditPlan, now: Ms) -> Option<bool> {
        let is_there = |hash: &Hash| {
            let is_recent = |reading: ReadStamp| {
                reading.latest_ms > edit_plan.unix_ms && reading.read_ms > edit_plan.oldest_read_ms
            };
            hash.expires > now && hash.reading.is_none_or(is_recent)
        };
        let has_good_stamp = |hash: &Hash| {
            (hash.is_lock_or_counter && !edit_plan.has_rule)
                || edit_plan.min_position.is_none_or(|floor| hash.at.has_reached(floor))
        };
        let live = self.hashes[key.0].clone().filter(|hash| {
            edit.keeps_value() && is_there(hash) && (has_good_stamp(hash) || hash.pending_ms > edit_plan.unix_ms)
        });
        let is_on_pending = live.as_ref().is_some_and(|hash| !has_good_stamp(hash));
        let (id, pending_ms, is_count) = (self.ids, edit_plan.unix_ms + PENDING, matches!(edit, Edit::Count { .. }));
        let expiry = |ttl: Option<std::time::Duration>, reading: Option<ReadStamp>| {
            let left = reading.map_or(Ms::MAX, |reading| reading.latest_ms - edit_plan.unix_ms);
            now.saturating_add(ttl.map_or(left, |ttl| left.min(ttl.as_millis() as Ms)))
        };
        let new = |value: &[u8], ttl| Hash {
            value: value.to_vec(),
            is_lock_or_counter: is_count,
            at: edit_plan.position.unwrap_or(Position { offset: 0, ..Position::NONE }),
            written_ms: edit_plan.unix_ms,
            reading: edit_plan.reading,
            expires: expiry(ttl, edit_plan.reading),
            id,
            pending_ms,
        };
        self.hashes[key.0] = match (edit, live, &edit_plan.base) {
            (Edit::Remove, ..) => None,
            (Edit::Set(value), ..) => Some(new(value, edit_plan.ttl)),
            (_, Some(mut hash), _) => {
                if !hash.is_lock_or_counter {
                    hash = Hash { is_lock_or_counter: is_count, written_ms: edit_plan.unix_ms, id, pending_ms, ..hash };
                }
                Some(Hash {
                    expires: if is_count { hash.expires } else { expiry(edit_plan.ttl, hash.reading) },
                    ..hash
                })
            }
            (_, None, Some(base)) => Some(new(&base.value, if is_count { base.ttl } else { edit_plan.ttl })),
            (_, None, None) => return None,
        };
        Some(is_on_pending)
    }

    /// Stamps the pod's writes whose announcements have come back, and gives up on those that are late.
    pub fn settle(&mut self, pod: &mut Pod, now: Ms) {
        for write in std::mem::take(&mut pod.unsettled) {
            let (name, clocks) = (write.key.name(), pod.clocks(now));
            let is_applied =
                |position: &Position| pod.cache.position().is_some_and(|applied| applied.has_reached(*position));
            let position =
                pod.position_of(write.number).filter(|position| write.decided_at.is_none() || is_applied(position));
            if position.is_none() && now < write.began + ANNOUNCEMENT_TIMEOUT {
                pod.unsettled.push(write);
                continue;
            }
            let is_sound = write.decided_at.is_none_or(|at| pod.cache.is_unfenced_since(&name, at, clocks.now));
            if let Some(hash) = self.hashes[write.key.0].as_mut().filter(|hash| hash.id == write.id) {
                (hash.at, hash.pending_ms) =
                    (position.filter(|_| is_sound && write.may_be_stamped).unwrap_or(hash.at), 0);
            }
            pod.drop_copy(write.key, now);
        }
    }
}
