//! A repository's open packs, and the search for an object in them and among its loose objects.

use std::{fs::File, io, path::Path, sync::Arc};

use gix_hash::Kind;
use gix_pack::Bundle;

use super::{
    Name, Object,
    layout::{Layout, Root, existing},
};

pub struct Packs {
    root: Root,
    pub layout: Layout,
    hash: Kind,
    bundles: Vec<Arc<Bundle>>,
    /// Why a pack was left out.
    fault: Option<String>,
}

impl Packs {
    pub fn open(root: Root, layout: Layout, scratch_bytes: usize) -> io::Result<Packs> {
        let config = String::from_utf8_lossy(&root.read(&layout.git_dir.join("config"))?).to_lowercase();
        let is_sha256 =
            config.lines().any(|line| line.replace([' ', '\t', '"'], "").starts_with("objectformat=sha256"));
        let hash = if is_sha256 { Kind::Sha256 } else { Kind::Sha1 };
        let (mut bundles, mut fault) = (Vec::new(), None);
        for (index, _) in &layout.indexes {
            match open_bundle(&root, index, hash, scratch_bytes) {
                Ok(bundle) => bundles.extend(bundle.map(Arc::new)),
                Err(error) => fault = Some(format!("a pack cannot be read: {error}")),
            }
        }
        Ok(Packs { root, layout, hash, bundles, fault })
    }

    /// Every pack that was listed is open.
    pub fn is_complete(&self) -> bool {
        self.bundles.len() == self.layout.indexes.len()
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.clone().or_else(|| self.layout.fault.clone())
    }

    /// Quicker than `find` for a packed object.
    pub fn has(&self, name: &Name) -> bool {
        let is_packed =
            || name.id.kind() == self.hash && self.bundles.iter().any(|bundle| bundle.index.lookup(name.id).is_some());
        (!name.is_index && is_packed()) || matches!(self.find(name), Ok(Some(_)))
    }

    pub fn find(&self, &Name { id, is_index, .. }: &Name) -> io::Result<Option<Object>> {
        if is_index {
            // Most packs are named `pack-<id>`, but `git maintenance` and `git pack-objects` use other prefixes.
            let end = format!("-{id}.idx");
            let mut paths = self.layout.indexes.iter().map(|(path, _)| path);
            let path = paths.find(|path| path.to_string_lossy().ends_with(&end));
            return path.map(|path| self.open_file(path)).transpose()?.flatten().map(Object::index).transpose();
        } else if id.kind() != self.hash {
            return Ok(None);
        }
        if let Some((bundle, position)) =
            self.bundles.iter().find_map(|bundle| Some((bundle, bundle.index.lookup(id)?)))
        {
            return Object::packed(id, bundle.clone(), bundle.index.pack_offset_at_index(position)).map(Some);
        }
        let hex = id.to_string();
        let loose = self.open_first(&format!("{}/{}", &hex[..2], &hex[2..]))?;
        loose.map(|file| Object::loose(id, file)).transpose()
    }

    fn open_first(&self, name: &str) -> io::Result<Option<File>> {
        self.layout.object_dirs.iter().find_map(|dir| self.open_file(&dir.join(name)).transpose()).transpose()
    }

    fn open_file(&self, path: &Path) -> io::Result<Option<File>> {
        self.root.resolve_file(path)?.map_or(Ok(None), |path| existing(File::open(path)))
    }
}

/// `None` if the index or the pack is gone, as happens during a repack.
fn open_bundle(root: &Root, index: &Path, hash: Kind, scratch_bytes: usize) -> io::Result<Option<Bundle>> {
    let (Some(index), Some(pack)) = (root.resolve_file(index)?, root.resolve_file(&index.with_extension("pack"))?)
    else {
        return Ok(None);
    };
    match (gix_pack::index::File::at(&index, hash), gix_pack::data::File::at(&pack, hash)) {
        (Ok(index), Ok(pack)) => Ok(Some(Bundle { index, pack: pack.with_alloc_limit_bytes(Some(scratch_bytes)) })),
        _ if !index.exists() || !pack.exists() => Ok(None),
        (Err(error), _) | (_, Err(error)) => Err(io::Error::other(error)),
    }
}
