//! The server's settings that decide what its binlog holds.

use std::collections::BTreeMap;

use crate::{
    AccessError,
    database::Session,
    profile::catalog::{
        BINLOG_SETTINGS, HIDDEN_BINLOG_FILTERS, THIN_SESSIONS, THINNING_INIT_CONNECT, UNLOGGED_REPLICATION,
    },
};

/// Server variables or counters, by name.
pub type Variables = BTreeMap<String, String>;

/// The variables that are read besides `BINLOG_SETTINGS`. Each server has only some of them.
const OTHER_VARIABLES: [&str; 4] = ["log_slave_updates", "log_replica_updates", "wsrep_on", "init_connect"];

/// Tracks the binlog's settings. A setting is *thin* if it leaves changes or columns out of the binlog.
#[derive(Default)]
pub struct Binlog {
    /// The variables that this server has.
    names: Vec<String>,
    /// The newest connection id at the last read that found no thin setting.
    last_good_id: u64,
    was_thin: bool,
    /// Connections whose ids are above the first number and up to the second began under a thin setting, and have kept
    /// it.
    suspects: Option<(u64, u64)>,
}

impl Binlog {
    /// A server that has restarted numbers its connections from 1 again, so no id is known to be good.
    pub fn reconnected(&mut self) {
        self.names.clear();
        self.last_good_id = 0;
    }

    /// The binlog's settings, and a flag for each way in which it may lack changes.
    pub fn settings(&mut self, session: &mut Session) -> Result<Variables, AccessError> {
        if self.names.is_empty() {
            let all: Vec<_> = BINLOG_SETTINGS.iter().map(|setting| setting.name).chain(OTHER_VARIABLES).collect();
            let sql = format!("show global variables where variable_name in ('{}')", all.join("', '"));
            self.names = session.rows(&sql)?.iter().map(|row| row.text(0)).collect();
        }
        let (above, up_to) = self.suspects.unwrap_or_default();
        let variables: Vec<_> = self.names.iter().map(|name| format!("@@global.{name}")).collect();
        // Beside an aggregate, MariaDB gives 0 for a variable that is on.
        let values = session.row(&format!("select {}", variables.join(", ")))?;
        let row = session.row(&format!(
            "select max(id), sum(user = 'system user' and command <> 'Daemon') > 0,
                 sum(id > {above} and id <= {up_to} and db <> 'information_schema') > 0 from information_schema.processlist"
        ))?;
        let value = |name: &str| self.names.iter().position(|known| known == name).map(|at| values.text(at));
        let is = |name: &str, wanted: &str| value(name).is_some_and(|value| value == wanted);
        let mut settings: Variables = BINLOG_SETTINGS
            .iter()
            .filter_map(|setting| Some((setting.name.to_owned(), value(setting.name)?)))
            .collect();

        let on_connect = value("init_connect").unwrap_or_default().to_lowercase();
        let thins_on_connect = on_connect.contains("binlog_") || on_connect.contains("sql_log_bin");
        let is_thin = thins_on_connect
            || BINLOG_SETTINGS.iter().any(|setting| {
                setting.is_per_session && value(setting.name).is_some_and(|value| value != setting.good)
            });
        let skips_replicated = is("log_slave_updates", "0") || is("log_replica_updates", "0");
        let is_replica = row.flag(1) || is("wsrep_on", "1");
        let newest = row.number(0).unwrap_or_default();
        if std::mem::replace(&mut self.was_thin, is_thin) && !is_thin {
            let above = self.suspects.map_or(self.last_good_id, |(above, _)| above.min(self.last_good_id));
            self.suspects = Some((above, newest));
        } else if !row.flag(2) {
            self.suspects = None;
        }
        if !is_thin {
            self.last_good_id = newest;
        }
        let flags = [
            (THINNING_INIT_CONNECT, thins_on_connect),
            (UNLOGGED_REPLICATION, skips_replicated && is_replica),
            (THIN_SESSIONS, self.suspects.is_some()),
        ];
        settings.extend(flags.into_iter().filter(|flag| flag.1).map(|(name, _)| (name.to_owned(), "true".to_owned())));
        Ok(settings)
    }
}

/// The binlog's database filters, which need REPLICATION CLIENT to read. MySQL 8.4 knows only the second name of the
/// statement.
pub fn filters(session: &mut Session) -> Result<Variables, AccessError> {
    let Some(status) = session.first_allowed(&["show master status", "show binary log status"])? else {
        return Ok([(HIDDEN_BINLOG_FILTERS.to_owned(), "true".to_owned())].into());
    };
    let filters = status.iter().flat_map(|row| [("binlog_do_db", row.text(2)), ("binlog_ignore_db", row.text(3))]);
    Ok(filters.filter(|(_, list)| !list.is_empty()).map(|(name, list)| (name.to_owned(), list)).collect())
}
