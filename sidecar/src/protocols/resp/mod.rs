//! RESP2 and RESP3 on `resp.sock`. `parse` splits commands off, `command` finds them, `encode` writes
//! replies, and the other modules each execute one group.

mod command;
mod encode;
mod forward;
mod introspect;
mod keys;
mod native;
mod parse;
mod read;
mod session;
mod strings;
mod tracking;
mod transaction;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use command::{Arguments, Command, Error};
use encode::Out;
use fenceline_core::{ClientId, Gate, Lag, Moment};
use fenceline_schemas::config::Mode;
use fenceline_tier::Tier;
use forward::Place;
use introspect::SlowLog;
use parking_lot::Mutex;
use parse::{Parsed, Parser};
use smallvec::SmallVec;
use tokio::sync::Notify;
pub use tracking::watch_clock;
use transaction::Transaction;

use super::Backend;
use crate::{
    caller::Caller,
    server::{Protocol, Step},
};

/// Keys of a pipeline or an MGET are prefetched this many at a time.
const LOOK_AHEAD: usize = 16;

/// What the connections of this protocol have in common.
pub struct Commons {
    backend: Arc<Backend>,
    /// Where commands on `shared` keys go.
    tier: Option<Arc<Tier>>,
    /// How many clients there have been.
    clients: AtomicU64,
    slow_log: Mutex<SlowLog>,
}

impl Commons {
    pub fn new(backend: Arc<Backend>, tier: Option<Arc<Tier>>) -> Commons {
        Commons { backend, tier, clients: AtomicU64::new(0), slow_log: Mutex::default() }
    }
}

pub struct Resp {
    commons: Arc<Commons>,
    backend: Arc<Backend>,
    caller: Caller,
    parser: Parser,
    id: ClientId,
    name: Option<String>,
    resp3: bool,
    transaction: Option<Transaction>,
    in_exec: bool,
    /// There is a `shared` namespace.
    shares: bool,
    watch: Option<forward::Watch>,
    /// The command under way is a blocking one.
    blocks: bool,
    tracker: Option<tracking::Tracker>,
    closing: bool,
    /// So many of the next commands have been looked ahead at.
    warmed: usize,
    /// When the command under way began.
    now: Moment,
}

impl Protocol for Resp {
    type Commons = Commons;

    const NAME: &str = "resp";
    const BUSY: &[u8] = b"-ERR max number of clients reached; raise `max_connections`\r\n";

    fn new(commons: Arc<Commons>, caller: Caller) -> Resp {
        let backend = commons.backend.clone();
        let namespaces = backend.cache.namespaces.all();
        let shares = namespaces.iter().any(|namespace| namespace.mode == Mode::Shared);
        let largest_value = namespaces
            .iter()
            .map(|namespace| namespace.max_value_bytes)
            .chain(shares.then(|| backend.status.settings.largest_value_bytes()))
            .max();
        Resp {
            shares,
            watch: None,
            blocks: false,
            parser: Parser::new(largest_value.unwrap_or(0).max(64 << 10), backend.max_request_bytes),
            id: commons.clients.fetch_add(1, Relaxed) + 1,
            backend,
            commons,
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
        self.blocks = false;
        let answered =
            |length, out: Out<'_>| out.finish().map_or(Step::Done(length), |later| Step::Later(length, later));
        if let Some((key, length)) = parse::plain_get(input).filter(|(key, _)| {
            self.transaction.is_none() && self.tracker.is_none() && self.parser.is_idle() && !self.is_shared(key)
        }) {
            self.look_ahead(input, length);
            self.now = self.backend.clock.now();
            if let Err(Error(text)) = self.get(&[Some(key)], &mut out) {
                out.error(&text);
            }
            return answered(length, out);
        }
        let mut whole = SmallVec::<[_; 8]>::new();
        match self.parser.parse(input, |argument| whole.push(argument)) {
            Parsed::Command(length) if whole.is_empty() => Step::Done(length),
            Parsed::Command(length) => {
                let taken_along = self.dispatch(&whole, &input[length..], &mut out);
                answered(length + taken_along, out)
            }
            Parsed::Need(length) => Step::Need(length),
            Parsed::Cut { at, length } => Step::Cut { at, length },
            Parsed::Broken(why) => {
                self.backend.bad_requests.inc();
                out.error(&format!("ERR Protocol error: {why}"));
                self.closing = true;
                Step::Done(0)
            }
        }
    }

    fn is_closing(&self) -> bool {
        self.closing
    }

    fn blocks(&self) -> bool {
        self.blocks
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
                self.backend.cache.warm(&keys);
            }
            self.warmed = keys.len();
        }
        self.warmed = self.warmed.saturating_sub(1);
    }

    /// Returns how much of the `rest` of a pipeline has been dealt with too.
    fn dispatch(&mut self, whole: Arguments<'_>, rest: &[u8], out: &mut Out<'_>) -> usize {
        let place = self.place(whole);
        let found = matches!(place, Place::Here).then(|| command::find(whole));
        if self.transaction.is_some()
            && !matches!(found, Some(Ok(Command { name: "exec" | "discard" | "multi" | "quit", .. })))
        {
            self.queue(whole, place, out);
            return 0;
        }
        let (start, mut taken_along) = ((out.bytes.len(), out.deferred()), 0);
        let outcome = match (place, found) {
            (Place::Tier(spec), _) => self.forward(spec, whole, rest, out).map(|taken| taken_along = taken),
            (Place::Both(spec), _) => {
                self.now = self.backend.clock.now();
                self.forward_part(spec, whole, out)
            }
            (Place::Here, found) => found.expect("it was looked up").map(|command| self.run(command, &whole[1..], out)),
        };
        if let Err(Error(text)) = outcome {
            out.rewind(start);
            out.error(&text);
        }
        // CLIENT CACHING holds for the next command, or for the next transaction.
        if let Some(tracker) =
            self.tracker.as_mut().filter(|_| self.transaction.is_none() && !command::is(whole[0], "client"))
        {
            tracker.opted = false;
        }
        taken_along
    }

    fn run(&mut self, command: &Command, arguments: Arguments<'_>, out: &mut Out<'_>) {
        let (start, began) = ((out.bytes.len(), out.deferred()), self.backend.clock.now());
        self.now = began;
        if let Err(Error(text)) = (command.run)(self, arguments, out) {
            out.rewind(start);
            out.error(&text);
        }
        self.note_if_slow(command, arguments, self.backend.clock.now().since(began));
    }

    /// Keeps one reply within the size of a request.
    fn check_reply_size(&self, out: &Out<'_>) -> Result<(), Error> {
        if out.bytes.len() > self.backend.max_request_bytes {
            Err("ERR the reply is larger than a sixteenth of `memory`; ask for fewer keys".into())
        } else {
            Ok(())
        }
    }

    /// `go` is given for a read that may go on to the database.
    fn stale(&self, lag: Lag, go: Option<bool>) -> Error {
        stale(&self.backend.cache.gate, lag, go)
    }
}

fn stale(gate: &Gate, lag: Lag, go: Option<bool>) -> Error {
    let (source, reason) = (&gate.names()[lag.source], lag.cause.name());
    let lag_ms = lag.lag.map_or("unknown".to_owned(), |lag| lag.as_millis().to_string());
    let origin = go.map_or("", |go| if go { " origin=go" } else { " origin=shed" });
    format!("STALE reason={reason} source={source} lag_ms={lag_ms}{origin} {}", lag.cause.advice()).into()
}
