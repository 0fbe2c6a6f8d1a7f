//! Whether the connector's replication slot can fill the disk, and whether it would outlast a failover.

use fenceline_invalidator::{
    AccessError,
    database::{Session, postgres_literal},
    profile::{Connector, judge::Findings},
};

const FAILOVER: &str = "failover";
/// The first version whose standbys can copy a logical slot.
const SYNCING_VERSION: u32 = 17;

pub fn check(
    findings: &mut Findings,
    session: &mut Session,
    connector: &Connector,
    version: u32,
) -> Result<(), AccessError> {
    let name = connector.get("slot.name").unwrap_or("debezium");
    let from_slot = format!("from pg_replication_slots s where slot_name = {}", postgres_literal(name));
    let slot = session.row(&format!(
        "select to_jsonb(s) ->> 'wal_status', to_jsonb(s) ->> 'failover', current_setting('max_slot_wal_keep_size', true) {from_slot} and not pg_is_in_recovery()"
    ))?;
    let afresh =
        "run `fenceline init --apply` again; for another connector, drop the slot and delete the stored offset";
    if slot.get(0) == Some("lost") {
        findings.fail("slot", format!("PostgreSQL has given up the slot {name}"), afresh);
    }
    match slot.get(2) {
        None => return Ok(()),
        Some("-1") => {
            let fix = "ALTER SYSTEM SET max_slot_wal_keep_size = '4GB'; SELECT pg_reload_conf(); which holds for all the server's slots";
            findings.warn(
                "slot",
                format!("nothing limits the log that the slot {name} keeps, so it can fill the disk"),
                fix,
            );
        }
        Some(limit) => findings.pass("slot", format!("the slot {name} keeps at most {limit} of log")),
    }

    // Any user may see this much. A physical sender is connected to no database.
    let standbys = session.rows(
        "select s.slot_name, s.xmin is not null or s.catalog_xmin is not null,
             s.slot_name = any (regexp_split_to_array(coalesce(current_setting('synchronized_standby_slots', true), ''), '[\\s,\"]+'))
         from pg_stat_replication r join pg_stat_activity a using (pid) left join pg_replication_slots s on s.active_pid = r.pid
         where a.datid is null and r.application_name not in ('pg_basebackup', 'pg_receivewal')",
    )?;
    if standbys.is_empty() {
        return Ok(());
    } else if version < SYNCING_VERSION {
        findings.skip(
            FAILOVER,
            format!("before PostgreSQL 17 a standby has no copy of the slot {name}"),
            format!("after a failover, {afresh}"),
        );
        return Ok(());
    }
    let findings_before = findings.0.len();
    let mut require = |holds: bool, detail: String, fix: String| {
        if !holds {
            findings.warn(FAILOVER, detail, fix);
        }
    };
    require(
        slot.flag(1),
        format!("the slot {name} is not for failover"),
        format!("set slot.failover=true, and {afresh}"),
    );
    for standby in &standbys {
        let Some(physical) = standby.get(0) else {
            let fix =
                "SELECT pg_create_physical_replication_slot('NAME'); and set primary_slot_name to that on the standby";
            require(false, "a standby streams without a slot, so it can copy none".to_owned(), fix.to_owned());
            continue;
        };
        require(
            standby.flag(1),
            format!("the standby on {physical} sends no feedback"),
            "set hot_standby_feedback = on there".to_owned(),
        );
        let detail =
            format!("the connector may get ahead of the standby on {physical}, and would then wait after a failover");
        require(standby.flag(2), detail, format!("add {physical} to synchronized_standby_slots on the primary"));
    }
    let workers =
        "select count(*) from pg_stat_activity where application_name like '%slotsync worker' and usename is not null";
    require(
        session.row(workers)?.number(0).is_some_and(|count: usize| count >= standbys.len()),
        "not every standby copies slots".to_owned(),
        "set sync_replication_slots = on and wal_level = logical there, and put a dbname into its primary_conninfo"
            .to_owned(),
    );
    // Only a standby that the URL lists can be asked.
    let hosts = session.url.hosts.clone();
    for host in hosts.iter().filter(|_| hosts.len() > 1) {
        let sql = format!(
            "select not pg_is_in_recovery() or exists (select {from_slot} and synced and not temporary and invalidation_reason is null)"
        );
        let fix = "with the settings right, it comes once the connector has stored an offset, within a minute or two";
        let (detail, fix) = match session.at(host).and_then(|mut other| other.row(&sql)) {
            Ok(row) if row.flag(0) => continue,
            Ok(_) => (format!("has no lasting copy of the slot {name} yet"), fix.to_owned()),
            Err(error) => (format!("cannot be asked: {}", error.cause), error.cure),
        };
        require(false, format!("{}:{} {detail}", host.name, host.port), fix);
    }
    if findings.0.len() == findings_before {
        findings.pass(FAILOVER, format!("{} standby(s) copy the slot {name}", standbys.len()));
    }
    Ok(())
}
