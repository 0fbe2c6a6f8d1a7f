//! The folder that `init` writes into. It remembers what it wrote, so that it never overwrites what someone has edited.

use std::{
    collections::BTreeMap,
    fs,
    io::Write,
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use fenceline_config::read_text;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// By quoted table: the replica identity that it had before `init` changed it.
pub type Identities = BTreeMap<String, String>;

const MEMORY: &str = ".fenceline-init.json";
const FORMAT: u32 = 1;

/// The contents of `MEMORY`, a stored format.
#[derive(Default, Serialize, Deserialize)]
struct Memory {
    format: u32,
    /// The digest of each file as `init` wrote it.
    digests: BTreeMap<String, String>,
    identities: Identities,
    /// The limit on slots that `init` has set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    slot_limit: Option<String>,
    /// By a database's hosts and name: the id that `init` gives it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    database_ids: BTreeMap<String, String>,
}

/// The `--out` folder.
pub struct Folder {
    path: PathBuf,
    memory: Memory,
}

/// A file's effective text: the user's if they edited it, and otherwise what `init` generated.
pub struct File {
    pub path: PathBuf,
    pub text: String,
    pub is_edited: bool,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Folder> {
        let mut folder = Folder { path: path.to_owned(), memory: Memory { format: FORMAT, ..Memory::default() } };
        if let Some(text) = folder.read(MEMORY)? {
            let name = path.join(MEMORY);
            folder.memory = serde_json::from_str(&text).with_context(|| {
                format!("{} is damaged; restore it, or remove it so that every file counts as edited", name.display())
            })?;
            ensure!(folder.memory.format <= FORMAT, "a later release wrote {}; use that one", name.display());
        }
        Ok(folder)
    }

    pub fn identities(&mut self) -> &mut Identities {
        &mut self.memory.identities
    }

    pub fn slot_limit(&mut self) -> &mut Option<String> {
        &mut self.memory.slot_limit
    }

    pub fn database_ids(&mut self) -> &mut BTreeMap<String, String> {
        &mut self.memory.database_ids
    }

    /// Whether this is the text that `note_written` last got for a part of a file.
    pub fn has_written(&self, part: &str, text: &str) -> bool {
        self.memory.digests.get(part) == Some(&digest(text))
    }

    pub fn note_written(&mut self, part: &str, text: &str) -> Result<()> {
        self.memory.digests.insert(part.to_owned(), digest(text));
        self.save()
    }

    /// Changes a file that the user has edited. It keeps its permissions, since it may hold a password.
    pub fn rewrite(&self, name: &str, text: &str) -> Result<()> {
        let mode = fs::metadata(self.path.join(name))?.permissions().mode();
        self.write_bytes(name, text.as_bytes(), mode).map(drop)
    }

    /// `None` if the file does not exist.
    pub fn read(&self, name: &str) -> Result<Option<String>> {
        let path = self.path.join(name);
        let text = path.exists().then(|| read_text(&path)).transpose();
        text.map_err(|fault| anyhow!("{}: {}", path.display(), fault.problem))
    }

    /// What `offer` would return, without writing anything. A file that `init` did not write counts as edited.
    pub fn preview(&self, name: &str, text: &str) -> Result<File> {
        let is_unedited =
            |found: &String| self.memory.digests.get(name) == Some(&digest(found)) || digest(found) == digest(text);
        let edited = self.read(name)?.filter(|found| !is_unedited(found));
        Ok(File {
            path: self.path.join(name),
            is_edited: edited.is_some(),
            text: edited.unwrap_or_else(|| text.to_owned()),
        })
    }

    /// Writes the text. If the user has edited that file, it is kept, and the text goes into `<name>.new`.
    pub fn offer(&mut self, name: &str, text: &str) -> Result<File> {
        let file = self.preview(name, text)?;
        let spare = format!("{name}.new");
        let target = if file.is_edited { &spare } else { name };
        if !self.preview(target, text)?.is_edited {
            self.write(target, text)?;
            self.memory.digests.insert(target.to_owned(), digest(text));
        }
        self.save()?;
        Ok(file)
    }

    /// Writes `MEMORY`.
    pub fn save(&self) -> Result<()> {
        self.write(MEMORY, &(serde_json::to_string_pretty(&self.memory)? + "\n"))
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        self.write_bytes(name, text.as_bytes(), 0o666).map(drop)
    }

    /// Replaces the file atomically, even if it was edited. Returns its absolute path.
    pub fn write_bytes(&self, name: &str, bytes: &[u8], mode: u32) -> Result<String> {
        let (path, partial) = (self.path.join(name), self.path.join(format!(".{name}.partial")));
        fs::create_dir_all(&self.path)
            .and_then(|()| fs::File::options().write(true).create(true).truncate(true).mode(mode).open(&partial))
            .and_then(|mut file| file.write_all(bytes))
            .and_then(|()| fs::rename(&partial, &path))
            .with_context(|| format!("cannot write {}; give --out a folder that you may write to", path.display()))?;
        absolute(&path)
    }
}

pub fn absolute(path: &Path) -> Result<String> {
    Ok(std::path::absolute(path)?.to_string_lossy().into_owned())
}

/// Git may change the line ends of a file that nobody has edited.
fn digest(text: &str) -> String {
    Sha256::digest(text.replace("\r\n", "\n")).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_memory_of_format_1_opens_whole() {
        let memory: Memory = serde_json::from_str(include_str!("golden/init-memory.v1.json")).unwrap();
        assert_eq!(memory.digests["setup.sql"], digest("SELECT 1;\r\n"));
        assert_eq!(memory.identities[r#""public"."branch""#], "DEFAULT");
    }
}
