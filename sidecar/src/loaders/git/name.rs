//! The keys of Git objects and pack indexes.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf};

use fenceline_schemas::MAX_KEY_BYTES;
use gix_hash::ObjectId;

use crate::loaders::{LoadFailure, LoadFailureKind};

/// `obj:<repository path>/<oid>` or `idx:<repository path>/<pack id>`.
pub struct Name {
    /// Relative, and with no `.` or `..`.
    pub repository: PathBuf,
    pub id: ObjectId,
    pub is_index: bool,
}

/// Accepts lower case only, so that purging a key cannot leave another spelling of it behind.
fn parse_id(hex: &[u8]) -> Option<ObjectId> {
    ObjectId::from_hex(hex).ok().filter(|_| !hex.iter().any(u8::is_ascii_uppercase))
}

/// Splits what follows the four-byte prefix into a repository and an id.
fn split(key: &[u8]) -> (&[u8], &[u8]) {
    let rest = &key[4..];
    rest.iter().rposition(|&byte| byte == b'/').map_or((&[], rest), |at| (&rest[..at], &rest[at + 1..]))
}

impl Name {
    pub fn parse(key: &[u8]) -> Result<Name, LoadFailure> {
        let bad = |message: &str| LoadFailure::new(LoadFailureKind::BadKey, message);
        let (repository, id) = split(key);
        let is_plain =
            |segment: &[u8]| !matches!(segment, b"" | b"." | b"..") && !segment.contains(&0) && segment.len() < 256;
        if key.len() > MAX_KEY_BYTES || !repository.split(|&byte| byte == b'/').all(is_plain) {
            return Err(bad("give the repository's path under `git.root`, with no empty, `.` or `..` segment"));
        }
        let id = parse_id(id).ok_or_else(|| bad("the key must end in a whole SHA-1 or SHA-256, in lower-case hex"))?;
        Ok(Name { repository: OsStr::from_bytes(repository).into(), id, is_index: key.starts_with(b"idx:") })
    }
}

/// Whether the value is a Git object in its canonical form, with the id that the `obj:` key ends in.
pub fn is_named_by(key: &[u8], value: &[u8]) -> bool {
    let is_object = gix_object::decode::loose_header(&value[..value.len().min(32)])
        .is_ok_and(|(_, size, header)| size == (value.len() - header) as u64);
    is_object && parse_id(split(key).1).is_some_and(|id| has_hash(value, id))
}

pub fn has_hash(value: &[u8], id: ObjectId) -> bool {
    let mut hasher = gix_hash::hasher(id.kind());
    hasher.update(value);
    hasher.try_finalize().is_ok_and(|hash| hash == id)
}
