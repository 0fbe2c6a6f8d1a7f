//! Connections for requests, and the knowledge that the sidecar is away.

use std::{
    io::{self, ErrorKind},
    time::Instant,
};

use parking_lot::{Condvar, Mutex};

use crate::{
    Options,
    connection::{Connection, RETRY, Request},
};

#[derive(Default)]
struct State {
    idle: Vec<Connection>,
    in_use: usize,
    away_until: Option<Instant>,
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

    /// Nothing if the sidecar did not answer. While it is away, one request at a time looks for it.
    pub fn call(&self, request: &Request) -> Option<Vec<redis::Value>> {
        let mut state = self.state.lock();
        self.returned.wait_while(&mut state, |state| {
            state.away_until.is_none() && state.in_use >= self.options.connections.max(1)
        });
        if state.away_until.is_some_and(|until| state.in_use > 0 || Instant::now() < until) {
            return None;
        }
        state.in_use += 1;
        let idle = state.idle.pop();
        drop(state);

        let called = self.call_on(idle, request);
        let mut state = self.state.lock();
        state.in_use -= 1;
        let Ok((connection, reply)) = called else {
            (state.idle, state.away_until) = (Vec::new(), Some(Instant::now() + RETRY));
            self.returned.notify_all();
            return None;
        };
        state.idle.push(connection);
        state.away_until = None;
        self.returned.notify_one();
        Some(reply)
    }

    fn call_on(&self, idle: Option<Connection>, request: &Request) -> io::Result<(Connection, Vec<redis::Value>)> {
        let call = |mut connection: Connection| connection.call(request).map(|reply| (connection, reply));
        match idle.map(call) {
            Some(Ok(answered)) => Ok(answered),
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => Err(error),
            // An idle connection may be from before a restart. Every command here can be sent twice.
            Some(Err(_)) | None => call(Connection::open(&self.options, None)?),
        }
    }
}
