//! The parts of a database's URL, as a connector wants them.

use anyhow::{Context, Result, bail};
use postgres::config::{Host, SslMode};

use crate::profile::catalog::Engine;

/// It holds a password, so it has no `Debug`.
pub struct Address {
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: String,
    pub database: String,
    pub needs_tls: bool,
}

impl Address {
    /// For a URL that a session has been opened with. A parser's own message could quote the password.
    pub fn parse(url: &str, engine: Engine) -> Result<Address> {
        const FORM: &str = "write --database as postgres://user:password@host/name or mysql://user:password@host/name";
        let lacks = |part: &str| format!("the URL names no {part}; {FORM}");
        let url = url.trim();
        if engine == Engine::MySql {
            let rest = url.split_once("://").context(FORM)?.1;
            let options = mysql::Opts::from_url(&format!("mysql://{rest}")).ok().context(FORM)?;
            return Ok(Address {
                host: options.get_ip_or_hostname().into_owned(),
                port: options.get_tcp_port(),
                user: options.get_user().with_context(|| lacks("user"))?.to_owned(),
                password: options.get_pass().unwrap_or_default().to_owned(),
                database: options.get_db_name().with_context(|| lacks("database"))?.to_owned(),
                needs_tls: options.get_ssl_opts().is_some(),
            });
        }
        let config: postgres::Config = url.parse().ok().context(FORM)?;
        let [Host::Tcp(host)] = config.get_hosts() else { bail!("a connector needs one host, by TCP; {FORM}") };
        Ok(Address {
            host: host.clone(),
            port: config.get_ports().first().copied().unwrap_or(5432),
            user: config.get_user().with_context(|| lacks("user"))?.to_owned(),
            password: String::from_utf8_lossy(config.get_password().unwrap_or_default()).into_owned(),
            database: config.get_dbname().with_context(|| lacks("database"))?.to_owned(),
            needs_tls: config.get_ssl_mode() == SslMode::Require,
        })
    }
}
