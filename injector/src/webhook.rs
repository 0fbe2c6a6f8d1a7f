use std::{net::SocketAddr, path::PathBuf};

use crate::Settings;

pub struct Webhook {
    pub settings: Settings,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub own_namespace: Option<String>,
    /// Those that have the configuration. Empty for all.
    pub namespaces: Vec<String>,
}
