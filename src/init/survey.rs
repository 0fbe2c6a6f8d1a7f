//! Reads what `init` needs of the database beyond the profile's catalog. It changes nothing.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use fenceline_invalidator::{
    database::{Engine, Session, mysql_literal, postgres_literal},
    profile::catalog::Table,
};

use super::names::{MARK, Name};

/// A unique key other than the primary one, or a foreign key.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct OtherKey {
    pub is_foreign: bool,
    pub columns: Vec<String>,
}

/// The database objects that have the names which `init` would use: those that it made, and those that it did not.
#[derive(Default)]
pub struct Existing {
    pub ours: BTreeSet<String>,
    pub foreign: BTreeSet<String>,
}

/// What this user may do beyond the least that `init` needs.
pub struct Rights {
    /// May create a login that can read the log.
    pub makes_roles: bool,
    pub makes_event_triggers: bool,
    /// On Amazon RDS, a role reads the log as a member of `rds_replication`.
    pub is_on_rds: bool,
}

pub fn rights(session: &mut Session) -> Result<Rights> {
    if session.engine() == Engine::MySql {
        let is_enough = |grant: &str| {
            (grant.contains("CREATE USER") || grant.contains("ALL PRIVILEGES ON *.*"))
                && grant.contains(" WITH GRANT OPTION")
        };
        let makes_roles = session.rows("show grants")?.iter().any(|row| is_enough(&row.text(0)));
        return Ok(Rights { makes_roles, makes_event_triggers: false, is_on_rds: false });
    }
    let is_in = |roles: &str| {
        format!("exists (select from pg_roles r where r.rolname in ({roles}) and pg_has_role(r.oid, 'usage'))")
    };
    let row = session.row(&format!(
        "select rolsuper, {}, {}, rolcreaterole, rolreplication and current_setting('server_version_num')::int >= 160000
         from pg_roles where rolname = current_user",
        is_in("'rds_superuser', 'cloudsqlsuperuser', 'azure_pg_admin'"),
        is_in("'rds_superuser'")
    ))?;
    let is_admin = row.flag(0) || row.flag(1);
    let makes_roles = row.flag(0) || (row.flag(3) && (is_admin || row.flag(4)));
    Ok(Rights { makes_roles, makes_event_triggers: is_admin, is_on_rds: row.flag(2) && !row.flag(0) })
}

/// A subquery for the table's id in PostgreSQL.
pub fn regclass(table: &Table) -> String {
    let (schema, name) = (postgres_literal(&table.schema), postgres_literal(&table.name));
    format!(
        "(select c.oid from pg_class c join pg_namespace n on n.oid = c.relnamespace where n.nspname = {schema} and c.relname = {name})"
    )
}

pub fn other_keys(session: &mut Session, table: &Table) -> Result<BTreeSet<OtherKey>> {
    let sql = match session.engine() {
        Engine::Postgres => format!(
            "select k.id, k.is_foreign, a.attname from (
                 select indexrelid id, false is_foreign, (indkey::int2[])[0:indnkeyatts - 1] numbers from pg_index
                 where indrelid = {id} and indisunique and not indisprimary and indexprs is null
                 union all select oid, true, conkey from pg_constraint where conrelid = {id} and contype = 'f'
             ) k, unnest(k.numbers) with ordinality u (number, place), pg_attribute a
             where a.attrelid = {id} and a.attnum = u.number order by k.id, u.place",
            id = regclass(table)
        ),
        Engine::MySql => format!(
            "select constraint_name, referenced_table_name is not null, column_name from information_schema.key_column_usage
             where table_schema = {} and table_name = {} and constraint_name <> 'PRIMARY' order by 1, 2, ordinal_position",
            mysql_literal(&table.schema),
            mysql_literal(&table.name)
        ),
    };
    let mut keys = BTreeMap::<_, Vec<_>>::new();
    session.rows(&sql)?.iter().for_each(|row| keys.entry((row.text(0), row.flag(1))).or_default().push(row.text(2)));
    Ok(keys.into_iter().map(|((_, is_foreign), columns)| OtherKey { is_foreign, columns }).collect())
}

/// The table's replica identity, as the words after `REPLICA IDENTITY`.
pub fn replica_identity(session: &mut Session, table: &Table) -> Result<String> {
    let sql = format!(
        "select case relreplident when 'n' then 'NOTHING' when 'f' then 'FULL' else coalesce(
             (select 'USING INDEX ' || quote_ident(i.relname) from pg_index x join pg_class i on i.oid = x.indexrelid
              where x.indrelid = t.oid and x.indisreplident and t.relreplident = 'i'), 'DEFAULT') end
         from pg_class t where t.oid = {}",
        regclass(table)
    );
    Ok(session.rows(&sql)?.iter().map(|row| row.text(0)).collect())
}

pub fn existing(session: &mut Session, name: &Name, heartbeat: &Table) -> Result<Existing> {
    let (role, Name(name)) = (name.role(session.engine()), name);
    let sql = match session.engine() {
        // A slot cannot have a comment. The connector creates it after the publication, so it is ours if the
        // publication is.
        Engine::Postgres => format!(
            "with p as (select obj_description(oid, 'pg_publication') mark from pg_publication where pubname = '{name}')
             select 'publication {name}', mark from p
             union all select 'schema {name}', obj_description(oid, 'pg_namespace') from pg_namespace where nspname = '{name}'
             union all select 'role {role}', shobj_description(oid, 'pg_authid') from pg_roles where rolname = '{role}'
             union all select 'event trigger {name}', (select mark from p) from pg_event_trigger where evtname = '{name}'
             union all select 'replication slot {name}', (select mark from p where database = current_database())
             from pg_replication_slots where slot_name = '{name}'"
        ),
        Engine::MySql => format!(
            "select concat('table ', table_name), table_comment from information_schema.tables where table_schema = {} and table_name in ({}, {})",
            mysql_literal(&heartbeat.schema),
            mysql_literal(&heartbeat.name),
            mysql_literal(&heartbeat.id_table().name)
        ),
    };
    let mut existing = Existing::default();
    for row in session.rows(&sql)? {
        if row.get(1) == Some(MARK) { &mut existing.ours } else { &mut existing.foreign }.insert(row.text(0));
    }
    Ok(existing)
}
