//! Finds what in the database would stop the set-up half way, or harm the application.

use anyhow::Result;
use fenceline_invalidator::{
    database::{Engine, Session},
    profile::{
        Catalog,
        catalog::Table,
        judge::{self, Findings, Status},
    },
};

use super::{capture::Captured, names::Name, survey::regclass};

/// Returns each obstacle as a cause and its cure. `to_set_up` is `None` if `setup.sql` need not run.
pub fn find(
    session: &mut Session,
    catalog: &Catalog,
    name: &Name,
    heartbeat: &Table,
    to_set_up: Option<&[Captured<'_>]>,
) -> Result<Vec<String>> {
    let mut found = Vec::new();
    let mut require = |holds: bool, text: String| found.extend((!holds).then_some(text));
    match catalog.engine {
        Engine::Postgres => postgres(&mut require, session, catalog, name, to_set_up)?,
        Engine::MySql => mysql(&mut require, session, catalog, heartbeat, to_set_up.is_some())?,
    }
    Ok(found)
}

fn postgres(
    require: &mut impl FnMut(bool, String),
    session: &mut Session,
    catalog: &Catalog,
    Name(name): &Name,
    to_publish: Option<&[Captured<'_>]>,
) -> Result<()> {
    let sql = format!(
        "select current_setting('server_version_num')::int >= 130000, not pg_is_in_recovery(),
             rolsuper or rolreplication or exists (select from pg_roles r where r.rolname = 'rds_replication' and pg_has_role(r.oid, 'usage')),
             (select count(*) from pg_replication_slots where slot_name <> '{name}') < current_setting('max_replication_slots')::int,
             has_database_privilege(current_database(), 'create'), quote_ident(current_database())
         from pg_roles where rolname = current_user"
    );
    let (row, user, level) =
        (session.rows(&sql)?.remove(0), session.user(), catalog.setting("wal_level").unwrap_or_default());
    require(row.flag(0), "this needs PostgreSQL 13 or later; upgrade it, or set up a connector by hand".to_owned());
    require(row.flag(1), "the server is a standby; let --database name the primary".to_owned());
    // From PostgreSQL 19 on, the connector's slot raises the level.
    require(
        level == "logical" || (level == "replica" && catalog.version >= 19),
        format!(
            "wal_level is {level}, so the log holds no rows; ALTER SYSTEM SET wal_level = logical; then restart PostgreSQL"
        ),
    );
    require(row.flag(2), format!("{user} may not read the log; ALTER ROLE {user} REPLICATION;"));
    require(
        row.flag(3),
        "every replication slot is taken; raise max_replication_slots, then restart PostgreSQL".to_owned(),
    );
    let Some(captured) = to_publish else { return Ok(()) };
    let or_else = "or have a superuser run setup.sql, and then run this again";
    require(
        row.flag(4),
        format!("{user} may not create a publication; GRANT CREATE ON DATABASE {} TO {user}; {or_else}", row.text(5)),
    );
    for Captured { table, .. } in captured {
        let full_name = table.full_name();
        let sql = format!(
            "select pg_has_role(relowner, 'usage'), relowner::regrole from pg_class where oid = {}",
            regclass(table)
        );
        for owner in session.rows(&sql)? {
            let cure = format!("GRANT {} TO {user}; {or_else}", owner.text(1));
            require(owner.flag(0), format!("only the owner of {full_name} may publish it; {cure}"));
        }
    }
    Ok(())
}

fn mysql(
    require: &mut impl FnMut(bool, String),
    session: &mut Session,
    catalog: &Catalog,
    heartbeat: &Table,
    runs_setup: bool,
) -> Result<()> {
    let row = session.rows("select @@global.log_bin = 1, cast(@@global.read_only as char) in ('0', 'OFF')")?.remove(0);
    require(row.flag(0), "the binlog is off; put log_bin into the server's option file, and restart it".to_owned());
    require(row.flag(1), "the server is read-only; let --database name the primary".to_owned());
    let mut findings = Findings::default();
    judge::log::judge(&mut findings, catalog);
    for finding in findings.0 {
        require(finding.status != Status::Fail, format!("{}; {}", finding.detail, finding.fix.unwrap_or_default()));
    }
    let (user, grants) = (session.user(), session.rows("show grants")?);
    let grants: Vec<_> =
        grants.iter().filter_map(|row| row.get(0)?.strip_prefix("GRANT ")?.split_once(" ON ")).collect();
    let has = |names: &[&str], is_global: bool| {
        let mut held =
            grants.iter().filter(|(_, on)| !is_global || on.starts_with("*.*")).flat_map(|(list, _)| list.split(", "));
        held.any(|privilege| privilege == "ALL PRIVILEGES" || names.contains(&privilege))
    };
    let global: [(&[&str], _); 3] = [
        (&["REPLICATION SLAVE", "REPLICATION REPLICA"], "read the binlog"),
        (&["REPLICATION CLIENT", "BINLOG MONITOR"], "ask where the binlog ends"),
        (&["PROCESS"], "see that a table was swapped or truncated"),
    ];
    for (names, what) in global {
        require(has(names, true), format!("{user} may not {what}; GRANT {} ON *.* TO {user};", names[0]));
    }
    let database = Engine::MySql.spell(&heartbeat.schema);
    for name in ["SELECT", "INSERT", "UPDATE"].into_iter().chain(runs_setup.then_some("CREATE")) {
        let text = format!("{user} needs {name} for the heartbeat's table; GRANT {name} ON {database}.* TO {user};");
        require(has(&[name], false), text);
    }
    Ok(())
}
