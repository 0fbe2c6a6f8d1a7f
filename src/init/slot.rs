//! The connector's replication slot, and the limit on the log that it may keep.

use anyhow::{Context, Result, anyhow};
use fenceline_invalidator::database::{Session, postgres_literal};

use super::{names::Name, retry::retry};
use crate::cli::SlotLimit;

const SETTING: &str = "max_slot_wal_keep_size";
/// The default limit. A slot that PostgreSQL gives up costs only a widening, so it can be small.
const USUAL_LIMIT: &str = "4GB";

/// The size to set the limit to, if any. The inner error is an obstacle. The setting holds for all the server's slots.
pub fn plan_limit(
    session: &mut Session,
    Name(name): &Name,
    asked: Option<&SlotLimit>,
) -> Result<Result<Option<String>, String>> {
    let size = match asked {
        Some(SlotLimit::None) => return Ok(Ok(None)),
        Some(SlotLimit::Size(size)) => size,
        None => USUAL_LIMIT,
    };
    let row = session.row(&format!(
        "select setting = '-1', setting::numeric * 1024 * 1024 = pg_size_bytes('{size}'),
             current_setting('is_superuser')::bool and source <> 'command line' and current_setting('allow_alter_system', true) is distinct from 'off',
             (select string_agg(slot_name, ', ') from pg_replication_slots where slot_name <> '{name}' and not temporary)
         from pg_settings where name = '{SETTING}'"
    ))?;
    let (is_unlimited, is_as_asked, may_alter) = (row.flag(0), row.flag(1), row.flag(2));
    let by_hand =
        format!("set {SETTING} = '{size}' in the server's configuration or your provider's parameters, and reload it");
    let risk = "if the connector stops, its replication slot will keep PostgreSQL's log until the disk is full";
    Ok(match (asked, row.get(3)) {
        _ if is_as_asked || (asked.is_none() && !is_unlimited) => Ok(None),
        (Some(_), _) if !may_alter => Err(format!("this user cannot apply --slot-limit; {by_hand}")),
        (None, _) if !may_alter => Err(format!("{risk}; {by_hand}. Or take that risk with --slot-limit none")),
        (None, Some(others)) => Err(format!(
            "{risk}. A limit would also hold for the slots {others}, whose readers lose changes if they fall further behind; \
             add --slot-limit {size} or a larger size, or take the risk with --slot-limit none"
        )),
        _ => Ok(Some(size.to_owned())),
    })
}

/// Sets the limit. With `None`, the server's own configuration holds again.
pub fn set_limit(session: &mut Session, size: Option<&str>) -> Result<()> {
    let value = size.map_or("DEFAULT".to_owned(), |size| format!("'{size}'"));
    session.execute_alone(&format!("ALTER SYSTEM SET {SETTING} = {value}"))?;
    Ok(session.execute("select pg_reload_conf()")?)
}

/// Whether the limit is still `size`, and no other slot has come to rely on it.
pub fn is_limit_only_ours(session: &mut Session, Name(name): &Name, size: &str) -> Result<bool> {
    let others = format!("select from pg_replication_slots where slot_name <> '{name}'");
    let sql =
        format!("select current_setting('is_superuser')::bool and not exists ({others}), current_setting('{SETTING}')");
    let row = session.row(&sql)?;
    let bytes = |session: &mut Session, size: &str| {
        session.row(&format!("select pg_size_bytes({})", postgres_literal(size))).map(|row| row.text(0))
    };
    Ok(row.flag(0) && bytes(session, &row.text(1))? == bytes(session, size)?)
}

/// Whether the connector can resume from its slot, and on PostgreSQL 17 or later also after a failover.
pub fn is_usable(session: &mut Session, Name(name): &Name, wants_failover: bool) -> Result<bool> {
    let sql = format!(
        "select wal_status is distinct from 'lost' and to_jsonb(s) ->> 'invalidation_reason' is null, to_jsonb(s) ->> 'failover' = 'false'
         from pg_replication_slots s where slot_name = '{name}'"
    );
    let row = session.row(&sql)?;
    Ok(row.flag(0) && !(wants_failover && row.flag(1)))
}

/// Drops the slot. Its connector must have been told to stop.
pub fn drop(session: &mut Session, Name(name): &Name) -> Result<()> {
    let sql = format!(
        "select pg_drop_replication_slot(slot_name) from pg_replication_slots where slot_name = '{name}' and database = current_database()"
    );
    retry(|| session.execute(&sql))
        .map_err(|error| anyhow!(error.cause))
        .context("the slot cannot be dropped; end its reader's session with pg_terminate_backend, and run this again")
}
