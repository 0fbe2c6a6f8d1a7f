//! Where a repository keeps its objects. Every path here has been resolved and lies under the root.

use std::{
    fs,
    io::{self, ErrorKind},
    os::unix::fs::DirEntryExt,
    path::{Path, PathBuf},
};

/// Git itself follows alternates five deep.
const MAX_OBJECT_DIRS: usize = 64;

/// `git.root`, with its symlinks resolved.
#[derive(Clone)]
pub struct Root(pub PathBuf);

impl Root {
    /// The path with its symlinks resolved, or `None` if it does not exist. Fails if it leads out of the root.
    pub fn resolve(&self, path: &Path) -> io::Result<Option<PathBuf>> {
        match existing(path.canonicalize())? {
            Some(real) if !real.starts_with(&self.0) => Err(io::Error::other(format!(
                "{} leads out of `git.root`; choose a root that holds it too",
                path.strip_prefix(&self.0).unwrap_or(path).display()
            ))),
            real => Ok(real),
        }
    }

    /// Like `resolve`, for regular files only: a pipe would block its reader for ever.
    pub fn resolve_file(&self, path: &Path) -> io::Result<Option<PathBuf>> {
        Ok(self.resolve(path)?.filter(|real| real.is_file()))
    }

    pub fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let bytes = self.resolve_file(path)?.map(|real| existing(fs::read(real))).transpose()?;
        Ok(bytes.flatten().unwrap_or_default())
    }
}

/// Turns "no such file" into `None`.
pub fn existing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

/// A listing of one repository's object directories and pack indexes.
#[derive(PartialEq, Eq)]
pub struct Layout {
    pub git_dir: PathBuf,
    /// The repository's own directory, then its alternates.
    pub object_dirs: Vec<PathBuf>,
    /// Sorted, each with its inode.
    pub indexes: Vec<(PathBuf, u64)>,
    /// Why an alternate was left out.
    pub fault: Option<String>,
}

impl Layout {
    /// `None` if there is no such repository.
    pub fn list(root: &Root, repository: &Path) -> io::Result<Option<Layout>> {
        let path = root.0.join(repository);
        // A directory that cannot be entered is an error, not a repository with no objects.
        let with_head =
            |dir: PathBuf| existing(fs::metadata(dir.join("HEAD"))).map(|head| head.map(|_| dir)).transpose();
        let git_dir = [path.join(".git"), path].into_iter().find_map(with_head).transpose()?;
        let Some(git_dir) = git_dir else { return Ok(None) };
        let Some(objects) = root.resolve(&git_dir.join("objects"))? else { return Ok(None) };
        let mut layout = Layout { git_dir, object_dirs: vec![objects], indexes: Vec::new(), fault: None };
        for next in 0..MAX_OBJECT_DIRS {
            let Some(dir) = layout.object_dirs.get(next).cloned() else { break };
            layout.add_indexes(root, &dir)?;
            layout.add_alternates(root, &dir)?;
        }
        layout.indexes.sort_unstable();
        Ok(Some(layout))
    }

    fn add_indexes(&mut self, root: &Root, dir: &Path) -> io::Result<()> {
        let Some(packs) = root.resolve(&dir.join("pack"))? else { return Ok(()) };
        for entry in existing(fs::read_dir(packs))?.into_iter().flatten() {
            let entry = entry?;
            // A repack's `.tmp-` packs are not yet the repository's.
            if entry.file_name().to_str().is_some_and(|name| name.ends_with(".idx") && !name.starts_with('.')) {
                self.indexes.push((entry.path(), entry.ino()));
            }
        }
        Ok(())
    }

    /// A relative alternate is resolved against the directory that names it.
    fn add_alternates(&mut self, root: &Root, dir: &Path) -> io::Result<()> {
        let text = root.read(&dir.join("info/alternates"))?;
        for path in gix_odb::alternate::parse(&text).map_err(io::Error::other)? {
            match root.resolve(&dir.join(&path)) {
                Ok(Some(real)) if self.object_dirs.contains(&real) => {}
                Ok(Some(real)) => self.object_dirs.push(real),
                Ok(None) => self.fault = Some(format!("its alternate {} is missing; mount it there", path.display())),
                Err(error) => self.fault = Some(format!("its alternate {error}")),
            }
        }
        Ok(())
    }
}
