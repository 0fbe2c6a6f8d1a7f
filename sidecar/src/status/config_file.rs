//! Notices when the configuration file differs from the one read at the start. Kubernetes replaces the file when its
//! ConfigMap changes, and restarts nothing.

use std::{
    fs,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

pub struct ConfigFile {
    path: PathBuf,
    bytes: Vec<u8>,
    has_changed: AtomicBool,
}

impl ConfigFile {
    /// `None` for a pipe, which can be read only once.
    pub fn read(path: PathBuf) -> Option<ConfigFile> {
        let bytes = path.is_file().then(|| fs::read(&path).ok())??;
        Some(ConfigFile { path, bytes, has_changed: AtomicBool::new(false) })
    }

    /// Reads the disk, so it must not run on the thread that serves clients.
    pub fn check_for_change(&self) {
        self.has_changed.store(fs::read(&self.path).is_ok_and(|now| now != self.bytes), Relaxed);
    }

    pub fn has_changed(&self) -> bool {
        self.has_changed.load(Relaxed)
    }
}
