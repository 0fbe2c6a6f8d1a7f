//! The async client's connection pool. After a failure, requests fail at once until the next probe is due.

use std::{
    io::{self, ErrorKind},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use redis::Value;
use tokio::{io::AsyncWriteExt, net::UnixStream, sync::Semaphore, time::timeout};

use crate::{
    connection::{HELLO, RETRY_INTERVAL, Request},
    options::Options,
};

#[derive(Default)]
struct State {
    idle: Vec<UnixStream>,
    /// When to probe the sidecar next. `None` while it answers.
    retry_at: Option<Instant>,
}

pub struct Pool {
    options: Options,
    state: Mutex<State>,
    permits: Arc<Semaphore>,
}

impl Pool {
    pub fn new(options: Options) -> Arc<Pool> {
        let permits = Arc::new(Semaphore::new(options.connections.clamp(1, Semaphore::MAX_PERMITS)));
        Arc::new(Pool { options, state: Mutex::default(), permits })
    }

    /// Returns a reply for each command, or `None` if the sidecar did not answer.
    pub async fn call(self: &Arc<Self>, request: Request) -> Option<Vec<Value>> {
        let (pool, permit) = (self.clone(), self.permits.clone().acquire_owned().await.ok()?);
        let idle = {
            let (mut state, now) = (self.state.lock(), Instant::now());
            if let Some(until) = &mut state.retry_at {
                (now >= *until).then_some(())?;
                // This request is the probe. Others fail at once until it ends.
                *until = now.checked_add(self.options.timeout).unwrap_or(now);
            }
            state.idle.pop()
        };
        // The request runs on if its caller leaves, so a silent sidecar is noticed even if all callers time out.
        let exchange = tokio::spawn(async move {
            let (called, _permit) = (pool.call_on(idle, &request).await, permit);
            let mut state = pool.state.lock();
            let Ok((stream, replies)) = called else {
                *state = State { idle: Vec::new(), retry_at: Some(Instant::now() + RETRY_INTERVAL) };
                return None;
            };
            state.idle.push(stream);
            state.retry_at = None;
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
