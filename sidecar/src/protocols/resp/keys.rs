//! Commands on keys as such.

use std::pin::Pin;

use fenceline_core::{Found, Hit, Lag, Refusal};
use fenceline_schemas::Invalidation;

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, key},
    encode::Out,
    native::refused,
    pacing::{READS, Unfinished, WRITES},
};
use crate::server::Piece;

/// What a reply waits for: the write or the deletion of a strong key in the shared tier, or the bus.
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

    /// Works behind a closed gate too, where it finds nothing.
    pub(super) fn delete(&self, key: &[u8]) -> bool {
        let existed = matches!(self.peek(key), Ok(Some(_)));
        self.backend.invalidations.everywhere(Invalidation::Deleted { key: key.to_vec() }, self.caller);
        existed
    }

    pub(super) fn strong_ends(&self, names: Arguments<'_>) -> Vec<End> {
        let ends = names.iter().filter_map(|&name| self.backend.invalidations.end_strong(key(name)));
        ends.map(|end| Box::pin(end) as End).collect()
    }

    /// For keys that have just been invalidated. Nothing if their other copies end within the bound anyway.
    pub(super) fn confirmation(&self, names: Arguments<'_>) -> Option<End> {
        let namespaces = &self.backend.cache.namespaces;
        let is_needed = names.iter().any(|&name| namespaces.of(key(name)).rests_on_invalidations(false));
        is_needed.then(|| Box::pin(self.backend.invalidations.confirmation()) as End)
    }

    /// Answers with the count, once the bus has the keys' invalidations if they need that. The next commands need not wait.
    pub(super) fn reply_once_confirmed(&mut self, names: Arguments<'_>, count: i64, out: &mut Out<'_>) {
        let Some(confirmed) = self.confirmation(names) else { return out.integer(count) };
        out.later(Box::pin(after_ends(vec![confirmed], self.resp3, move |out| out.integer(count))));
        self.is_ahead = !self.in_exec;
    }

    /// How many there were in this pod.
    pub(super) fn delete_all(&self, names: Arguments<'_>) -> (i64, Vec<End>) {
        (names.iter().filter(|&&name| self.delete(key(name))).count() as i64, self.strong_ends(names))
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
            (count, ends) if ends.is_empty() => self.reply_once_confirmed(arguments, before + count, out),
            (count, mut ends) => {
                ends.extend(self.confirmation(arguments));
                out.later(Box::pin(after_ends(ends, self.resp3, move |out| out.integer(count))));
            }
        }
        DONE
    }
}
