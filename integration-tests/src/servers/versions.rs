//! Which build of each server runs: Debian's, or one of conda-forge's that `FENCELINE_TEST_SERVERS` names.

use std::path::PathBuf;

use crate::checkout::repository;

/// The folder of the chosen build's programs. `kind` is `postgresql`, `mysql` or `valkey`.
pub(crate) fn chosen_build(kind: &str) -> Option<PathBuf> {
    let all = std::env::var("FENCELINE_TEST_SERVERS").unwrap_or_default();
    let folders = all.split_whitespace().map(|name| (name, repository(".stack/servers").join(name).join("bin")));
    let mut folders =
        folders.inspect(|(name, bin)| assert!(bin.exists(), "{name} is not installed; `make databases` does that"));
    folders.find(|(name, _)| name.starts_with(kind)).map(|(_, bin)| bin)
}

/// The folder of Debian's PostgreSQL programs, which are not on the PATH.
pub(crate) fn debians_postgres() -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists()).max();
    newest.expect("PostgreSQL is installed; `make test` does that")
}

pub(crate) fn postgres_programs() -> PathBuf {
    chosen_build("postgresql").unwrap_or_else(debians_postgres)
}
