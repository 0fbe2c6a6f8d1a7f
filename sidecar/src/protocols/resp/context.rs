//! What a command's handler is given, and what it can ask of the dispatcher.

use std::{os::fd::OwnedFd, sync::Arc};

use fenceline_core::Moment;

use super::{session::Session, state::RespState};
use crate::protocols::Backend;

/// Lasts for one turn of one command. It gives no access to the input, the parser or the transaction.
pub struct Context<'a> {
    pub state: &'a RespState,
    pub backend: &'a Backend,
    pub session: &'a mut Session,
    /// When this turn of the command began.
    pub now: Moment,
    /// The command runs inside EXEC, so it must not yield to other clients.
    pub in_exec: bool,
    /// What the command's earlier turns have done.
    pub progress: Progress,
    pub followup: Followup,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(state: &'a RespState, session: &'a mut Session) -> Context<'a> {
        Context {
            state,
            backend: &state.backend,
            session,
            now: state.backend.clock.now(),
            in_exec: false,
            progress: Progress::default(),
            followup: Followup::None,
        }
    }
}

/// How far a command that takes several turns has come.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub keys_done: usize,
    /// The running total of an integer reply, such as that of DEL.
    pub count: i64,
    /// The command has queued for a transit permit once, and does not queue again.
    pub has_waited: bool,
}

/// What the dispatcher must do for a command, beyond sending its reply.
pub enum Followup {
    None,
    /// Give the command another turn.
    Resume(Progress),
    /// The reply may never come, so give it up if the client leaves.
    Block,
    /// The command has taken effect and its reply waits only for the bus, so go on with the pipeline.
    RunAhead,
    /// Send this file descriptor with the reply.
    SendFile(Arc<OwnedFd>),
}
