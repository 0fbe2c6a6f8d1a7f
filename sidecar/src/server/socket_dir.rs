//! The directory of the sidecar's sockets: locking it, and listening in it.

use std::{
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    io::{self, ErrorKind},
    os::unix::{
        fs::{DirBuilderExt, FileTypeExt, PermissionsExt},
        net::{self, UnixStream},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use tokio::net::UnixListener;

const CURE: &str = "stop it, or give this sidecar another `sidecar.socket_dir`";

/// The socket directory, locked for this process. Its sockets are removed when it is dropped.
pub struct SocketDir {
    sockets: Vec<PathBuf>,
    /// Two sidecars that start together could otherwise each take the other's socket for a left-over.
    lock: File,
    /// Listeners that were kept open through a reload, until `listen` asks for them.
    inherited: Vec<net::UnixListener>,
}

impl SocketDir {
    /// Locks the directory. A missing one is created private, since whoever can enter it can read and plant values.
    pub fn lock(dir: &Path) -> Result<SocketDir> {
        let lock = DirBuilder::new().recursive(true).mode(0o700).create(dir).and_then(|()| File::open(dir));
        let lock = lock.with_context(|| {
            format!("cannot create {}; set `sidecar.socket_dir` to a writable directory", dir.display())
        })?;
        match lock.try_lock() {
            Ok(()) => Ok(SocketDir::inherit(lock, Vec::new())),
            Err(TryLockError::WouldBlock) => bail!("another sidecar is serving in {}; {CURE}", dir.display()),
            Err(TryLockError::Error(error)) => Err(error).with_context(|| format!("cannot lock {}", dir.display())),
        }
    }

    /// Takes over the lock and the listeners of the process before a reload.
    pub fn inherit(lock: File, listeners: Vec<net::UnixListener>) -> SocketDir {
        SocketDir { sockets: Vec::new(), lock, inherited: listeners }
    }

    /// Leaves the sockets in place, and returns the lock.
    pub fn into_lock(mut self) -> io::Result<File> {
        self.sockets.clear();
        self.lock.try_clone()
    }

    /// Listens at `path`, replacing a dead socket. Any user may connect: the directory decides who gets that far.
    pub fn listen(&mut self, path: &Path) -> Result<UnixListener> {
        let is_at_path = |listener: &net::UnixListener| {
            listener.local_addr().is_ok_and(|address| address.as_pathname() == Some(path))
        };
        if let Some(index) = self.inherited.iter().position(is_at_path) {
            self.sockets.push(path.to_owned());
            return Ok(UnixListener::from_std(self.inherited.swap_remove(index))?);
        }
        let shown = path.display();
        if let Ok(found) = fs::symlink_metadata(path) {
            if !found.file_type().is_socket() {
                bail!("{shown} exists and is not a socket; move it away, or change `sidecar.socket_dir`");
            }
            match UnixStream::connect(path) {
                Ok(_) => bail!("another process is serving on {shown}; {CURE}"),
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
                Err(error) => Err(error),
            }
            .with_context(|| format!("cannot replace {shown}; remove it"))?;
        }
        let listener = UnixListener::bind(path).with_context(|| {
            format!("cannot listen on {shown}; `sidecar.socket_dir` must be writable and under 98 bytes long")
        })?;
        self.sockets.push(path.to_owned());
        fs::set_permissions(path, Permissions::from_mode(0o666))
            .with_context(|| format!("cannot open {shown} to other users"))?;
        Ok(listener)
    }
}

impl Drop for SocketDir {
    fn drop(&mut self) {
        for path in &self.sockets {
            // If this fails, the next start replaces the socket.
            let _ = fs::remove_file(path);
        }
    }
}
