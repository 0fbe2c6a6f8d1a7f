//! The commands behind the cache stores for Django and Rails. Unlike the other native ones they take `shared` keys too,
//! so that a store need not know which is which.

use std::time::Duration;

use fenceline_core::{Conditions, Fill, Gate, Lease, NotStored, Refusal, Unwritten, Write};
use fenceline_schemas::written::Edit;

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, SYNTAX, integer, key, lower, parsed},
    encode::Out,
    forward::failure,
    native::{dependencies, refused},
    parse::Argument,
    read::failed,
    stale,
    strings::{content, time_to_live},
};
use crate::operations::{self, Failed, Waits};

/// FL.COUNT on a `shared` key.
const COUNT: &str = "if ARGV[2] == '1' and redis.call('EXISTS', KEYS[1]) == 0 then return false end \
                     local counted = redis.pcall('INCRBY', KEYS[1], ARGV[1]) \
                     if type(counted) == 'table' then return counted end \
                     if ARGV[3] ~= '0' and redis.call('PTTL', KEYS[1]) == -1 then redis.call('PEXPIRE', KEYS[1], ARGV[3]) end \
                     return redis.call('GET', KEYS[1])";
/// FL.TOUCH with no time. PERSIST alone answers 0 for a key that has no TTL.
const KEEP: &str = "redis.call('PERSIST', KEYS[1]) return redis.call('EXISTS', KEYS[1])";

#[derive(Default)]
struct Options {
    ttl: Option<Duration>,
    lease: Option<Lease>,
    depends: Vec<Vec<u8>>,
    /// NX or XX, whichever the command has.
    has_condition: bool,
}

impl Options {
    fn parse(arguments: Arguments<'_>, allowed: &[&str]) -> Result<Options, Error> {
        let (mut options, mut words) = (Options::default(), arguments.iter().copied());
        while let Some(word) = words.next().map(lower) {
            match word.as_str() {
                "px" => options.ttl = Some(time_to_live(words.next().ok_or(SYNTAX)?, 1, "px")?),
                other if !allowed.contains(&other) => return Err(SYNTAX.into()),
                "depends" => options.depends.extend(dependencies(&mut words)?),
                "lease" => options.lease = Some(lease(words.next().ok_or(SYNTAX)?)?),
                _ => options.has_condition = true,
            }
        }
        Ok(options)
    }

    fn ms(&self) -> String {
        self.ttl.map_or(0, |ttl| ttl.as_millis()).to_string()
    }
}

fn lease(argument: Argument<'_>) -> Result<Lease, Error> {
    parsed(argument).ok_or_else(|| refused(Refusal::ForgedLease))
}

/// The value. Or else nil for a reader that only looks, a lease in a list for one that fills, and an empty list for `STALE`.
fn write_element<const FILLS: bool>(gate: &Gate, outcome: operations::Outcome<'_>, out: &mut Out<'_>) -> Outcome {
    use operations::Outcome::{Failed, Found, Miss, Stale, Stream};
    match outcome {
        Found(fenceline_core::Found { refresh: Some(lease), .. }) | Miss(fenceline_core::Miss { lease, .. })
            if FILLS =>
        {
            out.bulks(&[lease.to_string()])
        }
        Found(found) => out.optional(found.value, Out::value),
        Stream(_, stream) => out.stream(stream),
        Miss(_) => out.nil(),
        Stale(refusal) if refusal.go.is_ok() => out.array(0),
        Stale(refusal) => out.error(&stale(gate, refusal.lag, Some(false)).0),
        Failed(failure) => out.error(&failed(failure).0),
    }
    DONE
}

impl Resp {
    pub(super) fn fl_read(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let conditions = Conditions { only_looks: true, ..Conditions::default() };
        self.read_each(arguments, out, |resp, name, out| match resp.is_shared(key(name)) {
            true => resp.get_shared(name, None, out),
            false => resp.read::<true>(key(name), conditions, Waits::ForRoom, out, write_element::<false>),
        })
    }

    /// Only a single key waits for another's fill, so that two batches never wait for each other.
    pub(super) fn fl_fetch(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let conditions = Conditions { native: true, ..Conditions::default() };
        let waits = if arguments.len() == 1 { Waits::ForFill } else { Waits::ForRoom };
        self.read_each(arguments, out, |resp, name, out| match resp.is_shared(key(name)) {
            true => resp.get_shared(name, Some(resp.backend.cache.lease_for_any(resp.now)), out),
            false => resp.read::<true>(key(name), conditions, waits, out, write_element::<true>),
        })
    }

    pub(super) fn fl_lease(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        out.bulk(self.backend.cache.lease_for_any(self.now).to_string());
        DONE
    }

    pub(super) fn fl_fill(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let (key, options) = (key(arguments[0]), Options::parse(&arguments[3..], &["depends"])?);
        if self.is_shared(key) && !options.depends.is_empty() {
            return Err(refused(Refusal::BadDependency));
        } else if self.is_shared(key) {
            return self.set_shared(arguments, &options, out);
        }
        let fill = Fill { lease: Some(lease(arguments[2])?), ttl: options.ttl, ..Fill::bare(content(arguments[1])) };
        self.fill_natively(key, Fill { depends: &options.depends, ..fill }, out)
    }

    pub(super) fn fl_write(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let options = Options::parse(&arguments[2..], &["nx", "lease"])?;
        if self.is_shared(key(arguments[0])) {
            return self.set_shared(arguments, &options, out);
        }
        // One that was too large to receive stands as one that is too large to store.
        let largest = self.backend.cache.namespaces.of(key(arguments[0])).max_value_bytes;
        let value = arguments[1].map_or_else(|| vec![0; largest + 1], Vec::from);
        let edit = if options.has_condition { Edit::Add(value) } else { Edit::Set(value) };
        self.write(arguments[0], edit, &options, out, |out, done| out.optional(done, |out, _| out.ok()))
    }

    fn set_shared(&mut self, arguments: Arguments<'_>, options: &Options, out: &mut Out<'_>) -> Outcome {
        let (mut whole, ms) = (vec![Some(&b"SET"[..]), arguments[0], arguments[1]], options.ms());
        whole.extend(options.ttl.into_iter().flat_map(|_| [Some(&b"PX"[..]), Some(ms.as_bytes())]));
        whole.extend(options.has_condition.then_some(Some(&b"NX"[..])));
        self.forward_as(&whole, out)
    }

    /// The count comes as text, which is all that a script in Redis can give exactly.
    pub(super) fn fl_count(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let (by, options) = (integer(arguments[1])?, Options::parse(&arguments[2..], &["xx"])?);
        if self.is_shared(key(arguments[0])) {
            let words = [by.to_string(), u8::from(options.has_condition).to_string(), options.ms()];
            return self.evaluate(COUNT, arguments[0], &words, out);
        }
        let edit = Edit::Count { by, must_exist: options.has_condition };
        self.write(arguments[0], edit, &options, out, |out, count| {
            out.optional(count.map(|n| n.to_string()), Out::bulk)
        })
    }

    pub(super) fn fl_touch(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let options = Options::parse(&arguments[1..], &[])?;
        match (self.is_shared(key(arguments[0])), options.ttl) {
            (true, None) => self.evaluate(KEEP, arguments[0], &[], out),
            (true, _) => self.forward_as(&[Some(b"PEXPIRE"), arguments[0], Some(options.ms().as_bytes())], out),
            (false, _) => {
                self.write(arguments[0], Edit::Touch, &options, out, |out, done| out.integer(done.unwrap_or(0)))
            }
        }
    }

    pub(super) fn fl_remove(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        if self.is_shared(key(arguments[0])) {
            return self.forward_as(&[Some(b"DEL"), arguments[0]], out);
        } else if self.backend.cache.namespaces.of(key(arguments[0])).is_strong_here() {
            return self.del(arguments, out);
        }
        self.write(arguments[0], Edit::Remove, &Options::default(), out, |out, done| out.integer(done.unwrap_or(0)))
    }

    fn evaluate(&mut self, script: &str, name: Argument<'_>, words: &[String], out: &mut Out<'_>) -> Outcome {
        let start = [Some(&b"EVAL"[..]), Some(script.as_bytes()), Some(b"1"), name];
        self.forward_as(
            &start.into_iter().chain(words.iter().map(|word| Some(word.as_bytes()))).collect::<Vec<_>>(),
            out,
        )
    }

    fn write(
        &mut self,
        name: Argument<'_>,
        edit: Edit,
        &Options { ttl, lease, .. }: &Options,
        out: &mut Out<'_>,
        reply: fn(&mut Out<'_>, Option<i64>),
    ) -> Outcome {
        let (backend, resp3) = (self.backend.clone(), self.resp3);
        let written = backend.writes.write(key(name), Write { edit, ttl, lease }, self.caller);
        self.is_ahead = !self.in_exec && backend.writes.is_immediate(key(name));
        out.later(Box::pin(async move {
            let written = written.await;
            Out::collect(resp3, |out| match written {
                Ok(done) => reply(out, done),
                Err(Failed::Unwritten(Unwritten::NotStored(NotStored::Refused(refusal)))) => {
                    out.error(&refused(refusal).0)
                }
                Err(Failed::Unwritten(Unwritten::NotStored(NotStored::Stale(lag)))) => {
                    out.error(&stale(&backend.cache.gate, lag, None).0)
                }
                Err(Failed::Unwritten(Unwritten::NotAnInteger)) => {
                    out.error("ERR value is not an integer or out of range")
                }
                Err(Failed::Tier(error)) => out.error(&failure(&error).replacen("ERR", "UNAVAILABLE", 1)),
            })
        }));
        DONE
    }
}
