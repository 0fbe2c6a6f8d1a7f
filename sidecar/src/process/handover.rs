//! What a reloading sidecar passes to the process that replaces it. Only the same binary reads this, so it has no
//! version.
//!
//! The sockets never close and their folder stays locked, so a client that connects in between only waits.

use std::{
    fs::File,
    io::{self, Read},
    os::{
        fd::{AsFd, OwnedFd},
        unix::{
            fs::FileExt,
            net::{UnixListener, UnixStream},
        },
    },
};

use fenceline_map::{receive_file, send_file};
use fenceline_schemas::{Invalidation, Record};
use rustix::fs::{MemfdFlags, memfd_create};

pub struct Handover {
    pub lock: File,
    pub listeners: [UnixListener; 2],
    /// The application's explicit invalidations that have not reached the bus.
    pub unpublished: Vec<Invalidation>,
}

impl Handover {
    /// Sends the files into a socket, whose queue keeps them open while the process is replaced. Returns the receiving
    /// end.
    pub fn pack(self) -> io::Result<OwnedFd> {
        let (sender, carrier) = UnixStream::pair()?;
        let record = File::from(memfd_create("unpublished", MemfdFlags::CLOEXEC)?);
        record.write_all_at(&Record { invalidations: self.unpublished, ..Record::default() }.encode(), 0)?;
        for file in self.listeners.iter().map(AsFd::as_fd).chain([self.lock.as_fd(), record.as_fd()]) {
            send_file(&sender, b".", file)?;
        }
        Ok(carrier.into())
    }

    pub fn unpack(carrier: OwnedFd) -> io::Result<Handover> {
        let (carrier, mut record) = (UnixStream::from(carrier), Vec::new());
        let next = || receive_file(&carrier)?.ok_or_else(|| io::Error::other("a file is missing"));
        let (listeners, lock) = ([next()?.into(), next()?.into()], next()?.into());
        File::from(next()?).read_to_end(&mut record)?;
        Ok(Handover { listeners, lock, unpublished: Record::decode(&record).map_err(io::Error::other)?.invalidations })
    }
}
