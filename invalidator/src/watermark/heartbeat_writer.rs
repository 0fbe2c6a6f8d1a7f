//! Writes the heartbeat row, for a source with `write_heartbeat`. Every replica does, so none has to be chosen.

use std::time::Duration;

use anyhow::anyhow;
use fenceline_config::Secret;
use fenceline_service::Stop;

use crate::{
    AccessError,
    database::{Engine, Session},
    outage::Outage,
};

const INTERVAL: Duration = Duration::from_secs(1);

pub fn run(url: &Secret, table: &str, stop: &Stop) {
    let (mut session, mut outage) = (None, Outage::new("cannot write the heartbeat row"));
    loop {
        // Reconnect after any failure, since the host's name may now lead to a new primary.
        let written = session.take().map_or_else(|| Session::open_lasting(url), Ok).and_then(|mut open| {
            write(&mut open, table)?;
            session = Some(open);
            Ok(())
        });
        outage.note(&written.map_err(|error| anyhow!("{}; {}", error.cause, error.cure)));
        if !stop.sleep(INTERVAL) {
            return;
        }
    }
}

fn write(session: &mut Session, table: &str) -> Result<(), AccessError> {
    let (engine, (schema, name)) = (session.engine(), table.split_once('.').unwrap_or_default());
    let quoted = format!("{}.{}", engine.quote(schema), engine.quote(name));
    let sql = match engine {
        Engine::Postgres => {
            format!("insert into {quoted} (id, at) values (1, now()) on conflict (id) do update set at = excluded.at")
        }
        Engine::MySql => {
            // A privileged user may write to a replica, and would make it diverge.
            if session.rows("select @@global.read_only")?.iter().any(|row| !matches!(row.get(0), Some("0" | "OFF"))) {
                return Err(AccessError::transient(
                    "the server is read-only",
                    "let `database_url` lead to the primary",
                ));
            }
            format!("insert into {quoted} (id, at) values (1, now(6)) on duplicate key update at = now(6)")
        }
    };
    session.rows(&sql).map(drop).map_err(|mut error| {
        if error.is_refusal {
            let user = session.user();
            error.cure = format!(
                "give {table} the columns `id` and `at`, and GRANT SELECT, INSERT, UPDATE ON {table} TO {user};"
            );
        }
        error
    })
}
