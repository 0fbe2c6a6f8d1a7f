//! Commands on all keys of a database, or on those of a pattern.

use fenceline_core::Refusal;
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, database, glob};
use fenceline_tier::Error as TierError;

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, SYNTAX, integer, is, lower, parsed},
    encode::Out,
    forward::failure,
    native::refused,
    parse::Argument,
};
use crate::operations::Query;

const MAX_PATTERN_BYTES: usize = 2 * MAX_KEY_BYTES;

fn pattern(argument: Argument<'_>) -> Result<&[u8], Error> {
    Ok(argument.filter(|pattern| pattern.len() <= MAX_PATTERN_BYTES).ok_or("ERR the pattern is over 2 KiB")?)
}

fn write_page(out: &mut Out<'_>, (next, keys): (u64, Vec<Vec<u8>>)) {
    out.array(2);
    out.bulk(next.to_string());
    out.bulks(&keys);
}

fn once_done<T>(
    out: &mut Out<'_>,
    work: impl Future<Output = Result<T, TierError>> + Send + 'static,
    write: impl FnOnce(&mut Out<'_>, T) + Send + 'static,
) {
    let resp3 = out.resp3;
    out.later(Box::pin(async move {
        let done = work.await;
        Out::collect(resp3, |out| match done {
            Ok(done) => write(out, done),
            Err(error) => out.error(&failure(&error)),
        })
    }));
}

impl Resp {
    /// From the options of SCAN.
    fn query(&self, options: Arguments<'_>) -> Result<Query, Error> {
        let (options, []) = options.as_chunks::<2>() else { return Err(SYNTAX.into()) };
        let mut query = Query { count: 10, ..Query::all(b"*", self.database) };
        for &[word, value] in options {
            match lower(word).as_str() {
                "match" => query.pattern = pattern(value)?.to_vec(),
                "count" => {
                    query.count = usize::try_from(integer(value)?).ok().filter(|&count| count > 0).ok_or(SYNTAX)?
                }
                "type" => query.kind = Some(lower(value).into()),
                _ => return Err(SYNTAX.into()),
            }
        }
        Ok(query)
    }

    /// Whether it is a SCAN or KEYS that Redis can answer by itself, as it must in a transaction.
    pub(super) fn lists_in_redis_alone(&self, name: &str, arguments: Arguments<'_>) -> bool {
        let query = match name {
            "scan" => self.query(&arguments[1..]),
            "keys" => pattern(arguments[0]).map(|pattern| Query::all(pattern, self.database)),
            _ => return false,
        };
        query.is_ok_and(|query| self.backend.listing.is_redis_alone(&query))
    }

    pub(super) fn scan(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let cursor = parsed(arguments[0]).ok_or("ERR invalid cursor")?;
        let (query, listing) = (self.query(&arguments[1..])?, self.backend.listing.clone());
        match listing.page_at_once(&query, cursor) {
            Some(page) => write_page(out, page),
            None => once_done(out, async move { listing.page(&query, cursor).await }, write_page),
        }
        DONE
    }

    pub(super) fn keys(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let (query, backend) = (Query::all(pattern(arguments[0])?, self.database), self.backend.clone());
        let write = |out: &mut Out<'_>, keys: Option<Vec<Vec<u8>>>| match keys {
            Some(keys) => out.bulks(&keys),
            None => out.error("ERR the reply is larger than a sixteenth of `memory`; use SCAN"),
        };
        if let Some((0, keys)) = backend.listing.page_at_once(&query, 0) {
            write(out, Some(keys));
            return DONE;
        }
        let room = self.commons.room.clone();
        let list = async move {
            let _room = room.take(room.max_bytes() / 2).await;
            backend.listing.keys(&query, backend.max_request_bytes).await
        };
        once_done(out, list, write);
        DONE
    }

    pub(super) fn dbsize(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let (listing, database) = (self.backend.listing.clone(), self.database);
        let write = |out: &mut Out<'_>, size: u64| out.integer(size.cast_signed());
        match listing.size_at_once(database, !self.in_exec) {
            Some(size) => write(out, size),
            None => once_done(out, async move { listing.size(database).await }, write),
        }
        DONE
    }

    /// In every pod, as it would empty a Redis that they share.
    pub(super) fn flushdb(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let is_async = match arguments {
            [] => false,
            &[word] if is(word, "sync") || is(word, "async") => is(word, "async"),
            _ => return Err(SYNTAX.into()),
        };
        let (backend, database) = (self.backend.clone(), self.database);
        let confirmed = self.invalidate_confirmed(Invalidation::Prefix { prefix: Vec::new() });
        let flush = async move {
            if !is_async {
                backend.invalidations.sweep().await;
            }
            Ok((backend.listing.flush_shared(database).await?, confirmed.await))
        };
        once_done(out, flush, write_flushed);
        DONE
    }

    /// The bus knows no patterns, so every cached key with the pattern's fixed start goes.
    pub(super) fn fl_clear(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let (query, backend) = (Query::all(pattern(arguments[0])?, self.database), self.backend.clone());
        let confirmed = self.invalidate_confirmed(match glob::fixed_start(&query.pattern) {
            (key, true) => Invalidation::Deleted { key: database::tag(&key, self.database) },
            (prefix, false) => Invalidation::Prefix { prefix },
        });
        let is_all = !query.pattern.is_empty() && query.pattern.iter().all(|&byte| byte == b'*');
        let clear = async move {
            let confirmed = confirmed.await;
            backend.listing.remove(&query, !is_all).await?;
            Ok((!is_all || backend.listing.flush_shared(query.database).await?, confirmed))
        };
        once_done(out, clear, write_flushed);
        DONE
    }

    /// The result waits for the bus. It fails without it only if other pods could keep a value past the bound.
    fn invalidate_confirmed(&self, invalidation: Invalidation) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let invalidations = self.backend.invalidations.clone();
        let is_needed = invalidations.is_only_bound(&invalidation, true);
        let ticket = invalidations.everywhere(invalidation, self.caller);
        let confirmed = is_needed.then(|| invalidations.confirmation());
        async move {
            match confirmed {
                Some(confirmed) => confirmed.await,
                None => {
                    invalidations.published(ticket).await;
                    Ok(())
                }
            }
        }
    }
}

fn write_flushed(out: &mut Out<'_>, (is_empty, confirmed): (bool, Result<(), Refusal>)) {
    match confirmed {
        Err(refusal) => out.error(&refused(refusal).0),
        Ok(()) if is_empty => out.ok(),
        Ok(()) => out.error(
            "ERR the cached keys are gone, but the `shared` keys are still in Redis; set `forward_flush = true` in \
             [shared_tier] to empty them too",
        ),
    }
}
