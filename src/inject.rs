//! `fenceline injector` and `fenceline inject`.

use std::{
    io::{IsTerminal, Read, Write, stdin, stdout},
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::{Args, builder::NonEmptyStringValueParser};
use fenceline_injector::{Cpu, Injector, Memory, Settings, Webhook};

use crate::runtime::{self, LogFormat};

#[derive(Args)]
pub struct Sidecars {
    /// The sidecar's image
    #[arg(long, env = "FENCELINE_IMAGE", value_parser = NonEmptyStringValueParser::new())]
    image: String,
    /// The ConfigMap with fenceline.toml, in each pod's namespace
    #[arg(long, value_name = "NAME", default_value = "fenceline")]
    config_map: String,
    /// A Secret in each pod's namespace, to mount at /etc/fenceline/secrets
    #[arg(long, value_name = "NAME")]
    secret: Option<String>,
    /// More Secrets, each to mount at /etc/fenceline/secrets.d/NAME
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    more_secrets: Vec<String>,
    /// The sidecar's SSL_CERT_FILE: the authorities that it trusts for Redis, origins and an OAuth issuer
    #[arg(long, value_name = "PATH")]
    ca_file: Option<String>,
    /// The sidecar's memory limit, unless the pod has the annotation fenceline.io/memory
    #[arg(long, value_name = "QUANTITY", default_value = "256Mi")]
    memory: Memory,
    /// The sidecar's CPU request, unless the pod has the annotation fenceline.io/cpu
    #[arg(long, value_name = "QUANTITY", default_value = "50m")]
    cpu: Cpu,
    /// Its CPU limit, for a namespace whose quota needs one, unless the pod has fenceline.io/cpu-limit [default: none]
    #[arg(long, value_name = "QUANTITY")]
    cpu_limit: Option<Cpu>,
    /// An ordinary container in place of a native sidecar, for Kubernetes before 1.29
    #[arg(long)]
    ordinary_container: bool,
}

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    sidecars: Sidecars,
    /// The webhook's certificate, in PEM; it is read again when it changes
    #[arg(long, value_name = "FILE")]
    tls_cert: PathBuf,
    /// Its key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: PathBuf,
    /// Where to serve POST /inject
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8443")]
    listen: SocketAddr,
    /// Where to serve /metrics and /healthz
    #[arg(long, value_name = "ADDRESS", env = "FENCELINE_INJECTOR_ADMIN", default_value = "127.0.0.1:9472")]
    admin: SocketAddr,
    /// The injector's own namespace, whose pods it leaves alone like those of kube-system
    #[arg(long, value_name = "NAME")]
    own_namespace: Option<String>,
    /// The namespaces that have the ConfigMap; a labelled pod in any other is refused [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// The form of the log on standard error; FENCELINE_LOG sets its level
    #[arg(long, env = "FENCELINE_LOG_FORMAT", default_value = "auto")]
    log_format: LogFormat,
}

impl From<Sidecars> for Settings {
    fn from(
        Sidecars { image, config_map, secret, more_secrets, ca_file, memory, cpu, cpu_limit, ordinary_container }: Sidecars,
    ) -> Settings {
        Settings {
            image,
            config_map,
            secret,
            more_secrets,
            ca_file,
            memory,
            cpu,
            cpu_limit,
            ordinary: ordinary_container,
        }
    }
}

pub fn serve(
    Serve { sidecars, tls_cert, tls_key, listen, admin, own_namespace, namespaces, log_format }: Serve,
) -> Result<()> {
    let webhook = Webhook {
        settings: sidecars.into(),
        listen,
        admin,
        certificate: tls_cert,
        key: tls_key,
        own_namespace,
        namespaces,
    };
    runtime::prepare(log_format, "info")?.block_on(async {
        let shutdown = runtime::shutdown()?;
        Injector::bind(webhook).await?.run(shutdown).await;
        Ok(())
    })
}

/// Runs `fenceline inject`. It prints nothing unless the whole file is valid, so a pipe into kubectl never applies half
/// of it.
pub fn file(sidecars: Sidecars, path: &Path) -> Result<()> {
    let mut bytes = Vec::new();
    if path == Path::new("-") {
        ensure!(!stdin().is_terminal(), "name a file of manifests, or pipe them in");
        stdin().read_to_end(&mut bytes)?;
    } else {
        bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    }
    let injected = fenceline_injector::inject(&sidecars.into(), &bytes).with_context(|| path.display().to_string())?;
    injected.notes.iter().for_each(|note| eprintln!("note: {note}"));
    Ok(stdout().write_all(injected.text.as_bytes())?)
}
