//! The in-process cache. It does no I/O and reads no clock.
//!
//! An entry ends with its TTL, which on a tracking connection never reaches past the sidecar's deadline,
//! counted from before it was asked for. So the bound holds even if no notice ever comes.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use redis::{PushKind, Value};

use crate::answer::Answer;

pub const MAX_LIFE: Duration = Duration::from_millis(200);

/// A request for a key's value that has not been answered yet.
pub struct Asked {
    key: Box<[u8]>,
    at: Instant,
    epoch: u64,
}

/// A value, and when it ends.
type Entry = (Arc<[u8]>, Instant);

pub struct Hot {
    entries: HashMap<Box<[u8]>, Entry>,
    capacity: usize,
    /// Counts this process's own invalidations. An answer from before one may be the value that it ended.
    epoch: u64,
    next_sweep: Option<Instant>,
}

impl Hot {
    pub fn new(capacity: usize) -> Hot {
        Hot { entries: HashMap::default(), capacity, epoch: 0, next_sweep: None }
    }

    #[inline]
    pub fn get(&self, key: &[u8], now: Instant) -> Option<Arc<[u8]>> {
        self.entries.get(key).filter(|(_, until)| now < *until).map(|(value, _)| value.clone())
    }

    pub fn ask(&self, key: &[u8], at: Instant) -> Asked {
        Asked { key: key.into(), at, epoch: self.epoch }
    }

    pub fn answer(&mut self, Asked { key, at, epoch }: Asked, reply: Value) {
        if self.next_sweep.is_none_or(|next| at >= next) {
            self.entries.retain(|_, (_, until)| at < *until);
            self.next_sweep = Some(at + MAX_LIFE / 4);
        }
        if let Answer::Found { value: Some(value), ttl, .. } = Answer::of(reply)
            && epoch == self.epoch
            && (self.entries.len() < self.capacity || self.entries.contains_key(&key))
        {
            self.entries.insert(key, (value, at + ttl.unwrap_or(MAX_LIFE).min(MAX_LIFE)));
        }
    }

    pub fn notice(&mut self, kind: &PushKind, data: &[Value]) {
        match (kind, data) {
            (PushKind::Invalidate, [Value::Array(keys)]) => keys.iter().for_each(|key| match key {
                Value::BulkString(key) => drop(self.entries.remove(&key[..])),
                _ => self.clear(),
            }),
            _ => self.clear(),
        }
    }

    pub fn forget(&mut self, key: &[u8]) {
        self.entries.remove(key);
        self.epoch += 1;
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn shared_vectors_pass() {
        let vectors: serde_json::Value = serde_json::from_str(include_str!("../../vectors.json")).unwrap();
        let start = Instant::now();
        for case in vectors["hot"].as_array().unwrap() {
            let (mut hot, mut asked) = (Hot::new(2), VecDeque::new());
            for step in case["steps"].as_array().unwrap() {
                let text = |index: usize| step[index].as_str().unwrap_or_default().as_bytes();
                let at = || start + Duration::from_millis(step[2].as_u64().unwrap());
                match text(0) {
                    b"ask" => asked.push_back(hot.ask(text(1), at())),
                    b"receive" => match redis::parse_redis_value(text(1)).unwrap() {
                        Value::Push { kind, data } => hot.notice(&kind, &data),
                        reply => hot.answer(asked.pop_front().unwrap(), reply),
                    },
                    b"forget" => hot.forget(text(1)),
                    _ => assert_eq!(
                        hot.get(text(1), at()).as_deref(),
                        step[3].as_str().map(str::as_bytes),
                        "{}: {step}",
                        case["name"]
                    ),
                }
            }
        }
    }
}
