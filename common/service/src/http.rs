//! What the HTTP clients of every process have in common.

use std::time::Duration;

use ureq::{
    Agent,
    config::ConfigBuilder,
    tls::{RootCerts, TlsConfig, TlsProvider},
    typestate::AgentScope,
};

/// A client configuration that trusts the system's CAs, ignores proxy variables, and treats no HTTP status as an error.
pub fn http_client(timeout: Duration) -> ConfigBuilder<AgentScope> {
    let tls = TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(RootCerts::PlatformVerifier).build();
    Agent::config_builder().timeout_global(Some(timeout)).http_status_as_error(false).proxy(None).tls_config(tls)
}
