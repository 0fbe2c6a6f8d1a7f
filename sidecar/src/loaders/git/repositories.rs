//! Finds objects in the repositories under the root, and keeps the packs of recently used ones open.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::Duration,
};

use fenceline_config as config;
use fenceline_core::Moment;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{
    Name, Object,
    layout::{Layout, Root},
    packs::Packs,
};

const MAX_OPEN_REPOSITORIES: usize = 64;
/// An open pack keeps its disk space even when it has been deleted.
const IDLE: Duration = Duration::from_secs(10);
const MAX_SEARCHES: usize = 8;

/// The repositories under `git.root`.
pub struct Git {
    /// The configured root. It need not exist yet: on a fresh volume the application creates it, and starts after the
    /// sidecar.
    path: PathBuf,
    root: OnceLock<Root>,
    pub threads: Arc<Semaphore>,
    /// The most that one read may take for the bases of its deltas.
    scratch_bytes: usize,
    pub(super) recheck: Duration,
    /// Repositories whose held objects should be looked up again.
    pub(super) due: Mutex<HashSet<PathBuf>>,
    /// By repository, with their last use.
    open: Mutex<HashMap<PathBuf, (Moment, Arc<Packs>)>>,
}

impl Git {
    pub fn new(settings: &config::Git, scratch_bytes: usize) -> Git {
        Git {
            path: settings.root.clone(),
            root: OnceLock::new(),
            threads: Arc::new(Semaphore::new(settings.threads as usize)),
            scratch_bytes: scratch_bytes / settings.threads as usize,
            recheck: settings.recheck,
            due: Mutex::default(),
            open: Mutex::default(),
        }
    }

    /// Why the root cannot be used now, if it cannot.
    pub fn root_fault(&self) -> Option<io::Error> {
        self.root().err()
    }

    pub(super) fn root(&self) -> io::Result<&Root> {
        if let Some(root) = self.root.get() {
            return Ok(root);
        }
        let real = self.path.join(".").canonicalize().map_err(|error| {
            io::Error::other(format!(
                "cannot use {} as `git.root`: {error}; mount the repositories there, in a pod with the annotation fenceline.io/git-volume",
                self.path.display()
            ))
        })?;
        Ok(self.root.get_or_init(|| Root(real)))
    }

    /// `None` only if the object is certainly absent.
    pub fn find(&self, name: &Name, now: Moment) -> io::Result<Option<Object>> {
        let mut listed = Layout::list(self.root()?, &name.repository)?;
        for _ in 0..MAX_SEARCHES {
            let Some(layout) = listed else { return Ok(None) };
            let packs = self.packs(&name.repository, layout, now)?;
            let found = packs.find(name)?;
            if found.is_some() {
                return Ok(found);
            }
            listed = Layout::list(self.root()?, &name.repository)?;
            if listed.as_ref() == Some(&packs.layout) {
                // A pack or an alternate that could not be read may have the object.
                return packs.fault().map_or(Ok(None), |fault| Err(io::Error::other(fault)));
            }
        }
        Err(io::Error::other("its packs keep changing; try again"))
    }

    pub(super) fn packs(&self, repository: &Path, layout: Layout, now: Moment) -> io::Result<Arc<Packs>> {
        let known = self.open.lock().get(repository).map(|(_, packs)| packs.clone());
        let packs = match known.filter(|packs| packs.layout == layout && packs.is_complete()) {
            Some(packs) => packs,
            None => Arc::new(Packs::open(self.root()?.clone(), layout, self.scratch_bytes)?),
        };
        let mut open = self.open.lock();
        open.insert(repository.to_owned(), (now, packs.clone()));
        if open.len() > MAX_OPEN_REPOSITORIES {
            let oldest = open.values().map(|&(used, _)| used).min();
            open.retain(|_, &mut (used, _)| Some(used) != oldest);
        }
        Ok(packs)
    }

    /// Queues the repository for `run_rechecks`.
    pub fn note_recheck(&self, name: &Name) {
        let mut due = self.due.lock();
        if due.len() < MAX_OPEN_REPOSITORIES {
            due.insert(name.repository.clone());
        }
    }

    pub fn close_idle(&self, now: Moment) {
        self.open.lock().retain(|_, &mut (used, _)| now < used + IDLE);
    }
}
