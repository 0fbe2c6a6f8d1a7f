//! What in the database would stop the set-up half way, or harm the application. Each is a cause and its cure.

use anyhow::Result;

use super::{capture::Captured, names::Name, survey::regclass};
use crate::{
    probe::Session,
    profile::{
        Catalog,
        catalog::{Engine, Table},
    },
};

/// Whether `setup.sql` has anything left to do.
pub fn lacks_setup(catalog: &Catalog, Name(name): &Name, heartbeat: &Table, captured: &[Captured<'_>]) -> bool {
    let is_published = |table: &Table| {
        catalog.engine == Engine::MySql || catalog.publications.get(name).is_some_and(|own| own.holds(table))
    };
    !catalog.tables.contains_key(&heartbeat.full_name())
        || !is_published(heartbeat)
        || captured.iter().any(|own| own.lacks_old_rows || !is_published(own.table))
}

pub fn find(
    session: &mut Session,
    catalog: &Catalog,
    name: &Name,
    heartbeat: &Table,
    captured: &[Captured<'_>],
) -> Result<Vec<String>> {
    let mut found = Vec::new();
    let mut require = |holds: bool, text: String| found.extend((!holds).then_some(text));
    let runs_setup = lacks_setup(catalog, name, heartbeat, captured);
    match catalog.engine {
        Engine::Postgres => postgres(&mut require, session, catalog, name, runs_setup.then_some(captured))?,
        Engine::MySql => mysql(&mut require, session, catalog, heartbeat, runs_setup)?,
    }
    Ok(found)
}

/// `to_publish` is absent if `setup.sql` need not run.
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
    require(
        level == "logical",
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
    for Captured { table, lacks_old_rows, .. } in captured {
        let full_name = table.full_name();
        let sql = format!(
            "select pg_has_role(relowner, 'usage'), relowner::regrole from pg_class where oid = {}",
            regclass(table)
        );
        for owner in session.rows(&sql)? {
            let cure = format!("GRANT {} TO {user}; {or_else}", owner.text(1));
            require(owner.flag(0), format!("only the owner of {full_name} may publish it; {cure}"));
        }
        for (other, publication) in catalog.publications.iter().filter(|_| *lacks_old_rows) {
            require(
                publication.tables.get(&full_name).is_none_or(|published| published.columns.is_none()),
                format!(
                    "a rule needs the whole old rows of {full_name}, and with those the column list of the publication {other} would \
                     make every update fail; remove that list, or make the rule's key from the primary key alone"
                ),
            );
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
    for (setting, good) in [("binlog_format", "ROW"), ("binlog_row_image", "FULL")] {
        let own = catalog.setting(setting).unwrap_or_default();
        require(
            own == good,
            format!("{setting} is {own}; SET GLOBAL {setting} = {good}; and the same in the server's option file"),
        );
    }
    let (user, grants) = (session.user(), session.rows("show grants")?);
    let grants: Vec<_> =
        grants.iter().filter_map(|row| row.get(0)?.strip_prefix("GRANT ")?.split_once(" ON ")).collect();
    let has = |names: &[&str], is_global: bool| {
        let mut held =
            grants.iter().filter(|(_, on)| !is_global || on.starts_with("*.*")).flat_map(|(list, _)| list.split(", "));
        held.any(|own| own == "ALL PRIVILEGES" || names.contains(&own))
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
