//! FL.GET, FL.PEEK, FL.SET and FL.DEL, which show leases, versions, positions and the real outcome.

use fenceline_core::{Conditions, Content, Fill, Gate, NotStored, Refusal};
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, Version};

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, SYNTAX, integer, key, lower, parsed},
    encode::Out,
    keys::after_ends,
    parse::Argument,
    read::failed,
    stale,
    strings::{content, time_to_live},
};
use crate::operations;

pub fn refused(refusal: Refusal) -> Error {
    format!("{} reason={} {}", refusal.code(), refusal.name(), refusal.advice()).into()
}

/// What follows the word DEPENDS: a count, and so many keys.
pub fn dependencies<'a>(words: &mut impl Iterator<Item = Argument<'a>>) -> Result<Vec<Vec<u8>>, Error> {
    let count = usize::try_from(integer(words.next().ok_or(SYNTAX)?)?).map_err(|_| SYNTAX)?;
    let keys: Vec<_> = words.take(count).map(|name| key(name).to_vec()).collect();
    if keys.len() == count { Ok(keys) } else { Err(SYNTAX.into()) }
}

/// Always the same eight fields, in this order.
fn write_answer(gate: &Gate, outcome: operations::Outcome<'_>, out: &mut Out<'_>) -> Outcome {
    let (found, stream, miss) = match outcome {
        operations::Outcome::Found(found) => (Some(found), None, None),
        operations::Outcome::Stream(found, stream) => (Some(found), Some(stream), None),
        operations::Outcome::Miss(miss) => (None, None, Some(miss)),
        operations::Outcome::Stale(refusal) => return Err(stale(gate, refusal.lag, Some(refusal.go.is_ok()))),
        operations::Outcome::Failed(failure) => return Err(failed(failure)),
    };
    let is_absent = found.is_some_and(|found| found.value.is_none());
    let staleness_ms = found.map(|found| found.staleness_ms() as i64);
    let lease = miss.as_ref().map(|miss| miss.lease).or(found.and_then(|found| found.refresh));
    out.map(8);
    out.field("status").bulk(if miss.is_some() {
        "miss"
    } else if is_absent {
        "absent"
    } else {
        "hit"
    });
    match stream {
        Some(stream) => out.field("value").stream(stream),
        None => out.field("value").optional(found.and_then(|found| found.value), Out::value),
    }
    out.field("version").optional(found.and_then(|found| found.version), |out, version| out.integer(version.0));
    out.field("lease").optional(lease, |out, lease| out.bulk(lease.to_string()));
    out.field("staleness_ms").optional(staleness_ms, Out::integer);
    out.field("ttl_ms").optional(found.and_then(|found| found.ttl()), |out, ttl| out.integer(ttl.as_millis() as i64));
    out.field("expired").integer(found.is_some_and(|found| found.is_expired()).into());
    out.field("origin").optional(miss, |out, miss| out.bulk(if miss.go.is_ok() { "go" } else { "shed" }));
    DONE
}

impl Resp {
    fn native_key<'a>(&self, argument: Argument<'a>) -> Result<&'a [u8], Error> {
        match argument.filter(|key| key.len() <= MAX_KEY_BYTES) {
            Some(key) if self.is_shared(key) => {
                Err("INVALID this key is in a `shared` namespace; use Redis's own commands".into())
            }
            key => key.ok_or_else(|| refused(Refusal::TooLarge)),
        }
    }

    pub(super) fn fl_get(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = self.native_key(arguments[0])?;
        let (options, []) = arguments[1..].as_chunks::<2>() else { return Err(SYNTAX.into()) };
        let mut conditions = Conditions { native: true, ..Conditions::default() };
        for &[word, value] in options {
            match lower(word).as_str() {
                "minversion" => conditions.min_version = Some(Version(integer(value)?)),
                "after" => {
                    conditions.after = Some(parsed(value).ok_or("INVALID pass the position from FL.DEL unchanged")?)
                }
                _ => return Err(SYNTAX.into()),
            }
        }
        self.read::<false>(key, conditions, operations::Waits::ForFill, out, write_answer)
    }

    /// For a client's own cache: it never waits, loads or hands out a lease, and its TTL is that of PTTL.
    pub(super) fn fl_peek(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = self.native_key(arguments[0])?;
        self.inspect(key, |found| {
            out.map(3);
            out.field("status").bulk(if found.is_some() { "hit" } else { "miss" });
            out.field("value").optional(found.and_then(|found| found.value), Out::value);
            let ttl = found.and_then(|found| self.keepable(key, found));
            out.field("ttl_ms").optional(ttl, |out, ttl| out.integer(ttl.as_millis() as i64));
        })
    }

    pub(super) fn fl_set(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = self.native_key(arguments[0])?;
        let (mut fill, mut words) = (Fill::bare(content(arguments[1])), arguments[2..].iter().copied());
        let mut depends = Vec::new();
        while let Some(word) = words.next().map(lower) {
            let mut value = || words.next().ok_or(SYNTAX);
            match word.as_str() {
                "lease" => fill.lease = Some(parsed(value()?).ok_or_else(|| refused(Refusal::ForgedLease))?),
                "version" => fill.version = Some(Version(integer(value()?)?)),
                "ex" => fill.ttl = Some(time_to_live(value()?, 1000, "fl.set")?),
                "px" => fill.ttl = Some(time_to_live(value()?, 1, "fl.set")?),
                "depends" => depends.extend(dependencies(&mut words)?),
                "absent" if arguments[1] == Some(b"") => fill.content = Content::Absent,
                _ => return Err(SYNTAX.into()),
            }
        }
        self.fill_natively(key, Fill { depends: &depends, ..fill }, out)
    }

    pub(super) fn fill_natively(&self, key: &[u8], fill: Fill<'_>, out: &mut Out<'_>) -> Outcome {
        fill.check().map_err(|why| format!("INVALID {why}"))?;
        if let Some(written) = self.backend.fills.write_strong(key, fill, self.caller) {
            out.later(Box::pin(after_ends(vec![Box::pin(written)], self.resp3, |out| out.ok())));
            return DONE;
        }
        self.backend.fills.fill(key, fill, true, self.caller).map_err(|why| match why {
            NotStored::Refused(refusal) => refused(refusal),
            NotStored::Stale(lag) => self.stale(lag, None),
        })?;
        self.backend.cache.copy_to_map(key, false, self.now);
        out.ok();
        DONE
    }

    /// Answers with the position, or nil if the invalidation is only queued.
    pub(super) fn fl_del(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let ticket = self
            .backend
            .invalidations
            .everywhere(Invalidation::Deleted { key: self.native_key(arguments[0])?.to_vec() }, self.caller);
        let (backend, resp3, ends, in_exec) =
            (self.backend.clone(), self.resp3, self.strong_ends(arguments), self.in_exec);
        out.later(Box::pin(async move {
            let position = if in_exec { None } else { backend.invalidations.published(ticket).await };
            after_ends(ends, resp3, |out| out.optional(position, |out, position| out.bulk(position.to_string()))).await
        }));
        DONE
    }
}
