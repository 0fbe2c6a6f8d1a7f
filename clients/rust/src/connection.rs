use std::{
    io::{self, ErrorKind, Write},
    os::unix::net::UnixStream,
};

use redis::{Parser, Value};

use crate::Options;

pub struct Connection {
    pub stream: UnixStream,
    parser: Parser,
}

pub fn send(mut stream: &UnixStream, words: &[&[u8]]) -> io::Result<()> {
    stream.write_all(&redis::Cmd::new().arg(words).get_packed_command())
}

impl Connection {
    /// It speaks RESP3, and has had `greeting` answered too.
    pub fn open(options: &Options, greeting: Option<&[&[u8]]>) -> io::Result<Connection> {
        let stream = UnixStream::connect(&options.socket)?;
        stream.set_read_timeout(Some(options.timeout))?;
        stream.set_write_timeout(Some(options.timeout))?;
        let mut connection = Connection { stream, parser: Parser::new() };
        for words in [&[&b"HELLO"[..], b"3"][..]].into_iter().chain(greeting) {
            if let Value::ServerError(error) = connection.call(words)? {
                return Err(io::Error::other(error));
            }
        }
        Ok(connection)
    }

    pub fn call(&mut self, words: &[&[u8]]) -> io::Result<Value> {
        send(&self.stream, words).and_then(|()| self.receive())
    }

    pub fn receive(&mut self) -> io::Result<Value> {
        let kind = |error: redis::RedisError| if error.is_timeout() { ErrorKind::WouldBlock } else { ErrorKind::Other };
        Ok(self.parser.parse_value(&self.stream).map_err(kind)?)
    }
}
