//! GET and SET in their forms. A stock client's SET is a bare fill.

use std::time::Duration;

use fenceline_core::{Conditions, Content, Fill, Gate, Refusal};

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, SYNTAX, integer, key, lower, wrong_arity},
    encode::Out,
    native::refused,
    pacing::WRITES,
    parse::Argument,
    read::failed,
    stale,
};
use crate::{operations, server::pause};

/// Redis refuses a time that overflows when the present is added to it.
const YEAR_2100_MS: i64 = 4_102_444_800_000;

#[derive(Default, PartialEq, Eq, Clone, Copy)]
enum Only {
    #[default]
    Always,
    IfAbsent,
    IfPresent,
}

#[derive(Default)]
struct Options {
    only: Only,
    ttl: Option<Duration>,
    keeps_ttl: bool,
    returns_old: bool,
}

pub fn content(argument: Argument<'_>) -> Content<'_> {
    argument.map_or(Content::Refused(Refusal::TooLarge), Content::Value)
}

/// `count` units of `unit_ms`, which must be a time to come.
pub fn time_to_live(count: Argument<'_>, unit_ms: i64, command: &str) -> Result<Duration, Error> {
    let ms = integer(count)?.checked_mul(unit_ms).filter(|&ms| ms > 0 && ms <= i64::MAX - YEAR_2100_MS);
    ms.map(|ms| Duration::from_millis(ms.cast_unsigned()))
        .ok_or_else(|| format!("ERR invalid expire time in '{command}' command").into())
}

fn options(arguments: Arguments<'_>) -> Result<Options, Error> {
    let (mut options, mut time, mut words) = (Options::default(), None, arguments.iter().copied());
    while let Some(word) = words.next().map(lower) {
        match word.as_str() {
            "nx" if options.only != Only::IfPresent => options.only = Only::IfAbsent,
            "xx" if options.only != Only::IfAbsent => options.only = Only::IfPresent,
            "get" => options.returns_old = true,
            "keepttl" if time.is_none() => options.keeps_ttl = true,
            "ex" | "px" | "exat" | "pxat"
                if !options.keeps_ttl && time.as_ref().is_none_or(|(earlier, _)| *earlier == word) =>
            {
                time = Some((word, words.next().ok_or(SYNTAX)?));
            }
            _ => return Err(SYNTAX.into()),
        }
    }
    if let Some((word, count)) = time {
        let given = time_to_live(count, if word.starts_with('e') { 1000 } else { 1 }, "set")?;
        let since_1970 = || Duration::from_millis(fenceline_service::unix_ms().cast_unsigned());
        options.ttl = Some(if word.ends_with("at") { given.saturating_sub(since_1970()) } else { given });
    }
    Ok(options)
}

/// A stock client cannot be told to stay away from the database, so a miss is nil even past the budget.
#[inline]
fn write_value(gate: &Gate, outcome: operations::Outcome<'_>, out: &mut Out<'_>) -> Outcome {
    match outcome {
        operations::Outcome::Found(found) => out.optional(found.value, Out::value),
        operations::Outcome::Stream(_, stream) => out.stream(stream),
        operations::Outcome::Miss(_) => out.nil(),
        operations::Outcome::Stale(refusal) => return Err(stale(gate, refusal.lag, Some(refusal.go.is_ok()))),
        operations::Outcome::Failed(failure) => return Err(failed(failure)),
    }
    DONE
}

impl Resp {
    pub(super) fn get(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        self.read::<false>(key(arguments[0]), Conditions::default(), operations::Waits::ForRoom, out, write_value)
    }

    pub(super) fn mget(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        self.read_each(arguments, out, |resp, name, out| resp.get(&[name], out))
    }

    pub(super) fn set(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let options = options(&arguments[2..])?;
        match self.store(key(arguments[0]), arguments[1], &options, out)? {
            _ if options.returns_old => {}
            true => out.ok(),
            false => out.nil(),
        }
        DONE
    }

    pub(super) fn setex<const UNIT_MS: i64>(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let ttl = time_to_live(arguments[1], UNIT_MS, if UNIT_MS == 1 { "psetex" } else { "setex" })?;
        self.store(key(arguments[0]), arguments[2], &Options { ttl: Some(ttl), ..Options::default() }, out)?;
        out.ok();
        DONE
    }

    pub(super) fn setnx(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let stored =
            self.store(key(arguments[0]), arguments[1], &Options { only: Only::IfAbsent, ..Options::default() }, out)?;
        out.integer(stored.into());
        DONE
    }

    pub(super) fn mset(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let (pairs, []) = arguments.as_chunks::<2>() else { return Err(wrong_arity("mset")) };
        let from = self.resumed.keys;
        let to = if self.in_exec { pairs.len() } else { pairs.len().min(from + WRITES) };
        for &[name, value] in &pairs[from..to] {
            self.store(key(name), value, &Options::default(), out)?;
        }
        if to < pairs.len() {
            self.go_on_later(to, 0, out);
        } else {
            out.ok();
        }
        DONE
    }

    /// Returns whether to answer OK. A fill that is refused counts as stored and evicted at once,
    /// because applications turn errors of SET into failed requests. Only NX tells the truth, since locks rest on it.
    fn store(&self, key: &[u8], value: Argument<'_>, options: &Options, out: &mut Out<'_>) -> Result<bool, Error> {
        if self.backend.cache.namespaces.of(key).is_strong_here() {
            return Err(refused(Refusal::NeedsVersion));
        }
        let (mut kept, mut exists, mut stale) = (None, false, None);
        if options.only != Only::Always || options.keeps_ttl || options.returns_old {
            let old = self.peek(key).unwrap_or_else(|lag| stale.replace(lag).and(None));
            let old = old.as_ref().map(|hit| hit.found());
            if options.returns_old {
                out.optional(old.and_then(|old| old.value), Out::value);
            }
            kept = old.filter(|_| options.keeps_ttl).and_then(|old| old.ttl().zip(Some(old.expires)));
            exists = old.is_some();
        }
        let fill = Fill { ttl: options.ttl.or(kept.map(|(ttl, _)| ttl)), ..Fill::bare(content(value)) };
        let answer = match options.only {
            // It says nothing against what other pods hold, nor against an entry behind a closed gate.
            Only::IfAbsent => {
                !exists && stale.is_none() && self.backend.fills.fill(key, fill, false, self.caller).is_ok()
            }
            // Other pods may have the key, and their value is now old.
            Only::IfPresent if !exists && stale.is_none() => {
                self.backend.fills.announce_write(key, self.caller);
                false
            }
            Only::IfPresent | Only::Always => {
                if let Ok(Some(sharing)) = self.backend.fills.fill(key, fill, true, self.caller) {
                    out.later(pause(async move { drop(sharing.await) }));
                }
                true
            }
        };
        // A fill shortens its TTL a little at random, and would do so again with each KEEPTTL.
        if let Some((_, expires)) = kept.filter(|_| answer) {
            self.backend.cache.expire_at(key, expires, self.backend.clock.now());
        }
        stale.filter(|_| options.returns_old).map_or(Ok(answer), |lag| Err(self.stale(lag, None)))
    }
}
