//! Runs `ureq` over one unix socket that is already connected.
//!
//! It never reconnects: `fenceline reload` learns that the old sidecar has stopped from a request that fails.

use std::{
    io::{self, ErrorKind, Read, Write},
    os::unix::net::UnixStream,
    sync::Arc,
};

use ureq::{
    Agent, Error,
    config::Config,
    http::Uri,
    unversioned::{
        resolver::{ResolvedSocketAddrs, Resolver},
        transport::{Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport},
    },
};

const BUFFER_BYTES: usize = 64 << 10;

/// The agent has no timeouts of its own. Those set on `stream` apply to each read and write.
pub fn agent(stream: Arc<UnixStream>) -> Agent {
    let config = Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
    Agent::with_parts(config.build(), SocketConnector(stream), NoResolver)
}

#[derive(Debug)]
struct NoResolver;

impl Resolver for NoResolver {
    fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        Ok(self.empty())
    }
}

#[derive(Debug)]
struct SocketConnector(Arc<UnixStream>);

impl Connector for SocketConnector {
    type Out = SocketTransport;

    fn connect(&self, _: &ConnectionDetails, _: Option<()>) -> Result<Option<SocketTransport>, Error> {
        let buffers = LazyBuffers::new(BUFFER_BYTES, BUFFER_BYTES);
        Ok(Some(SocketTransport { stream: self.0.clone(), buffers, write_error: None }))
    }
}

#[derive(Debug)]
struct SocketTransport {
    stream: Arc<UnixStream>,
    buffers: LazyBuffers,
    /// A sidecar that refuses a connection or a request may answer and close before the request is written. So a
    /// failed write is reported only if there is no response to read.
    write_error: Option<io::Error>,
}

impl Transport for SocketTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, _: NextTimeout) -> Result<(), Error> {
        if self.write_error.is_none() {
            self.write_error = (&*self.stream).write_all(&self.buffers.output()[..amount]).err();
        }
        Ok(())
    }

    fn await_input(&mut self, _: NextTimeout) -> Result<bool, Error> {
        let error = loop {
            match (&*self.stream).read(self.buffers.input_append_buf()) {
                Ok(0) => break io::Error::other("it closed the connection"),
                Ok(length) => {
                    self.buffers.input_appended(length);
                    return Ok(true);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => break error,
            }
        };
        Err(self.write_error.take().unwrap_or(error).into())
    }

    fn is_open(&mut self) -> bool {
        self.write_error.is_none()
    }
}
