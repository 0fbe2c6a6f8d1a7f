//! Writes `setup.sql` and `undo.sql`. Either may run twice.

use std::collections::BTreeMap;

use super::{
    capture::Captured,
    names::{MARK, Name},
};
use crate::profile::catalog::{Engine, Table};

pub fn setup(engine: Engine, Name(name): &Name, user: &str, heartbeat: &Table, captured: &[Captured<'_>]) -> String {
    let beat = heartbeat.quoted(engine);
    let head = "-- Written by `fenceline init`. The heartbeat is one row that is written every second, and shows how far the changes have come.\n";
    if engine == Engine::MySql {
        return format!(
            "{head}CREATE TABLE IF NOT EXISTS {beat} (id integer PRIMARY KEY, at datetime(6) NOT NULL) ENGINE = InnoDB COMMENT = '{MARK}';\n"
        );
    }
    let own = engine.quote(name);
    let mut sql = head.to_owned();
    sql += &once(&format!("CREATE SCHEMA {own};\n  COMMENT ON SCHEMA {own} IS '{MARK}';"), "duplicate_schema");
    sql += &format!(
        "CREATE TABLE IF NOT EXISTS {beat} (id integer PRIMARY KEY, at timestamptz NOT NULL);\n\
         GRANT USAGE ON SCHEMA {own} TO {user};\nGRANT SELECT, INSERT, UPDATE ON {beat} TO {user};\n"
    );
    for own in captured.iter().filter(|own| own.lacks_old_rows) {
        sql += &format!(
            "\n-- A rule needs old values that are not logged yet. The log grows by the old row of each update and delete.\n\
             ALTER TABLE {} REPLICA IDENTITY FULL;\n",
            own.table.quoted(engine)
        );
    }
    sql += "\n-- The tables that the connector reads. It makes its replication slot itself.\n";
    let create = format!(
        "CREATE PUBLICATION {own} WITH (publish_via_partition_root = true);\n  COMMENT ON PUBLICATION {own} IS '{MARK}';"
    );
    sql += &once(&create, "duplicate_object");
    for table in [heartbeat].into_iter().chain(captured.iter().map(|own| own.table)) {
        sql += &once(&format!("ALTER PUBLICATION {own} ADD TABLE ONLY {};", table.quoted(engine)), "duplicate_object");
    }
    sql
}

/// `identities` are those of quoted tables, from before `setup`.
pub fn undo(engine: Engine, Name(name): &Name, heartbeat: &Table, identities: &BTreeMap<String, String>) -> String {
    let head =
        "-- Written by `fenceline init`. Delete the connector first. `fenceline init ... --undo --apply` does both.\n";
    let table = format!("DROP TABLE IF EXISTS {};\n", heartbeat.quoted(engine));
    if engine == Engine::MySql {
        return format!("{head}{table}");
    }
    let restored =
        identities.iter().map(|(table, was)| format!("ALTER TABLE IF EXISTS {table} REPLICA IDENTITY {was};\n"));
    format!(
        "{head}SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = '{name}' AND database = current_database();\n\
         DROP PUBLICATION IF EXISTS \"{name}\";\n{table}DROP SCHEMA IF EXISTS \"{name}\";\n{}",
        restored.collect::<String>()
    )
}

/// Passes over the error of a second run. The block is quoted by a tag that no name in it holds.
fn once(statements: &str, error: &str) -> String {
    let mut tag = "$init$".to_owned();
    while statements.contains(&tag) {
        tag.insert(1, '_');
    }
    format!("DO {tag} BEGIN\n  {statements}\nEXCEPTION WHEN {error} THEN NULL; END {tag};\n")
}
