//! The blocking client's connection pool. After a failure, requests fail at once until the next probe is due.

use std::{
    io::{self, ErrorKind},
    time::Instant,
};

use parking_lot::{Condvar, Mutex};

use crate::{
    connection::{Connection, RETRY_INTERVAL, Request},
    options::Options,
};

#[derive(Default)]
struct State {
    idle: Vec<Connection>,
    in_use: usize,
    /// When to probe the sidecar next. `None` while it answers.
    retry_at: Option<Instant>,
}

pub struct Pool {
    options: Options,
    state: Mutex<State>,
    returned: Condvar,
}

impl Pool {
    pub fn new(options: Options) -> Pool {
        Pool { options, state: Mutex::default(), returned: Condvar::new() }
    }

    /// Returns a reply for each command, or `None` if the sidecar did not answer. While the sidecar is unreachable, one
    /// request at a time probes it.
    pub fn call(&self, request: &Request) -> Option<Vec<redis::Value>> {
        let mut state = self.state.lock();
        self.returned.wait_while(&mut state, |state| {
            state.retry_at.is_none() && state.in_use >= self.options.connections.max(1)
        });
        if state.retry_at.is_some_and(|until| state.in_use > 0 || Instant::now() < until) {
            return None;
        }
        state.in_use += 1;
        let idle = state.idle.pop();
        drop(state);

        let called = self.call_on(idle, request);
        let mut state = self.state.lock();
        state.in_use -= 1;
        let Ok((connection, reply)) = called else {
            (state.idle, state.retry_at) = (Vec::new(), Some(Instant::now() + RETRY_INTERVAL));
            self.returned.notify_all();
            return None;
        };
        state.idle.push(connection);
        state.retry_at = None;
        self.returned.notify_one();
        Some(reply)
    }

    fn call_on(&self, idle: Option<Connection>, request: &Request) -> io::Result<(Connection, Vec<redis::Value>)> {
        let call = |mut connection: Connection| connection.call(request).map(|reply| (connection, reply));
        match idle.map(call) {
            Some(Ok(answered)) => Ok(answered),
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => Err(error),
            // An idle connection may be from before a restart. Every command here can be sent twice.
            Some(Err(_)) | None => call(Connection::open(&self.options)?),
        }
    }
}
