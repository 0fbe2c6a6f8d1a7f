//! Files of the repository, and the last release's binary.

use std::path::{Path, PathBuf};

/// The path of a file of the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in the workspace").join(path)
}

/// The path of the last release's binary.
pub fn release() -> String {
    std::env::var("FENCELINE_RELEASE").expect("run `make compat` or `make bench`, which build the release")
}

/// The text of a file of the repository.
pub(crate) fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap_or_else(|error| panic!("cannot read {path}: {error}"))
}
