//! Reads objects and pack indexes from the repositories under a root.
//!
//! Every read lists the repository's packs afresh, so it answers for the repository as it is now. An
//! object counts as absent only if that list was the same before and after the search, since a repack
//! writes an object's new place before it removes the old one.

mod delta;
mod file;
mod layout;
mod name;
mod object;
mod packs;
mod recheck;

use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::Duration,
};

use fenceline_config as config;
use fenceline_core::Moment;
use foldhash::{HashMap, HashSet};
use layout::{Layout, Root};
pub use name::{Name, is_named_by};
pub use object::Object;
use packs::Packs;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Claim, Failure, Loaded, Reason};

const MAX_OPEN_REPOSITORIES: usize = 64;
/// An open pack keeps its disk space even when it has been deleted.
const IDLE: Duration = Duration::from_secs(10);
const MAX_SEARCHES: usize = 8;

pub struct Git {
    /// It need not exist yet: on a fresh volume the application makes it, and starts only after us.
    path: PathBuf,
    root: OnceLock<Root>,
    pub threads: Arc<Semaphore>,
    /// The most that one read may take for the bases of its deltas.
    scratch_bytes: usize,
    recheck: Duration,
    /// Repositories whose held objects should be looked up again.
    due: Mutex<HashSet<PathBuf>>,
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

    fn root(&self) -> io::Result<&Root> {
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

    /// `held` gives the value, if the cache has it already and needs only to know that the repository does.
    pub fn read(
        &self,
        name: &Name,
        max_bytes: usize,
        claim: &mut Claim<'_>,
        held: impl FnOnce() -> Option<Vec<u8>>,
        now: Moment,
    ) -> Result<Loaded, Failure> {
        let failure = |error| Failure::new(Reason::Repository, format!("{}: {error}", name.repository.display()));
        let Some(object) = self.find(name, now).map_err(failure)? else {
            return Ok(Loaded::Value { value: None, version: None, depends: Vec::new() });
        };
        if object.length() > max_bytes as u64 {
            return Ok(Loaded::Large(Arc::new(object)));
        }
        claim.take(object.length() as usize, object.copies())?;
        let bytes = held().inspect(|_| self.note_recheck(name)).map_or_else(|| object.to_vec(), Ok).map_err(failure)?;
        Ok(Loaded::Value { value: Some(claim.block(bytes)), version: None, depends: Vec::new() })
    }

    fn find(&self, name: &Name, now: Moment) -> io::Result<Option<Object>> {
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
                // What could not be read may have it.
                return packs.trouble().map_or(Ok(None), |trouble| Err(io::Error::other(trouble)));
            }
        }
        Err(io::Error::other("its packs keep changing; try again"))
    }

    fn packs(&self, repository: &Path, layout: Layout, now: Moment) -> io::Result<Arc<Packs>> {
        let known = self.open.lock().get(repository).map(|(_, packs)| packs.clone());
        let packs = match known.filter(|packs| packs.layout == layout && packs.is_whole()) {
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

    pub fn close_idle(&self, now: Moment) {
        self.open.lock().retain(|_, &mut (used, _)| now < used + IDLE);
    }
}
