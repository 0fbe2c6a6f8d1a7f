//! RESP2 and RESP3 on `resp.sock`. `parse` splits commands off, `command` finds them, `encode` writes
//! replies, and the other modules each execute one group.

mod command;
mod databases;
mod encode;
mod expiry;
mod forward;
mod frameworks;
mod introspect;
mod keys;
mod listing;
mod map;
mod native;
mod pacing;
mod parse;
mod read;
mod session;
mod strings;
mod tracking;
mod transaction;

use std::{
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use command::{Arguments, Command, Error};
use encode::Out;
use fenceline_config::Mode;
use fenceline_core::{ClientId, Gate, Lag, Moment};
use fenceline_tier::Tier;
use forward::Place;
use introspect::SlowLog;
use pacing::{LARGE_COMMAND_BYTES, Unfinished};
use parking_lot::Mutex;
use parse::{Parsed, Parser};
use smallvec::SmallVec;
use tokio::sync::Notify;
pub use tracking::watch_clock;
use transaction::Transaction;

use super::Backend;
use crate::{
    caller::Caller,
    memory::{Holdings, Room},
    operations::Attachment,
    server::{Protocol, Step},
    tier::COMMAND_COPIES,
};

/// Keys of a pipeline or an MGET are prefetched this many at a time.
const LOOK_AHEAD: usize = 16;

/// What any connection may hold while it waits, since `max_connections` bounds that.
const OWN_BYTES: usize = 4 << 10;

/// What the connections of this protocol have in common.
pub struct Commons {
    backend: Arc<Backend>,
    /// Where commands on `shared` keys go.
    tier: Option<Arc<Tier>>,
    holdings: Arc<Holdings>,
    room: Arc<Room>,
    /// How many clients there have been.
    clients: AtomicU64,
    slow_log: Mutex<SlowLog>,
}

impl Commons {
    pub fn new(backend: Arc<Backend>, tier: Option<Arc<Tier>>, holdings: Arc<Holdings>, room: Arc<Room>) -> Commons {
        Commons { backend, tier, holdings, room, clients: AtomicU64::new(0), slow_log: Mutex::default() }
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
    database: u8,
    /// The last SELECT was refused, and the client may believe that it is in that database.
    is_astray: bool,
    subscriber: Option<forward::Subscriber>,
    transaction: Option<Transaction>,
    in_exec: bool,
    /// There is a `shared` namespace.
    shares: bool,
    watch: Option<forward::Watch>,
    /// The command under way is a blocking one.
    blocks: bool,
    may_push: bool,
    /// The command under way has taken effect, and its reply waits only for the bus.
    is_ahead: bool,
    deferred_bytes: usize,
    /// The command at the start of the input gets another turn.
    unfinished: Option<Unfinished>,
    /// Where this turn of the command under way began.
    resumed: Unfinished,
    tracker: Option<tracking::Tracker>,
    attachment: Option<Attachment>,
    /// It goes with the reply to the command under way.
    handed: Option<Arc<OwnedFd>>,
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
            may_push: false,
            is_ahead: false,
            deferred_bytes: 0,
            unfinished: None,
            resumed: Unfinished::default(),
            parser: Parser::new(largest_value.unwrap_or(0).max(64 << 10), backend.max_request_bytes),
            id: commons.clients.fetch_add(1, Relaxed) + 1,
            backend,
            commons,
            caller,
            name: None,
            resp3: false,
            database: 0,
            is_astray: false,
            subscriber: None,
            transaction: None,
            in_exec: false,
            tracker: None,
            attachment: None,
            handed: None,
            closing: false,
            warmed: 0,
            now: Moment::NEVER,
        }
    }

    fn step(&mut self, input: &[u8], out: &mut Vec<u8>) -> Step {
        let mut out = Out::new(out, self.resp3);
        self.blocks = false;
        let start = out.bytes.len();
        if let Some((key, length)) = parse::plain_get(input).filter(|(key, _)| {
            self.transaction.is_none()
                && self.pushes().is_none()
                && (self.database == 0 && !self.is_astray)
                && self.parser.is_idle()
                && !self.is_shared(key)
        }) {
            self.look_ahead(input, length);
            self.now = self.backend.clock.now();
            if let Err(Error(text)) = self.get(&[Some(key)], &mut out) {
                out.error(&text);
            }
            self.may_push = true;
            return self.answered(length, start, out);
        }
        let mut whole = SmallVec::<[_; 8]>::new();
        let parser = self.parser.clone();
        match self.parser.parse(input, |argument| whole.push(argument)) {
            Parsed::Command(length) if whole.is_empty() => Step::Done(length),
            Parsed::Command(length) => {
                let length = self.dispatch(&whole, input.split_at(length), &mut out);
                if self.unfinished.is_some() {
                    self.parser = parser;
                    return self.answered(0, start, out);
                }
                match self.handed.take() {
                    Some(file) => Step::Hand(length, file),
                    None => self.answered(length, start, out),
                }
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
        self.tracker.as_ref().map(|tracker| &tracker.wake).or(self.subscriber.as_ref().map(|own| own.wake()))
    }

    fn may_push(&self) -> bool {
        self.may_push || self.blocks
    }

    fn deferred_bytes(&self) -> usize {
        self.deferred_bytes
    }

    fn push(&mut self, out: &mut Vec<u8>) {
        self.push_notices(&mut Out::new(out, true));
        self.push_messages(&mut Out::new(out, self.resp3));
    }

    fn held_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }
}

impl Resp {
    /// The reply began at `start`.
    #[inline]
    fn answered(&mut self, length: usize, start: usize, out: Out<'_>) -> Step {
        let Some(gap) = out.first_gap() else { return Step::Done(length) };
        if std::mem::take(&mut self.is_ahead) && out.deferred() == 1 {
            return out.finish().map_or(Step::Done(length), |later| Step::Ahead(length, later));
        }
        self.may_push &= gap == start;
        let bytes = out.bytes.len() - gap + out.parts_bytes() + length.min(LARGE_COMMAND_BYTES);
        self.deferred_bytes = bytes.saturating_sub(OWN_BYTES);
        out.finish().map_or(Step::Done(length), |later| Step::Later(length, later))
    }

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

    /// Returns how much of the input has been dealt with: the command's `own` bytes, and maybe some of the `rest`.
    fn dispatch(&mut self, whole: Arguments<'_>, (own, rest): (&[u8], &[u8]), out: &mut Out<'_>) -> usize {
        if let Err(Error(text)) = self.check_database(whole).and_then(|()| self.check_subscriber(whole)) {
            self.transaction.iter_mut().for_each(Transaction::fail);
            out.error(&text);
            return own.len();
        }
        let place = self.place(whole);
        let found = matches!(place, Place::Here).then(|| command::find(whole));
        if self.transaction.is_some()
            && !matches!(found, Some(Ok(Command { name: "exec" | "discard" | "multi" | "quit", .. })))
        {
            self.queue(whole, place, out);
            return own.len();
        }
        let command = found.as_ref().and_then(|found| found.as_ref().ok().copied());
        // A `shared` key's notice must follow its reply, and so must not be sent early.
        self.may_push =
            self.unfinished.is_none_or(|own| own.keys == 0) && command.is_some_and(|own| own.name != "exec");
        if let Some(wait) = self.hold_back(command, own.len()) {
            out.later(wait);
            return 0;
        }
        self.resumed = self.unfinished.take().unwrap_or_default();
        let (start, mut taken_along) = (out.mark(), 0);
        let goes_whole = matches!(place, Place::Tier(_));
        let outcome = match (place, found) {
            (Place::Tier(spec), _) => self.forward(spec, whole, rest, out).map(|taken| taken_along = taken),
            (Place::Both(spec), _) => {
                self.now = self.backend.clock.now();
                self.tagged(command::ALL_KEYS, &whole[1..], |resp, keys| {
                    resp.forward_part(spec, &[&whole[..1], keys].concat(), out)
                })
            }
            (Place::Here, found) => found.expect("it was looked up").map(|command| self.run(command, &whole[1..], out)),
        };
        if let Err(Error(text)) = outcome {
            out.rewind(start);
            out.error(&text);
        }
        if goes_whole && own.len() > LARGE_COMMAND_BYTES && self.unfinished.is_none() {
            let room = self.commons.room.overdraw(COMMAND_COPIES * own.len());
            out.keep_for_last(room);
        }
        // CLIENT CACHING holds for the next command, or for the next transaction.
        if let Some(tracker) = self
            .tracker
            .as_mut()
            .filter(|_| self.transaction.is_none() && self.unfinished.is_none() && !command::is(whole[0], "client"))
        {
            tracker.opted = false;
        }
        own.len() + taken_along
    }

    fn run(&mut self, command: &Command, arguments: Arguments<'_>, out: &mut Out<'_>) {
        let (start, began) = (out.mark(), self.backend.clock.now());
        self.now = began;
        if let Err(Error(text)) = self.tagged(command.keys, arguments, |resp, tagged| (command.run)(resp, tagged, out))
        {
            out.rewind(start);
            out.error(&text);
        }
        self.note_if_slow(command, arguments, self.backend.clock.now().since(began));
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
