//! A plain RESP client that returns replies and pushes unchanged.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::net::UnixStream,
    path::Path,
};

use fenceline_schemas::Position;

use crate::wait::{WAIT_LIMIT, eventually};

/// A RESP2 or RESP3 value.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Nil,
    Array(Vec<Reply>),
    /// Keys and values in turn.
    Map(Vec<Reply>),
    Push(Vec<Reply>),
}

impl Reply {
    /// A short form for assertions.
    pub fn text(&self) -> String {
        let joined = |items: &[Reply]| items.iter().map(Reply::text).collect::<Vec<_>>().join(" ");
        match self {
            Reply::Simple(text) => text.clone(),
            Reply::Error(text) => format!("-{text}"),
            Reply::Integer(number) => number.to_string(),
            Reply::Bulk(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            Reply::Nil => "nil".to_owned(),
            Reply::Array(items) | Reply::Map(items) => format!("[{}]", joined(items)),
            Reply::Push(items) => format!(">{}", joined(items)),
        }
    }

    /// The text of a named field of a map, or of an array of names and values.
    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        let (Reply::Array(items) | Reply::Map(items)) = self else { panic!("{} has no fields", self.text()) };
        items
            .chunks(2)
            .find(|pair| pair[0].text() == name)
            .unwrap_or_else(|| panic!("{name} is not in {}", self.text()))[1]
            .text()
    }
}

/// A connection to Redis or to a sidecar, on a unix socket.
pub struct Redis(pub BufReader<UnixStream>);

impl Redis {
    pub fn connect(socket: &Path) -> io::Result<Redis> {
        let stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(WAIT_LIMIT))?;
        stream.set_write_timeout(Some(WAIT_LIMIT))?;
        Ok(Redis(BufReader::new(stream)))
    }

    pub fn encode(words: &[impl AsRef<[u8]>], out: &mut Vec<u8>) {
        write!(out, "*{}\r\n", words.len()).expect("a vector takes any length");
        for word in words.iter().map(AsRef::as_ref) {
            write!(out, "${}\r\n", word.len()).expect("a vector takes any length");
            out.extend_from_slice(word);
            out.extend_from_slice(b"\r\n");
        }
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    #[track_caller]
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Reply {
        let mut request = Vec::new();
        Redis::encode(words, &mut request);
        self.write(&request).and_then(|()| self.receive()).expect("the server answers")
    }

    /// Splits the command at spaces, sends it, and returns the reply's short form.
    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.call(&command.split(' ').collect::<Vec<_>>()).text()
    }

    /// Waits until the sidecar has applied the bus up to this position.
    #[track_caller]
    pub fn until_applied(&mut self, position: &str) {
        eventually("the pod has come that far", || {
            let info = self.ask("INFO freshness");
            let applied = info.lines().find_map(|line| line.strip_prefix("position:")?.parse::<Position>().ok());
            applied.filter(|applied| applied.has_reached(position.parse().expect("it is a position"))).ok_or(info)
        });
    }

    /// Sends the commands a hundred at a time, and passes each reply to `on_reply`.
    pub fn pipeline<W: AsRef<[u8]>, const N: usize>(
        &mut self,
        commands: impl Iterator<Item = [W; N]>,
        mut on_reply: impl FnMut(Reply),
    ) {
        let mut commands = commands.peekable();
        while commands.peek().is_some() {
            let mut requests = Vec::new();
            let count = commands.by_ref().take(100).map(|words| Redis::encode(&words, &mut requests)).count();
            self.write(&requests).expect("the server reads");
            (0..count).for_each(|_| on_reply(self.receive().expect("the server answers")));
        }
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let (kind, text) = line.trim_end().split_at_checked(1).ok_or(io::ErrorKind::UnexpectedEof)?;
        let number = text.parse::<i64>().unwrap_or(0);
        let mut items = |count| (0..count).map(|_| self.receive()).collect::<io::Result<_>>();
        Ok(match kind {
            "+" => Reply::Simple(text.to_owned()),
            "-" => Reply::Error(text.to_owned()),
            ":" => Reply::Integer(number),
            "_" => Reply::Nil,
            "$" | "*" if number < 0 => Reply::Nil,
            "*" => Reply::Array(items(number)?),
            "%" => Reply::Map(items(2 * number)?),
            ">" => Reply::Push(items(number)?),
            "$" => {
                let mut bytes = vec![0; number as usize + 2];
                self.0.read_exact(&mut bytes)?;
                bytes.truncate(number as usize);
                Reply::Bulk(bytes)
            }
            _ => return Err(io::Error::other(format!("not RESP: {line:?}"))),
        })
    }
}
