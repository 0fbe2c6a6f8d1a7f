//! Keeps one client from taking the thread, the memory or the outbox.
//!
//! A command on many keys runs in slices, with other clients' commands in between. And a command may be held back before
//! it begins. Either way it stays in the connection's input, and is parsed again for its next turn.

use tokio::task::yield_now;

use super::{
    LOOK_AHEAD, Resp,
    command::{Arguments, Command, DONE, Error, Outcome, key},
    encode::Out,
    parse::Argument,
};
use crate::{
    server::{Later, pause},
    tier::COMMAND_COPIES,
};

/// The keys of one slice.
pub const READS: usize = 4096;
pub const WRITES: usize = 1024;
/// The bytes of one slice's reply, if there is room for them and if there is not.
const REPLY_BYTES: usize = 1 << 20;
const SHORT_REPLY_BYTES: usize = 64 << 10;
/// The keys of one slice that may wait at once.
const DEFERRED: usize = 128;
/// A larger command for the shared tier takes room.
pub const LARGE_COMMAND_BYTES: usize = 64 << 10;

/// How far the command at the start of the input has come.
#[derive(Clone, Copy, Default)]
pub struct Unfinished {
    pub keys: usize,
    /// What its reply counts.
    pub count: i64,
    /// It has had its turn in the line for room.
    has_waited: bool,
}

impl Resp {
    /// What the command must wait for. It has this `length`, and is `None` if it goes to the shared tier.
    pub(super) fn hold_back(&mut self, command: Option<&Command>, length: usize) -> Option<Later> {
        let mut progress = self.unfinished.unwrap_or_default();
        let may_write = command.is_none_or(|command| command.writes || command.name == "exec");
        let needs_room = match command {
            _ if progress.has_waited => None,
            None if length > LARGE_COMMAND_BYTES && progress.keys == 0 => Some(COMMAND_COPIES * length),
            // The size of these replies is known only once they are made.
            None | Some(Command { name: "exec" | "fl.peek" | "scan" | "keys" | "fl.write", .. }) => {
                self.commons.room.is_overdrawn().then_some(0)
            }
            Some(_) => None,
        };
        let wait = match needs_room.filter(|&bytes| !self.commons.room.fits(bytes)) {
            Some(bytes) => {
                let room = self.commons.room.clone();
                progress.has_waited = true;
                pause(async move { drop(room.take(bytes).await) })
            }
            None => pause(may_write.then(|| self.backend.invalidations.backlog())??),
        };
        self.unfinished = Some(progress);
        Some(wait)
    }

    pub(super) fn go_on_later(&mut self, keys: usize, count: i64, out: &mut Out<'_>) {
        self.unfinished = Some(Unfinished { keys, count, has_waited: false });
        out.later(pause(yield_now()));
    }

    /// An array with what `read` writes for each key. Once a slice has been sent, an error stands for its own key alone.
    pub(super) fn read_each(
        &mut self,
        names: Arguments<'_>,
        out: &mut Out<'_>,
        read: impl Fn(&mut Resp, Argument<'_>, &mut Out<'_>) -> Outcome,
    ) -> Outcome {
        let (from, start) = (self.resumed.keys, out.mark());
        if from == 0 {
            out.array(names.len());
        }
        for (done, &name) in names[from..].iter().enumerate() {
            if self.in_exec {
                self.check_reply_size(out)?;
            } else if done > 0 && self.is_slice_over(done, out.bytes.len() - start.0, out.deferred()) {
                self.go_on_later(from + done, 0, out);
                break;
            }
            if done % LOOK_AHEAD == 0 {
                let next = names[from + done..].iter().take(LOOK_AHEAD);
                self.backend.cache.warm(&next.copied().map(key).collect::<Vec<_>>());
            }
            let mark = out.mark();
            match read(self, name, out) {
                Err(Error(text)) if from > 0 => {
                    out.rewind(mark);
                    out.error(&text);
                }
                other => other?,
            }
        }
        DONE
    }

    #[inline]
    fn is_slice_over(&self, keys: usize, bytes: usize, deferred: usize) -> bool {
        match deferred {
            _ if keys == READS || bytes >= REPLY_BYTES => true,
            0 => bytes >= SHORT_REPLY_BYTES && !self.commons.room.fits(REPLY_BYTES),
            _ => bytes >= SHORT_REPLY_BYTES || deferred >= DEFERRED || self.commons.holdings.is_short(),
        }
    }

    /// Keeps a transaction's reply within the size of a request.
    pub(super) fn check_reply_size(&self, out: &Out<'_>) -> Result<(), Error> {
        if out.bytes.len() + out.parts_bytes() > self.backend.max_request_bytes {
            Err("ERR the reply is larger than a sixteenth of `memory`; ask for fewer keys".into())
        } else {
            Ok(())
        }
    }
}
