//! Whether the server's own settings let its log hold every change.

use super::{Finding, Findings};
use crate::profile::{
    Catalog,
    catalog::{
        BINLOG_SETTINGS, HIDDEN_BINLOG_FILTERS, THIN_SESSIONS, THINNING_INIT_CONNECT, UNLOGGED_REPLICATION, XA_COMMITS,
    },
};

const CHECK: &str = "database";

/// Judges `wal_level` or the binlog's settings.
pub fn judge(findings: &mut Findings, catalog: &Catalog) {
    let mut require = |setting: &str, good: &str, fix: &str| {
        let value = catalog.setting(setting)?;
        findings.require(value == good, CHECK, format!("{setting}={value}"), fix).map(Finding::blind)
    };
    require("wal_level", "logical", "ALTER SYSTEM SET wal_level = logical; then restart PostgreSQL");
    for setting in BINLOG_SETTINGS {
        let value = if setting.good.is_empty() { "''" } else { setting.good };
        let then = if setting.is_per_session { ", then have the application connect anew" } else { "" };
        let fix = format!("SET GLOBAL {} = {value}; and the same in the server's option file{then}", setting.name);
        require(setting.name, setting.good, &fix);
    }
    let has = |flag: &str| catalog.setting(flag).is_some();
    if has(UNLOGGED_REPLICATION) {
        let fix = "put log_replica_updates (MariaDB: log_slave_updates) into the server's option file, and restart it";
        findings.fail(CHECK, "the server applies changes of another, and leaves them out of its binlog", fix).blind();
    }
    if has(THINNING_INIT_CONNECT) {
        let detail = "init_connect gives each session its own settings for the binlog";
        findings.warn(CHECK, detail, "remove those from init_connect").unverified();
    }
    if has(THIN_SESSIONS) {
        let detail = "sessions are open that began under a wrong setting for the binlog, and have kept it";
        findings.warn(CHECK, detail, "have the application connect anew").unverified();
    }
    if has(HIDDEN_BINLOG_FILTERS) {
        let fix = "GRANT PROCESS, REPLICATION CLIENT ON *.* TO the user of `database_url`";
        findings.warn(CHECK, "the binlog's filters may not be read, and could leave a table out", fix).unverified();
    }
    if has(XA_COMMITS) {
        let detail = "the server has run XA transactions, and each XA COMMIT invalidates all the source's keys";
        findings.warn(CHECK, detail, "if they are frequent, move them to another server, or expect few hits");
    }
}
