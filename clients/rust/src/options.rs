//! The client's options and their defaults.

use std::{path::PathBuf, time::Duration};

/// Start from `Options::default()`, and set what differs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// `resp.sock` in `FENCELINE_SIDECAR_SOCKET_DIR`, or in `/run/fenceline`.
    pub socket: PathBuf,
    /// The most connections for each of reads, reads inside loaders, and fills: 16. Shared memory takes one more.
    pub connections: usize,
    /// How long the sidecar may be silent: 5 s. Keep it above twice any `origin_timeout`.
    pub timeout: Duration,
    /// Loads a second while there is no sidecar: 100.
    pub fall_through_per_s: u32,
    /// Zero turns shared memory off, so that every read uses the socket. Any other number leaves it on.
    pub hot_entries: usize,
}

impl Default for Options {
    fn default() -> Options {
        let dir = std::env::var_os("FENCELINE_SIDECAR_SOCKET_DIR").unwrap_or_else(|| "/run/fenceline".into());
        Options::at(PathBuf::from(dir).join("resp.sock"))
    }
}

impl Options {
    /// The defaults, with another socket.
    pub fn at(socket: impl Into<PathBuf>) -> Options {
        Options {
            socket: socket.into(),
            connections: 16,
            timeout: Duration::from_secs(5),
            fall_through_per_s: 100,
            hot_entries: 10_000,
        }
    }
}
