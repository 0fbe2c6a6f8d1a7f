//! Shows how much of PostgreSQL's log each replication slot keeps. One that nobody reads fills the database's disk.

use std::time::Duration;

use anyhow::anyhow;
use fenceline_config::Source;

use crate::{
    database::{Engine, Session},
    outage::Outage,
    replica::Replica,
};

const INTERVAL: Duration = Duration::from_secs(30);
const RETAINED: &str = "select slot_name, greatest(0, pg_wal_lsn_diff(case when pg_is_in_recovery() then pg_last_wal_replay_lsn() \
    else pg_current_wal_lsn() end, restart_lsn)) from pg_replication_slots where database = current_database()";

pub fn run(replica: &Replica, source: &Source) {
    let Some(url) = &source.database_url else { return };
    let (gauges, mut shown) = (&replica.metrics.slot_retained_bytes, Vec::<String>::new());
    let mut outage = Outage::new("cannot read the replication slots");
    loop {
        let rows = match Session::open(url) {
            Ok(session) if session.engine() != Engine::Postgres => return,
            session => session.and_then(|mut session| session.rows(RETAINED)),
        };
        let rows = rows.map_err(|error| anyhow!("{}", error.cause));
        outage.note(&rows);
        if let Ok(rows) = rows {
            for gone in shown.iter().filter(|&slot| rows.iter().all(|row| row.get(0) != Some(slot))) {
                let _ = gauges.remove_label_values(&[&source.name, gone]);
            }
            shown = rows.iter().map(|row| row.text(0)).collect();
            for (slot, row) in shown.iter().zip(&rows) {
                gauges.with_label_values(&[&source.name, slot]).set(row.number(1).unwrap_or(0.0));
            }
        }
        if !replica.stop.sleep(INTERVAL) {
            return;
        }
    }
}
