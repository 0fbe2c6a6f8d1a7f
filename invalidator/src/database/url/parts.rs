//! What a parsed URL holds.

use std::net::IpAddr;

use crate::database::{Engine, tls::Tls};

/// One of the URL's servers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    /// A host's name, or the path of a unix socket.
    pub name: String,
    pub port: u16,
    /// The address to connect to in place of the name, which the certificate must still have.
    pub address: Option<IpAddr>,
}

impl Host {
    pub fn is_socket(&self) -> bool {
        self.name.starts_with('/')
    }
}

/// Which of several hosts to take: libpq's `target_session_attrs`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// The primary if one answers, since its catalog is the newest.
    Any,
    Primary,
    Standby,
    PreferStandby,
}

/// A parsed URL. It holds a password, so it has no `Debug`.
#[derive(Clone)]
pub struct Url {
    pub engine: Engine,
    pub hosts: Vec<Host>,
    pub user: String,
    pub password: String,
    /// Empty if a URL of MySQL names none.
    pub database: String,
    pub tls: Tls,
    pub target: Target,
    /// PostgreSQL's `options`, as the URL gives them.
    pub options: Option<String>,
    pub application_name: Option<String>,
    pub channel_binding: &'static str,
    pub starts_with_tls: bool,
}
