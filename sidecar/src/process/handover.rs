//! What a reloading sidecar passes to the process that replaces it. Only the same binary reads this, so it has no
//! version.
//!
//! The sockets never close and their folder stays locked, so a client that connects in between only waits.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::{UnixListener, UnixStream},
    },
};

use fenceline_map::{receive_file, send_file};

pub struct Handover {
    pub lock: File,
    pub listeners: [UnixListener; 2],
    /// Some of the application's explicit invalidations have not reached the bus.
    pub has_unpublished: bool,
}

impl Handover {
    /// Sends the files into a socket, whose queue keeps them open while the process is replaced. Returns the receiving
    /// end.
    pub fn pack(self) -> io::Result<OwnedFd> {
        let (mut sender, carrier) = UnixStream::pair()?;
        sender.write_all(&[self.has_unpublished.into()])?;
        for file in self.listeners.iter().map(AsFd::as_fd).chain([self.lock.as_fd()]) {
            send_file(&sender, b".", file)?;
        }
        Ok(carrier.into())
    }

    pub fn unpack(carrier: OwnedFd) -> io::Result<Handover> {
        let (mut carrier, mut owes) = (UnixStream::from(carrier), [0]);
        carrier.read_exact(&mut owes)?;
        let next = || receive_file(&carrier)?.ok_or_else(|| io::Error::other("a file is missing"));
        Ok(Handover { listeners: [next()?.into(), next()?.into()], lock: next()?.into(), has_unpublished: owes != [0] })
    }
}
