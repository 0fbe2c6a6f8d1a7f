//! Encoded requests, and a blocking connection to the sidecar.

use std::{
    io::{self, ErrorKind, Write},
    os::unix::net::UnixStream,
    time::Duration,
};

use redis::{Parser, Value};

use crate::options::Options;

/// While the sidecar is unreachable, it is probed at most this often.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(100);
pub const HELLO: &[&[u8]] = &[b"HELLO", b"3"];

/// Commands that are sent together.
#[derive(Default)]
pub struct Request {
    pub bytes: Vec<u8>,
    pub commands: usize,
}

impl Request {
    pub fn of(words: &[&[u8]]) -> Request {
        let mut request = Request::default();
        request.add(words);
        request
    }

    pub fn add(&mut self, words: &[&[u8]]) {
        redis::Cmd::new().arg(words).write_packed_command(&mut self.bytes);
        self.commands += 1;
    }
}

pub struct Connection {
    pub stream: UnixStream,
    parser: Parser,
}

impl Connection {
    /// Connects, and switches the connection to RESP3.
    pub fn open(options: &Options) -> io::Result<Connection> {
        let stream = UnixStream::connect(&options.socket)?;
        stream.set_read_timeout(Some(options.timeout))?;
        stream.set_write_timeout(Some(options.timeout))?;
        let mut connection = Connection { stream, parser: Parser::new() };
        if let Some(Value::ServerError(error)) = connection.call(&Request::of(HELLO))?.pop() {
            return Err(io::Error::other(error));
        }
        Ok(connection)
    }

    pub fn call(&mut self, request: &Request) -> io::Result<Vec<Value>> {
        self.send(request)?;
        (0..request.commands).map(|_| self.receive()).collect()
    }

    pub fn send(&mut self, request: &Request) -> io::Result<()> {
        self.stream.write_all(&request.bytes)
    }

    /// A timeout is reported as `WouldBlock`.
    fn receive(&mut self) -> io::Result<Value> {
        let kind = |error: redis::RedisError| if error.is_timeout() { ErrorKind::WouldBlock } else { ErrorKind::Other };
        Ok(self.parser.parse_value(&self.stream).map_err(kind)?)
    }
}
