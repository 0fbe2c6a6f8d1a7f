//! The analysis of statements, with real databases as the oracle.
//!
//! A case is one cacheable statement and one write. If the write changes the statement's result, it must have
//! invalidated one of its tags. `FENCELINE_SEED` picks other cases, and `FENCELINE_SWEEP` makes them 100,000.

mod conditions;
mod database;
mod dice;
mod oracle;
mod queries;
mod schemas;
mod writes;

use fenceline_integration_tests::Folders;

use crate::database::Database;

/// Runs with different seeds can go on at once.
fn folders(server: &str) -> Folders {
    Folders::new(&format!("sql-{server}{}", std::env::var("FENCELINE_SEED").unwrap_or_default()))
}

#[test]
fn postgres_changes_no_result_without_invalidating_one_of_its_tags() {
    let folders = folders("postgres");
    let server = folders.start_postgres(&["wal_level=logical", "jit=off"]);
    oracle::run(Database::postgres(&server));
}

#[test]
fn mariadb_changes_no_result_without_invalidating_one_of_its_tags() {
    let folders = folders("mariadb");
    let server = folders.start_mariadb();
    oracle::run(Database::mysql(&server));
}
