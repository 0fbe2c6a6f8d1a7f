//! The folders of a group of servers.

use std::{
    fs::{self, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use crate::{
    checkout::repository,
    process::free_port,
    servers::{certificates::CertificateAuthority, mariadb::MariaDb, postgres::Postgres, versions::postgres_programs},
};

/// One folder for data and one for logs. A test that needs a database and no Kafka starts it from here.
pub struct Folders {
    pub(crate) data: PathBuf,
    pub(crate) logs: PathBuf,
    /// Removes `data` once its input closes, which happens however this process ends.
    _sweeper: Child,
}

impl Folders {
    /// Logs go to `.stack/logs/<name>`, and stay until the next start.
    pub fn new(name: &str) -> Folders {
        let logs = repository(".stack/logs").join(name);
        let _ = fs::remove_dir_all(&logs);
        fs::create_dir_all(&logs).expect("the checkout is writable");
        let data =
            tempfile::Builder::new().prefix("fenceline-stack-").tempdir().expect("there is a temporary folder").keep();
        // Under root, the servers that run as their own users make their folders in it.
        if rustix::process::geteuid().is_root() {
            fs::set_permissions(&data, Permissions::from_mode(0o1777)).expect("the folder is ours");
        }
        let mut sweeper = Command::new("sh");
        sweeper.args(["-c", r#"cat; sleep 2; rm -rf "$0""#]).arg(&data).process_group(0);
        let sweeper =
            sweeper.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("sh runs");
        Folders { data, logs, _sweeper: sweeper }
    }

    /// `settings` have the form `wal_level=logical`.
    pub fn start_postgres(&self, settings: &[&str]) -> Postgres {
        Postgres::start(postgres_programs(), &self.data, &self.logs, free_port(), settings)
    }

    pub fn start_mariadb(&self) -> MariaDb {
        MariaDb::start(&self.data, &self.logs, &CertificateAuthority::new(&self.data.join("authority")))
    }
}
