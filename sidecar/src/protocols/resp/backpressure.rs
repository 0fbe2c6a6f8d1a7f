//! Holds a command back while memory is short or the outbox is full, so that one client cannot exhaust either.
//!
//! The command stays in the connection's input, and is parsed again when the wait is over.

use super::{commands::Command, context::Progress, forward::LARGE_COMMAND_BYTES, state::RespState};
use crate::{
    server::{Deferred, pause},
    tier::COMMAND_COPIES,
};

/// What a command of `length` bytes must wait for before its turn, if anything. `command` is `None` for one that does
/// not run in this pod.
#[inline]
pub fn wait_before(
    state: &RespState,
    command: Option<&Command>,
    length: usize,
    progress: &mut Progress,
) -> Option<Deferred> {
    let transit_bytes = match command {
        _ if progress.has_waited => None,
        None if length > LARGE_COMMAND_BYTES && progress.keys_done == 0 => Some(COMMAND_COPIES * length),
        // The size of these replies is known only once they are made.
        None | Some(Command { name: "exec" | "fl.peek" | "scan" | "keys" | "fl.write", .. }) => {
            state.transit.is_overdrawn().then_some(0)
        }
        Some(_) => None,
    };
    if let Some(bytes) = transit_bytes.filter(|&bytes| !state.transit.fits(bytes)) {
        let transit = state.transit.clone();
        progress.has_waited = true;
        return Some(pause(async move { drop(transit.take(bytes).await) }));
    }
    let may_write = command.is_none_or(|command| command.writes || command.name == "exec");
    if may_write { state.backend.invalidations.backlog().map(pause) } else { None }
}
