//! Connections for requests, and the knowledge that the sidecar is away.

use std::{
    io::{self, ErrorKind},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use redis::Value;
use tokio::{io::AsyncWriteExt, net::UnixStream, sync::Semaphore, time::timeout};

use crate::{
    Options,
    connection::{HELLO, RETRY, Request},
};

#[derive(Default)]
struct State {
    idle: Vec<UnixStream>,
    away_until: Option<Instant>,
}

pub struct Pool {
    options: Options,
    state: Mutex<State>,
    turns: Arc<Semaphore>,
}

impl Pool {
    pub fn new(options: Options) -> Arc<Pool> {
        let turns = Arc::new(Semaphore::new(options.connections.clamp(1, Semaphore::MAX_PERMITS)));
        Arc::new(Pool { options, state: Mutex::default(), turns })
    }

    /// Nothing if the sidecar did not answer.
    pub async fn call(self: &Arc<Self>, request: Request) -> Option<Vec<Value>> {
        let (pool, turn) = (self.clone(), self.turns.clone().acquire_owned().await.ok()?);
        let idle = {
            let (mut state, now) = (self.state.lock(), Instant::now());
            if let Some(until) = &mut state.away_until {
                (now >= *until).then_some(())?;
                // This one looks for it, and no other meanwhile.
                *until = now.checked_add(self.options.timeout).unwrap_or(now);
            }
            state.idle.pop()
        };
        // The request runs on if its caller leaves, so a silent sidecar is noticed even by callers in a hurry.
        let exchange = tokio::spawn(async move {
            let (called, _turn) = (pool.call_on(idle, &request).await, turn);
            let mut state = pool.state.lock();
            let Ok((stream, replies)) = called else {
                *state = State { idle: Vec::new(), away_until: Some(Instant::now() + RETRY) };
                return None;
            };
            state.idle.push(stream);
            state.away_until = None;
            Some(replies)
        });
        exchange.await.ok()?
    }

    async fn call_on(&self, idle: Option<UnixStream>, request: &Request) -> io::Result<(UnixStream, Vec<Value>)> {
        if let Some(mut stream) = idle {
            match self.exchange(&mut stream, request).await {
                // An idle connection may be from before a restart. Every command here can be sent twice.
                Err(error) if error.kind() != ErrorKind::TimedOut => {}
                replies => return Ok((stream, replies?)),
            }
        }
        let mut stream = timeout(self.options.timeout, UnixStream::connect(&self.options.socket)).await??;
        if let Some(Value::ServerError(error)) = self.exchange(&mut stream, &Request::of(HELLO)).await?.pop() {
            return Err(io::Error::other(error));
        }
        let replies = self.exchange(&mut stream, request).await?;
        Ok((stream, replies))
    }

    async fn exchange(&self, stream: &mut UnixStream, request: &Request) -> io::Result<Vec<Value>> {
        timeout(self.options.timeout, stream.write_all(&request.bytes)).await??;
        let (mut decoder, mut replies) = (Default::default(), Vec::with_capacity(request.commands));
        for _ in 0..request.commands {
            let reply = timeout(self.options.timeout, redis::parse_redis_value_async(&mut decoder, stream)).await?;
            replies.push(reply.map_err(io::Error::other)?);
        }
        Ok(replies)
    }
}
