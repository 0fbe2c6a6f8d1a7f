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
    /// Those that were kept open through a reload, until `listen` asks for them.
    inherited: Vec<net::UnixListener>,
}

impl SocketDir {
    /// Whoever can enter the directory can read and plant values. So one that it has to make is private.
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

    pub fn inherit(lock: File, listeners: Vec<net::UnixListener>) -> SocketDir {
        SocketDir { sockets: Vec::new(), lock, inherited: listeners }
    }

    /// Leaves the sockets in place, and returns the lock.
    pub fn leave(mut self) -> io::Result<File> {
        self.sockets.clear();
        self.lock.try_clone()
    }

    /// Replaces a socket that nothing listens on. Any user may connect: the directory decides who gets that far.
    pub fn listen(&mut self, path: &Path) -> Result<UnixListener> {
        let is_there = |own: &net::UnixListener| own.local_addr().is_ok_and(|own| own.as_pathname() == Some(path));
        if let Some(index) = self.inherited.iter().position(is_there) {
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
            // The next start replaces one that stays.
            let _ = fs::remove_file(path);
        }
    }
}
