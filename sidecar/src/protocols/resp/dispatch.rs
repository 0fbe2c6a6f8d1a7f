//! One RESP connection: parses each command, and then queues it, holds it back, runs it or forwards it.

use std::sync::Arc;

use smallvec::SmallVec;
use tokio::sync::Notify;

use super::{
    backpressure,
    commands::{self, Action, Command, PREFETCH_KEYS},
    context::{Context, Followup, Progress},
    forward::{self, LARGE_COMMAND_BYTES, Place},
    session::Session,
    state::RespState,
    transaction::{self, Transaction},
    wire::{Arguments, Encoder, Parsed, Parser, is, plain_get},
};
use crate::{
    caller::Caller,
    server::{Protocol, Step},
    tier::COMMAND_COPIES,
};

/// What a waiting connection may hold without being charged for it, since `max_connections` bounds the total.
const UNCHARGED_BYTES: usize = 4 << 10;

/// The protocol's side of one connection to `resp.sock`.
pub struct Resp {
    state: Arc<RespState>,
    session: Session,
    parser: Parser,
    /// The commands queued since MULTI.
    transaction: Option<Transaction>,
    /// Set while the command at the start of the input needs another turn.
    unfinished: Option<Progress>,
    /// How many of the next pipelined GETs have had their keys prefetched.
    prefetched: usize,
    // These three describe the deferred reply, if there is one. See the methods of `Protocol` with the same names.
    blocks: bool,
    may_push: bool,
    deferred_bytes: usize,
}

impl Protocol for Resp {
    type State = RespState;

    const NAME: &str = "resp";
    const BUSY: &[u8] = b"-ERR max number of clients reached; raise `max_connections`\r\n";

    fn new(state: Arc<RespState>, caller: Caller) -> Resp {
        Resp {
            session: Session::new(state.next_client_id(), caller),
            parser: state.new_parser(),
            state,
            transaction: None,
            unfinished: None,
            prefetched: 0,
            blocks: false,
            may_push: false,
            deferred_bytes: 0,
        }
    }

    fn step(&mut self, input: &[u8], out: &mut Vec<u8>) -> Step {
        let mut out = Encoder::new(out, self.session.resp3);
        self.blocks = false;
        let reply_start = out.bytes.len();
        if let Some((key, length)) = plain_get(input).filter(|(key, _)| self.can_skip_dispatch(key)) {
            self.prefetch(input, length);
            if let Err(error) = commands::get_key(&Context::new(&self.state, &mut self.session), key, &mut out) {
                out.error(&error);
            }
            self.may_push = true;
            return self.finish(length, reply_start, out);
        }
        let mut words = SmallVec::<[_; 8]>::new();
        let parser_before = self.parser.clone();
        match self.parser.parse(input, |argument| words.push(argument)) {
            Parsed::Command(length) if words.is_empty() => Step::Done(length),
            Parsed::Command(length) => match self.dispatch(&words, length, &input[length..], &mut out) {
                (_, Followup::Resume(progress)) => {
                    (self.unfinished, self.parser) = (Some(progress), parser_before);
                    self.finish(0, reply_start, out)
                }
                (consumed, Followup::SendFile(file)) => Step::SendFile(consumed, file),
                (consumed, Followup::RunAhead) if out.deferred_parts() == 1 => {
                    out.finish().map_or(Step::Done(consumed), |reply| Step::RunAhead(consumed, reply))
                }
                (consumed, followup) => {
                    self.blocks = matches!(followup, Followup::Block);
                    self.finish(consumed, reply_start, out)
                }
            },
            Parsed::Need(length) => Step::Need(length),
            Parsed::Cut { at, length } => Step::Cut { at, length },
            Parsed::Invalid(why) => {
                self.state.backend.bad_requests.inc();
                out.error(&format!("ERR Protocol error: {why}"));
                self.session.closing = true;
                Step::Done(0)
            }
        }
    }

    fn is_closing(&self) -> bool {
        self.session.closing
    }

    fn blocks(&self) -> bool {
        self.blocks
    }

    fn push_signal(&self) -> Option<&Arc<Notify>> {
        self.session.push_signal()
    }

    fn may_push(&self) -> bool {
        self.may_push || self.blocks
    }

    fn deferred_bytes(&self) -> usize {
        self.deferred_bytes
    }

    fn write_pushes(&mut self, out: &mut Vec<u8>) {
        self.session.write_pushes(out);
    }

    fn held_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, Transaction::bytes)
    }
}

impl Resp {
    /// Whether `dispatch` would do nothing for a GET of this key but run it.
    #[inline]
    fn can_skip_dispatch(&self, key: &[u8]) -> bool {
        self.transaction.is_none()
            && self.session.push_signal().is_none()
            && (self.session.database == 0 && !self.session.select_refused)
            && self.parser.is_idle()
            && !self.state.is_shared(key)
    }

    /// Prefetches the entries of a run of plain GETs. The first `length` bytes of `input` are the first of them.
    #[inline]
    fn prefetch(&mut self, mut input: &[u8], length: usize) {
        if self.prefetched == 0 && length < input.len() {
            let next_key = || {
                let (key, length) = plain_get(input)?;
                input = &input[length..];
                Some(key)
            };
            let keys: SmallVec<[_; PREFETCH_KEYS]> = std::iter::from_fn(next_key).take(PREFETCH_KEYS).collect();
            if keys.len() > 1 {
                self.state.backend.cache.prefetch(&keys);
            }
            self.prefetched = keys.len();
        }
        self.prefetched = self.prefetched.saturating_sub(1);
    }

    /// Handles one command of `length` bytes. Returns the bytes consumed, which include any commands from `pipeline`,
    /// the input after it, that were forwarded in the same batch.
    fn dispatch(
        &mut self,
        words: Arguments<'_>,
        length: usize,
        pipeline: &[u8],
        out: &mut Encoder<'_>,
    ) -> (usize, Followup) {
        let mut progress = self.unfinished.take().unwrap_or_default();
        if let Err(error) = commands::check_allowed(&self.session, words[0]) {
            self.transaction.iter_mut().for_each(Transaction::fail);
            out.error(&error);
            return (length, Followup::None);
        }
        let place = forward::place(&self.state, words);
        let found = matches!(place, Place::Local).then(|| commands::find(words));
        let command = found.as_ref().and_then(|found| found.as_ref().ok().copied());
        if let Some(transaction) = self.transaction.as_mut().filter(|_| command.is_none_or(Command::is_queued)) {
            transaction.queue(&Context::new(&self.state, &mut self.session), words, place, out);
            return (length, Followup::None);
        }
        // The push that invalidates a `shared` key must follow the reply that has its value.
        self.may_push = progress.keys_done == 0 && command.is_some_and(|command| command.name != "exec");
        if let Some(wait) = backpressure::wait_before(&self.state, command, length, &mut progress) {
            out.defer(wait);
            return (0, Followup::Resume(progress));
        }

        let context = &mut Context { progress, ..Context::new(&self.state, &mut self.session) };
        let (checkpoint, mut batched_bytes) = (out.checkpoint(), 0);
        let result = match place {
            Place::Shared(spec) => {
                commands::run_shared(context, spec, words, pipeline, out).map(|bytes| batched_bytes = bytes)
            }
            Place::Mixed(spec) => commands::run_mixed(context, spec, words, out),
            Place::Local => found.expect("a local command was looked up").map(|command| match command.action {
                Action::Run(handler) => commands::run(context, command, &words[1..], out, handler),
                Action::Control(control) => commands::run(context, command, &words[1..], out, |context, _, out| {
                    transaction::control(&mut self.transaction, control, context, out)
                }),
            }),
        };
        if let Err(error) = result {
            out.replace_with_error(checkpoint, &error);
        }
        let followup = std::mem::replace(&mut context.followup, Followup::None);
        if !matches!(followup, Followup::Resume(_)) {
            if matches!(place, Place::Shared(_)) && length > LARGE_COMMAND_BYTES {
                out.hold_until_answered(self.state.transit.overdraw(COMMAND_COPIES * length));
            }
            // CLIENT CACHING holds for the next command, or for the next transaction.
            if let Some(tracker) = &mut self.session.tracker
                && self.transaction.is_none()
                && !is(words[0], "client")
            {
                tracker.opted = false;
            }
        }
        (length + batched_bytes, followup)
    }

    /// Ends the step of a command whose reply begins at `reply_start` in the output.
    #[inline]
    fn finish(&mut self, consumed: usize, reply_start: usize, out: Encoder<'_>) -> Step {
        let Some(gap) = out.first_gap() else { return Step::Done(consumed) };
        self.may_push &= gap == reply_start;
        let bytes = out.bytes.len() - gap + out.deferred_bytes() + consumed.min(LARGE_COMMAND_BYTES);
        self.deferred_bytes = bytes.saturating_sub(UNCHARGED_BYTES);
        out.finish().map_or(Step::Done(consumed), |reply| Step::Deferred(consumed, reply))
    }
}
