//! The connection that holds a map, and its two commands.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::Shutdown,
    path::Path,
    sync::Arc,
    time::Duration,
};

use rustix::net::{RecvFlags, SocketAddrUnix, connect, recv};

use super::{
    process::{Socket, without_forks},
    stripes::Report,
};
use crate::{handover::receive_file, layout::VERSION, reader::Reader, region::Region};

const MAX_REPLY_BYTES: usize = 64;

pub struct Connection {
    socket: Socket,
    timeout: Duration,
}

impl Connection {
    pub fn open(path: &Path, timeout: Duration) -> io::Result<Connection> {
        let socket = Socket::unconnected()?;
        socket.stream().set_read_timeout(Some(timeout))?;
        socket.stream().set_write_timeout(Some(timeout))?;
        connect(socket.stream(), &SocketAddrUnix::new(path)?)?;
        Ok(Connection { socket, timeout })
    }

    fn send(&self, words: &[&[u8]]) -> io::Result<()> {
        let mut request = format!("*{}\r\n", words.len()).into_bytes();
        for word in words {
            request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        self.socket.stream().write_all(&request)
    }

    /// `None` if the sidecar gives no map, or one that cannot be read.
    pub fn fetch_map(&self) -> io::Result<Option<Reader<Arc<Region>>>> {
        self.send(&[b"FL.MAP", VERSION.to_string().as_bytes()])?;
        // Wait for the reply here, where that holds up no fork.
        recv(self.socket.stream(), &mut [0], RecvFlags::PEEK)?;
        without_forks(|| {
            let file = receive_file(self.socket.stream())?;
            let region = file.and_then(|file| Region::open(file).and_then(Region::keep_from_children).ok());
            Ok(region.and_then(|region| Reader::open(Arc::new(region))))
        })
    }

    pub fn send_report(&self, report: &Report) -> io::Result<()> {
        self.send(&report.command())
    }

    /// The reply to a report: the sidecar's clock, or `None` if the map has been replaced.
    pub fn receive_clock(&self) -> io::Result<Option<u64>> {
        let mut line = String::new();
        BufReader::with_capacity(MAX_REPLY_BYTES, self.socket.stream().take(MAX_REPLY_BYTES as u64))
            .read_line(&mut line)?;
        let line = line.strip_suffix("\r\n").ok_or(ErrorKind::UnexpectedEof)?;
        Ok(line.strip_prefix(':').and_then(|digits| digits.parse().ok()))
    }

    /// Sleeps, but fails as soon as the connection ends. The sidecar sends nothing unasked.
    pub fn pause(&self, time: Duration) -> io::Result<()> {
        let mut stream = self.socket.stream();
        stream.set_read_timeout(Some(time))?;
        match stream.read(&mut [0]).map_err(|error| error.kind()) {
            Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => stream.set_read_timeout(Some(self.timeout)),
            _ => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    /// Fails every wait for the sidecar. A last report can still be sent.
    pub fn interrupt(&self) {
        let _ = self.socket.stream().shutdown(Shutdown::Read);
    }
}
