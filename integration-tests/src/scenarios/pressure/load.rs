//! The clients' side of a scenario.

use std::{path::PathBuf, thread};

use fenceline_sidecar::client::Client;

use crate::clients::resp::Redis;

pub(super) const BLOBS: usize = 64;
/// The size of the values under `v:`, which fill the cache.
pub(super) const VALUE_BYTES: usize = 60_000;

/// What a scenario's clients need to know about the sidecar.
pub struct Load {
    pub(super) socket: PathBuf,
    pub(super) redis_socket: PathBuf,
    pub(super) memory_mib: usize,
    /// The keys of the Git blobs.
    pub(super) blobs: Vec<String>,
}

impl Load {
    pub(super) fn connect(&self) -> Redis {
        Redis::connect(&self.socket).expect("the sidecar listens")
    }

    pub(super) fn http(&self) -> Client {
        Client::connect(&self.socket.with_file_name("http.sock")).expect("the sidecar listens")
    }

    /// A connection to the shared tier itself.
    pub(super) fn redis(&self) -> Redis {
        Redis::connect(&self.redis_socket).expect("Redis listens")
    }

    pub(super) fn flush_cached(&self) {
        let reply = self.connect().ask("FLUSHDB");
        assert!(reply.starts_with("-ERR the cached keys are gone"), "{reply}");
    }

    /// Scales a size that is given for 256 MiB to this sidecar's `memory`.
    pub(super) fn scaled(&self, size: usize) -> usize {
        size * self.memory_mib / 256
    }

    pub(super) fn in_parallel(&self, clients: usize, work: impl Fn(usize, &mut Redis) + Sync) {
        let connections: Vec<_> = (0..clients).map(|_| self.connect()).collect();
        thread::scope(|scope| {
            for (client, mut redis) in connections.into_iter().enumerate() {
                let work = &work;
                scope.spawn(move || work(client, &mut redis));
            }
        });
    }
}
