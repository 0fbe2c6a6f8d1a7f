//! Files of the repository, the extensions, and the last release's binary.

use std::path::{Path, PathBuf};

/// The path of a file of the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in the workspace").join(path)
}

/// The path of the last release's binary.
pub fn release() -> String {
    std::env::var("FENCELINE_RELEASE").expect("run `make compat` or `make bench`, which build the release")
}

/// A folder with the extension that reads shared memory: `python` for PYTHONPATH, or `ruby` for RUBYLIB. It is optimised
/// if this program is.
pub fn extension(language: &str) -> String {
    let profile = if cfg!(debug_assertions) { "debug" } else { "release" };
    let folder = repository(".stack/extensions").join(profile).join(language);
    assert!(
        folder.is_dir(),
        "run `integration-tests/stack/extensions.sh {profile}`, as `make test` and `make bench` do"
    );
    folder.display().to_string()
}

/// The text of a file of the repository.
pub(crate) fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap_or_else(|error| panic!("cannot read {path}: {error}"))
}
