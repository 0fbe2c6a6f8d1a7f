//! A connection to PostgreSQL. Nothing is prepared and no setting outlasts a request, so a pooler may stand in between.

use native_tls::{Certificate, Identity, TlsConnector};
use postgres::{
    Client, SimpleQueryMessage,
    config::{ChannelBinding, SslMode, SslNegotiation},
    error::SqlState,
};
use postgres_native_tls::{MakeTlsConnector, set_postgresql_alpn};

use super::{
    Row,
    errors::{LOCK_CURE, PASSWORD_CURE, TIMEOUT, UNREACHABLE_CURE},
    tls::{Tls, TlsMode},
    url::{FORM, Host, Target, Url},
};
use crate::AccessError;

const LIMITS: &str = "set local lock_timeout = '1s'; set local statement_timeout = '5s'; set local search_path = pg_catalog; set local jit = off;";
const TLS_CURE: &str =
    "let the URL's sslrootcert name the authority of the server's certificate, and its host a name in that certificate";

pub struct Connection(Box<Client>);

impl Connection {
    /// Connects to the first host that fits the URL's target. If none does, returns the first failure.
    pub fn open(url: &Url) -> Result<Connection, AccessError> {
        let (tls, mut fallback, mut errors) = (connector(&url.tls)?, None, Vec::new());
        let wants_standby = matches!(url.target, Target::Standby | Target::PreferStandby);
        for host in &url.hosts {
            let opened = open_host(url, host, &tls).and_then(|mut connection| {
                let is_standby = connection.rows("select pg_is_in_recovery()")?.iter().any(|row| row.flag(0));
                Ok((connection, is_standby))
            });
            match opened {
                Ok((connection, is_standby)) if is_standby == wants_standby => return Ok(connection),
                Ok((connection, _)) => fallback = fallback.or(Some(connection)),
                Err(error) => errors.push(error),
            }
        }
        if let Some(connection) = fallback.filter(|_| matches!(url.target, Target::Any | Target::PreferStandby)) {
            return Ok(connection);
        }
        let misfit = || AccessError::transient("no host of the URL fits its target_session_attrs", UNREACHABLE_CURE);
        Err(errors.into_iter().next().unwrap_or_else(misfit))
    }

    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>, AccessError> {
        let messages = self.0.simple_query(&format!("{LIMITS} {sql}")).map_err(classify)?;
        let rows = messages.into_iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => {
                Some(Row((0..row.len()).map(|at| row.get(at).map(str::to_owned)).collect()))
            }
            _ => None,
        });
        Ok(rows.collect())
    }

    /// Runs a script, and rolls back if it fails, since it may have begun a transaction.
    pub fn execute(&mut self, sql: &str) -> Result<(), AccessError> {
        self.rows(sql).map(drop).inspect_err(|_| _ = self.0.simple_query("rollback"))
    }

    pub fn execute_alone(&mut self, sql: &str) -> Result<(), AccessError> {
        self.0.batch_execute(sql).map_err(classify)
    }
}

fn connector(tls: &Tls) -> Result<TlsConnector, AccessError> {
    let (roots, client, mut builder) = (tls.root_certificates()?, tls.client_archive()?, TlsConnector::builder());
    builder.danger_accept_invalid_certs(!tls.verifies_chain()).disable_built_in_roots(roots.is_some());
    builder.danger_accept_invalid_hostnames(tls.mode != TlsMode::VerifyFull);
    set_postgresql_alpn(&mut builder);
    let unusable = |error: native_tls::Error| AccessError::refusal(error.to_string(), TLS_CURE);
    for root in roots.iter().flatten() {
        builder.add_root_certificate(Certificate::from_der(root).map_err(unusable)?);
    }
    if let Some(archive) = &client {
        builder.identity(Identity::from_pkcs12(archive, Tls::ARCHIVE_PASSWORD).map_err(unusable)?);
    }
    builder.build().map_err(unusable)
}

fn open_host(url: &Url, host: &Host, tls: &TlsConnector) -> Result<Connection, AccessError> {
    let mut config = postgres::Config::new();
    config.host(&host.name).port(host.port).user(&url.user).dbname(&url.database);
    config.application_name(url.application_name.as_deref().unwrap_or("fenceline"));
    config.connect_timeout(TIMEOUT).tcp_user_timeout(TIMEOUT).keepalives_idle(TIMEOUT).keepalives_interval(TIMEOUT);
    config.ssl_negotiation(if url.starts_with_tls { SslNegotiation::Direct } else { SslNegotiation::Postgres });
    config.channel_binding(match url.channel_binding {
        "require" => ChannelBinding::Require,
        "disable" => ChannelBinding::Disable,
        _ => ChannelBinding::Prefer,
    });
    if !url.password.is_empty() {
        config.password(&url.password);
    }
    url.options.iter().for_each(|options| _ = config.options(options));
    host.address.iter().for_each(|address| _ = config.hostaddr(*address));
    // The server's pg_hba.conf may accept only plain or only encrypted connections, so some modes try both.
    let (first, second) = match url.tls.mode {
        _ if host.is_socket() => (SslMode::Disable, None),
        TlsMode::Disable => (SslMode::Disable, None),
        TlsMode::Allow => (SslMode::Disable, Some(SslMode::Require)),
        TlsMode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
        TlsMode::Require | TlsMode::VerifyCa | TlsMode::VerifyFull => (SslMode::Require, None),
    };
    let mut connect = |mode| config.ssl_mode(mode).connect(MakeTlsConnector::new(tls.clone()));
    let client = connect(first).or_else(|error| {
        let other_mode_may_work =
            is_of_tls(&error) || error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
        second.filter(|_| other_mode_may_work).and_then(|mode| connect(mode).ok()).ok_or(error)
    });
    client.map(|client| Connection(client.into())).map_err(classify)
}

fn is_of_tls(error: &postgres::Error) -> bool {
    std::error::Error::source(error).is_some_and(|source| source.is::<native_tls::Error>())
}

fn classify(error: postgres::Error) -> AccessError {
    let Some(refusal) = error.as_db_error() else {
        let cure = if is_of_tls(&error) { TLS_CURE } else { UNREACHABLE_CURE };
        return AccessError::transient(format!("the database cannot be read: {:#}", anyhow::Error::new(error)), cure);
    };
    let (cause, code) = (format!("the database says: {}", refusal.message()), refusal.code());
    match &code.code()[..2] {
        "28" => AccessError::refusal(cause, PASSWORD_CURE),
        "3D" => AccessError::refusal(cause, FORM),
        "42" => AccessError::refusal(
            cause,
            "GRANT CONNECT on the database and SELECT on pg_catalog, in PostgreSQL 12 or later",
        ),
        _ if *code == SqlState::LOCK_NOT_AVAILABLE => {
            AccessError::transient("a table or the catalog is locked", LOCK_CURE)
        }
        _ => AccessError::transient(cause, UNREACHABLE_CURE),
    }
}
