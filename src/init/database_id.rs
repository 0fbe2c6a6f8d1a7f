//! The id beside the heartbeat, by which an application's connection shows that it leads to this database.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow};
use fenceline_invalidator::{
    database::{Engine, Session, mysql_literal},
    profile::catalog::Table,
};

use super::{capture::Captured, folder::Folder, names::MARK};

/// The id for the database of this session. The folder remembers one for each place, so that a clone gets its own even
/// from a copy of the folder.
pub fn choose(folder: &mut Folder, session: &Session) -> Result<String> {
    let hosts: BTreeSet<_> = session.url.hosts.iter().map(|host| format!("{}:{}", host.name, host.port)).collect();
    let place = format!("{}/{}", Vec::from_iter(hosts).join(","), session.url.database);
    // The id goes into SQL, and the folder's memory is a file that anyone may have edited.
    let is_plain = |id: &&String| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    if let Some(id) = folder.database_ids().get(&place).filter(is_plain) {
        return Ok(id.clone());
    }
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|why| anyhow!("the system gives no random numbers: {why}"))?;
    let id = format!("{:032x}", u128::from_be_bytes(bytes));
    folder.database_ids().insert(place, id.clone());
    Ok(id)
}

/// The id's part of setup.sql. `user` may set the id, and on MySQL `readers` get the right to read both tables.
pub fn setup_sql(engine: Engine, heartbeat: &Table, id: &str, user: &str, readers: &BTreeSet<String>) -> String {
    let (beat, table) = (heartbeat.quoted(engine), heartbeat.id_table().quoted(engine));
    let head =
        "\n-- The application's connections read this id and the heartbeat, to show that they lead to this database.\n";
    let create = format!("CREATE TABLE IF NOT EXISTS {table} (id varchar(64) PRIMARY KEY)");
    let create = match engine {
        Engine::Postgres => {
            format!("{create};\nGRANT SELECT ON {table} TO PUBLIC;\nGRANT INSERT, UPDATE ON {table} TO {user};\n")
        }
        Engine::MySql => {
            let grant = |reader| format!("GRANT SELECT ON {beat} TO {reader};\nGRANT SELECT ON {table} TO {reader};\n");
            format!("{create} ENGINE = InnoDB COMMENT = '{MARK}';\n{}", readers.iter().map(grant).collect::<String>())
        }
    };
    format!("{head}{create}{}", set_sql(engine, heartbeat, id))
}

/// Gives the table its one row.
pub fn set_sql(engine: Engine, heartbeat: &Table, id: &str) -> String {
    let table = heartbeat.id_table().quoted(engine);
    let from = if engine == Engine::MySql { " FROM DUAL" } else { "" };
    format!(
        "UPDATE {table} SET id = '{id}' WHERE id <> '{id}';\nINSERT INTO {table} SELECT '{id}'{from} WHERE NOT EXISTS (SELECT 1 FROM {table});\n"
    )
}

/// MySQL's accounts, as a `GRANT` names them, that may read one of these tables by a grant on that table itself.
pub fn table_readers<'a>(session: &mut Session, tables: impl Iterator<Item = &'a Table>) -> Result<BTreeSet<String>> {
    let names: Vec<_> = tables.map(|table| mysql_literal(&table.full_name())).collect();
    if session.engine() == Engine::Postgres || names.is_empty() {
        return Ok(BTreeSet::new());
    }
    let select = |level: &str| {
        format!(
            "select grantee from information_schema.{level}_privileges where privilege_type = 'SELECT'
             and concat(table_schema, '.', table_name) in ({})",
            names.join(", ")
        )
    };
    let rows = session.rows(&format!("{} union {}", select("table"), select("column")))?;
    // The server does not escape the two parts, and gives a role of MariaDB an empty host.
    let account = |grantee: &str| {
        let (name, host) = grantee.strip_prefix('\'')?.strip_suffix('\'')?.rsplit_once("'@'")?;
        let [name, quoted_host] = [name, host].map(|part| Engine::MySql.quote(part));
        Some(if host.is_empty() { name } else { format!("{name}@{quoted_host}") })
    };
    Ok(rows.iter().filter_map(|row| account(row.get(0)?)).collect())
}

/// The accounts that need a grant to read the heartbeat and the id: those of single tracked tables, but the connector's.
pub fn readers(session: &mut Session, captured: &[Captured<'_>], connector: &str) -> Result<BTreeSet<String>> {
    let tracked = captured.iter().filter(|captured| captured.is_tracked).map(|captured| captured.table);
    let mut readers = table_readers(session, tracked)?;
    readers.remove(&format!("`{connector}`@`%`"));
    Ok(readers)
}

/// Takes those grants back, since MySQL keeps them when a table is dropped.
pub fn revoke(session: &mut Session, heartbeat: &Table) -> Result<()> {
    let tables = [heartbeat.id_table(), heartbeat.clone()];
    for reader in table_readers(session, tables[..1].iter())? {
        for table in &tables {
            // A grant that this user may not revoke, or that is gone, does no harm.
            let _ = session.execute(&format!("REVOKE SELECT ON {} FROM {reader}", table.quoted(Engine::MySql)));
        }
    }
    Ok(())
}
