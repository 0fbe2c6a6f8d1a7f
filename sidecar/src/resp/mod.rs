//! RESP2 and RESP3 on `resp.sock`. `parse` splits commands off, `command` finds them, `encode` writes
//! replies, and the other modules each execute one group.

mod command;
mod encode;
mod introspect;
mod keys;
mod native;
mod parse;
mod read;
mod session;
mod strings;
mod tracking;

use std::sync::{Arc, atomic::Ordering::Relaxed};

use command::{Arguments, Command, DONE, Error, Outcome};
use encode::Out;
pub use introspect::SlowLog;
use parse::{Parsed, Parser};
use smallvec::SmallVec;
use tokio::sync::Notify;
pub use tracking::watch_clock;

use crate::{
    cache::{ClientId, Lag, Moment},
    server::{Caller, Protocol, Step},
    service::Service,
};

/// What a queued argument costs beyond its bytes.
const QUEUED_OVERHEAD_BYTES: usize = 48;
/// Keys of a pipeline or an MGET are prefetched this many at a time.
const LOOK_AHEAD: usize = 16;

#[derive(Default)]
struct Transaction {
    commands: Vec<(&'static Command, Vec<Option<Vec<u8>>>)>,
    bytes: usize,
    failed: bool,
}

pub struct Resp {
    service: Arc<Service>,
    caller: Caller,
    parser: Parser,
    id: ClientId,
    name: Option<String>,
    resp3: bool,
    transaction: Option<Transaction>,
    in_exec: bool,
    tracker: Option<tracking::Tracker>,
    closing: bool,
    /// So many of the next commands have been looked ahead at.
    warmed: usize,
    /// When the command under way began.
    now: Moment,
}

impl Protocol for Resp {
    const NAME: &str = "resp";
    const BUSY: &[u8] = b"-ERR max number of clients reached; raise `max_connections`\r\n";

    fn new(service: Arc<Service>, caller: Caller) -> Resp {
        let largest_value = service.cache.namespaces.all().iter().map(|namespace| namespace.max_value_bytes).max();
        Resp {
            parser: Parser::new(largest_value.unwrap_or(0).max(64 << 10), service.max_request_bytes),
            id: service.clients.fetch_add(1, Relaxed) + 1,
            service,
            caller,
            name: None,
            resp3: false,
            transaction: None,
            in_exec: false,
            tracker: None,
            closing: false,
            warmed: 0,
            now: Moment::NEVER,
        }
    }

    fn step(&mut self, input: &[u8], out: &mut Vec<u8>) -> Step {
        let mut out = Out::new(out, self.resp3);
        let answered =
            |length, out: Out<'_>| out.finish().map_or(Step::Done(length), |later| Step::Later(length, later));
        if let Some((key, length)) = parse::plain_get(input)
            .filter(|_| self.transaction.is_none() && self.tracker.is_none() && self.parser.is_idle())
        {
            self.look_ahead(input, length);
            self.now = self.service.clock.now();
            if let Err(Error(text)) = self.get(&[Some(key)], &mut out) {
                out.error(&text);
            }
            return answered(length, out);
        }
        let mut whole = SmallVec::<[_; 8]>::new();
        match self.parser.parse(input, |argument| whole.push(argument)) {
            Parsed::Command(length) if whole.is_empty() => Step::Done(length),
            Parsed::Command(length) => {
                self.dispatch(&whole, &mut out);
                answered(length, out)
            }
            Parsed::Need(length) => Step::Need(length),
            Parsed::Cut { at, length } => Step::Cut { at, length },
            Parsed::Broken(why) => {
                self.service.metrics.bad_requests.inc();
                out.error(&format!("ERR Protocol error: {why}"));
                self.closing = true;
                Step::Done(0)
            }
        }
    }

    fn is_closing(&self) -> bool {
        self.closing
    }

    fn pushes(&self) -> Option<&Arc<Notify>> {
        self.tracker.as_ref().map(|tracker| &tracker.wake)
    }

    fn push(&mut self, out: &mut Vec<u8>) {
        self.push_notices(&mut Out::new(out, true));
    }

    fn held_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }
}

impl Resp {
    /// The first `length` bytes of the input are a plain GET.
    #[inline]
    fn look_ahead(&mut self, mut input: &[u8], length: usize) {
        if self.warmed == 0 && length < input.len() {
            let gets =
                std::iter::from_fn(|| parse::plain_get(input).map(|(key, length)| (key, input = &input[length..]).0));
            let keys: SmallVec<[_; LOOK_AHEAD]> = gets.take(LOOK_AHEAD).collect();
            if keys.len() > 1 {
                self.service.cache.warm(&keys);
            }
            self.warmed = keys.len();
        }
        self.warmed = self.warmed.saturating_sub(1);
    }

    fn dispatch(&mut self, whole: Arguments<'_>, out: &mut Out<'_>) {
        let found = command::find(whole);
        let is_queued = |found: &Result<&Command, _>| {
            !matches!(found, Ok(Command { name: "exec" | "discard" | "multi" | "quit", .. }))
        };
        match (&mut self.transaction, found) {
            (Some(transaction), found) if is_queued(&found) => {
                let queued =
                    found.and_then(|command| transaction.add(command, &whole[1..], self.service.max_request_bytes));
                transaction.failed |= queued.is_err();
                match queued {
                    Ok(()) => out.simple("QUEUED"),
                    Err(Error(text)) => out.error(&text),
                }
            }
            (_, Ok(command)) => {
                self.run(command, &whole[1..], out);
                // CLIENT CACHING holds for the next command, or for the next transaction.
                if let Some(tracker) =
                    self.tracker.as_mut().filter(|_| self.transaction.is_none() && command.name != "client")
                {
                    tracker.opted = false;
                }
            }
            (_, Err(Error(text))) => out.error(&text),
        }
    }

    fn run(&mut self, command: &Command, arguments: Arguments<'_>, out: &mut Out<'_>) {
        let (start, began) = ((out.bytes.len(), out.deferred()), self.service.clock.now());
        self.now = began;
        if let Err(Error(text)) = (command.run)(self, arguments, out) {
            out.rewind(start);
            out.error(&text);
        }
        self.note_if_slow(command, arguments, self.service.clock.now().since(began));
    }

    /// Keeps one reply within the size of a request.
    fn check_reply_size(&self, out: &Out<'_>) -> Result<(), Error> {
        if out.bytes.len() > self.service.max_request_bytes {
            Err("ERR the reply is larger than a sixteenth of `memory`; ask for fewer keys".into())
        } else {
            Ok(())
        }
    }

    /// `go` is given for a read that may go on to the database.
    fn stale(&self, lag: Lag, go: Option<bool>) -> Error {
        stale(&self.service, lag, go)
    }

    fn multi(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        if self.transaction.is_some() {
            return Err("ERR MULTI calls can not be nested".into());
        }
        self.transaction = Some(Transaction::default());
        out.ok();
        DONE
    }

    fn discard(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        self.transaction.take().ok_or("ERR DISCARD without MULTI")?;
        out.ok();
        DONE
    }

    /// No other client runs meanwhile, since all share one thread. Invalidations from the bus may.
    fn exec(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let transaction = self.transaction.take().ok_or("ERR EXEC without MULTI")?;
        if transaction.failed {
            return Err("EXECABORT Transaction discarded because of previous errors.".into());
        }
        out.array(transaction.commands.len());
        self.in_exec = true;
        for (command, arguments) in transaction.commands {
            match self.check_reply_size(out) {
                Err(Error(text)) if !command.writes => out.error(&text),
                _ => self.run(command, &arguments.iter().map(Option::as_deref).collect::<Vec<_>>(), out),
            }
        }
        self.in_exec = false;
        DONE
    }
}

impl Transaction {
    fn add(&mut self, command: &'static Command, arguments: Arguments<'_>, max_bytes: usize) -> Result<(), Error> {
        let bytes: usize =
            arguments.iter().map(|argument| argument.unwrap_or_default().len() + QUEUED_OVERHEAD_BYTES).sum();
        if self.bytes + bytes + QUEUED_OVERHEAD_BYTES > max_bytes {
            return Err("ERR the transaction is larger than a sixteenth of `memory`; split it".into());
        }
        self.bytes += bytes + QUEUED_OVERHEAD_BYTES;
        self.commands.push((command, arguments.iter().map(|argument| argument.map(Vec::from)).collect()));
        Ok(())
    }
}

fn stale(service: &Service, lag: Lag, go: Option<bool>) -> Error {
    let (source, reason) = (&service.cache.gate.names()[lag.source], lag.cause.name());
    let lag_ms = lag.lag.map_or("unknown".to_owned(), |lag| lag.as_millis().to_string());
    let origin = go.map_or("", |go| if go { " origin=go" } else { " origin=shed" });
    format!("STALE reason={reason} source={source} lag_ms={lag_ms}{origin} {}", lag.cause.advice()).into()
}
