//! Commands on keys as such.

use std::{pin::Pin, time::Duration};

use fenceline_core::{Found, Hit, Lag, Refusal};
use fenceline_schemas::{Invalidation, glob};

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, SYNTAX, integer, is, key, lower, parsed},
    encode::Out,
    native::refused,
    pacing::{READS, Unfinished, WRITES},
};
use crate::server::{Piece, pause};

/// One SCAN looks at no more places, whatever its COUNT.
const MAX_SCAN_COUNT: i64 = 4096;
const MAX_PATTERN_BYTES: usize = 256;

/// The write or the deletion of a strong key in the shared tier.
pub type End = Pin<Box<dyn Future<Output = Result<(), Refusal>> + Send>>;

/// The reply, unless one of those fails.
pub async fn after_ends(ends: Vec<End>, resp3: bool, write: impl FnOnce(&mut Out<'_>)) -> Piece {
    let mut ended = Ok(());
    for end in ends {
        ended = ended.and(end.await);
    }
    Out::collect(resp3, |out| if let Err(refusal) = ended { out.error(&refused(refusal).0) } else { write(out) })
}

impl Resp {
    pub(super) fn peek(&self, key: &[u8]) -> Result<Option<Hit<'_>>, Lag> {
        let cache = &self.backend.cache;
        cache.peek(key, cache.namespaces.of(key), self.now)
    }

    /// A read that counts as no miss. `look` gets the entry, and whether the client may keep the answer.
    pub(super) fn inspect<T>(&self, key: &[u8], look: impl FnOnce(Option<&Found<'_>>) -> T) -> Result<T, Error> {
        let tracked = self.track(key);
        let hit = self.peek(key).map_err(|lag| self.stale(lag, None))?;
        let found = hit.as_ref().map(Hit::found);
        found.iter().for_each(|found| self.track_expiry(key, tracked, found));
        Ok(look(found.as_ref()))
    }

    pub(super) fn count_existing(&self, names: Arguments<'_>) -> Result<i64, Error> {
        names.iter().map(|&name| self.inspect(key(name), |hit| i64::from(hit.is_some()))).sum()
    }

    pub(super) fn exists(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let Unfinished { keys: from, count: before, .. } = self.resumed;
        let to = if self.in_exec { arguments.len() } else { arguments.len().min(from + READS) };
        let count = before + self.count_existing(&arguments[from..to])?;
        if to < arguments.len() {
            self.go_on_later(to, count, out)
        } else {
            out.integer(count)
        }
        DONE
    }

    pub(super) fn kind(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        out.simple(self.inspect(key(arguments[0]), |hit| if hit.is_some() { "string" } else { "none" })?);
        DONE
    }

    pub(super) fn ttl<const UNIT_MS: u128>(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = key(arguments[0]);
        let left = self.inspect(key, |hit| hit.map(|hit| self.keepable(key, hit)))?;
        // A deadline is never rounded up.
        let rounding = if self.tracker.is_some() { 0 } else { UNIT_MS / 2 };
        out.integer(left.map_or(-2, |left| left.map_or(-1, |left| ((left.as_millis() + rounding) / UNIT_MS) as i64)));
        DONE
    }

    /// Works behind a closed gate too, where it finds nothing.
    fn delete(&self, key: &[u8]) -> bool {
        let existed = matches!(self.peek(key), Ok(Some(_)));
        self.backend.invalidations.everywhere(Invalidation::Deleted { key: key.to_vec() }, self.caller);
        existed
    }

    pub(super) fn ends(&self, names: Arguments<'_>) -> Vec<End> {
        names
            .iter()
            .filter_map(|&name| self.backend.invalidations.end_strong(key(name)))
            .map(|end| Box::pin(end) as End)
            .collect()
    }

    /// How many there were in this pod.
    pub(super) fn delete_all(&self, names: Arguments<'_>) -> (i64, Vec<End>) {
        (names.iter().filter(|&&name| self.delete(key(name))).count() as i64, self.ends(names))
    }

    pub(super) fn del(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let Unfinished { keys: from, count: before, .. } = self.resumed;
        // A strong key's end is part of the one reply.
        let is_whole = self.in_exec
            || (from == 0
                && arguments.iter().any(|&name| self.backend.cache.namespaces.of(key(name)).is_strong_here()));
        let to = if is_whole { arguments.len() } else { arguments.len().min(from + WRITES) };
        match self.delete_all(&arguments[from..to]) {
            (count, _) if to < arguments.len() => self.go_on_later(to, before + count, out),
            (count, ends) if ends.is_empty() => out.integer(before + count),
            (count, ends) => out.later(Box::pin(after_ends(ends, self.resp3, move |out| out.integer(count)))),
        }
        DONE
    }

    pub(super) fn expire<const UNIT_MS: i64>(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = key(arguments[0]);
        let ms = integer(arguments[1])?.saturating_mul(UNIT_MS);
        let ttl = Duration::from_millis(ms.max(0).cast_unsigned());
        let current = self.peek(key).ok().flatten().map(|hit| hit.found().ttl());
        let mut applies = true;
        for &word in &arguments[2..] {
            applies &= match lower(word).as_str() {
                "nx" => current == Some(None),
                "xx" => current.flatten().is_some(),
                "gt" => current.flatten().is_some_and(|current| ttl > current),
                "lt" => current.flatten().is_none_or(|current| ttl < current),
                other => return Err(format!("ERR Unsupported option {other}").into()),
            };
        }
        let done = applies
            && if ttl.is_zero() {
                self.delete(key)
            } else {
                self.backend.cache.expire_at(key, self.now + ttl, self.now)
            };
        out.integer(done.into());
        DONE
    }

    pub(super) fn scan(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let cursor: u64 = parsed(arguments[0]).ok_or("ERR invalid cursor")?;
        let (options, []) = arguments[1..].as_chunks::<2>() else { return Err(SYNTAX.into()) };
        let (mut pattern, mut count, mut wants_strings) = (&b"*"[..], 10, true);
        for &[word, value] in options {
            match lower(word).as_str() {
                "match" => {
                    pattern = value
                        .filter(|pattern| pattern.len() <= MAX_PATTERN_BYTES)
                        .ok_or("ERR the pattern is over 256 bytes")?
                }
                "count" => count = Some(integer(value)?).filter(|&count| count > 0).ok_or(SYNTAX)?,
                "type" => wants_strings = is(value, "string"),
                _ => return Err(SYNTAX.into()),
            }
        }
        let mut keys = Vec::new();
        let (cursor, count) = (cursor.try_into().unwrap_or(u32::MAX), count.min(MAX_SCAN_COUNT) as u32);
        let next = self.backend.cache.scan(cursor, count, self.now, |key| keys.push(key.to_vec()));
        keys.retain(|key| wants_strings && glob::matches(pattern, key));
        out.array(2);
        out.bulk(next.to_string());
        out.bulks(&keys);
        DONE
    }

    pub(super) fn dbsize(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        out.integer(self.backend.cache.sizes().entries_since_flush as i64);
        DONE
    }

    /// In every pod, as it would empty a Redis that they share.
    pub(super) fn flushdb(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let is_async = match arguments {
            [] => false,
            &[word] if is(word, "sync") || is(word, "async") => is(word, "async"),
            _ => return Err(SYNTAX.into()),
        };
        self.backend.invalidations.everywhere(Invalidation::Prefix { prefix: Vec::new() }, self.caller);
        if !is_async {
            let invalidations = self.backend.invalidations.clone();
            out.later(pause(async move { invalidations.sweep().await }));
        }
        out.ok();
        DONE
    }
}
