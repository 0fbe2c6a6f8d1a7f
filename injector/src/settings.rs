//! What the injector is told on its command line.

use std::{net::SocketAddr, path::PathBuf};

use crate::quantity::{Cpu, Memory};

/// What every sidecar gets.
#[derive(Debug, Clone)]
pub struct Settings {
    pub image: String,
    /// A ConfigMap in the pod's namespace, with the key `fenceline.toml`.
    pub config_map: String,
    /// A Secret in the pod's namespace.
    pub secret: Option<String>,
    /// Further Secrets. Each is mounted in a folder of its own, since their files may have the same names.
    pub more_secrets: Vec<String>,
    /// The value of `SSL_CERT_FILE`.
    pub ca_file: Option<String>,
    pub memory: Memory,
    /// The CPU request. It is lowered to the limit if that is smaller.
    pub cpu: Cpu,
    pub cpu_limit: Option<Cpu>,
    /// Inject an ordinary container instead of a native sidecar, for clusters before Kubernetes 1.29.
    pub ordinary: bool,
}

/// The admission webhook's settings.
pub struct Webhook {
    pub settings: Settings,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// The injector's namespace, whose pods are never changed.
    pub own_namespace: Option<String>,
    /// The namespaces that have the sidecar's configuration. Empty means all.
    pub namespaces: Vec<String>,
}
