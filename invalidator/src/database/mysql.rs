//! A connection to MariaDB or MySQL. It uses the asynchronous driver, since only that one can trust a single
//! certificate authority.

use mysql_async::{ClientIdentity, Conn, DriverError, Error, IoError, OptsBuilder, SslOpts, Value, prelude::Queryable};
use tokio::runtime::{Builder, Runtime};

use super::{
    Row,
    errors::{LOCK_CURE, PASSWORD_CURE, TIMEOUT, UNREACHABLE_CURE},
    tls::{Tls, TlsMode},
    url::{FORM, Url},
};
use crate::AccessError;

const TLS_CURE: &str =
    "let the URL's ssl-ca name the authority of the server's certificate, and its host a name in that certificate";

pub struct Connection {
    connection: Conn,
    runtime: Runtime,
}

impl Connection {
    pub fn open(url: &Url) -> Result<Connection, AccessError> {
        let runtime = Builder::new_current_thread().enable_all().build();
        let (runtime, host) = (runtime.map_err(|error| classify(error.into()))?, &url.hosts[0]);
        let plain = OptsBuilder::default()
            .ip_or_hostname(if host.is_socket() { "localhost" } else { &host.name })
            .socket(host.is_socket().then_some(&host.name))
            .prefer_socket(false)
            .tcp_port(host.port)
            .user(Some(&url.user))
            .pass(Some(&url.password).filter(|password| !password.is_empty()))
            .db_name(Some(&url.database).filter(|database| !database.is_empty()))
            .init(vec!["set names utf8mb4", "set session lock_wait_timeout = 1, autocommit = 1"]);
        let tls = (url.tls.mode != TlsMode::Disable && !host.is_socket()).then(|| tls_options(&url.tls)).transpose()?;
        let connection = run(&runtime, async {
            match Conn::new(plain.clone().ssl_opts(tls)).await {
                Err(Error::Driver(DriverError::NoClientSslFlagFromServer)) if url.tls.mode == TlsMode::Prefer => {
                    Conn::new(plain).await
                }
                opened => opened,
            }
        })?;
        Ok(Connection { connection, runtime })
    }

    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>, AccessError> {
        let text = |value: Value| match value {
            Value::Bytes(bytes) => Some(String::from_utf8_lossy(&bytes).into_owned()),
            _ => None,
        };
        let row = |row: mysql_async::Row| Row(row.unwrap().into_iter().map(text).collect());
        let rows = run(&self.runtime, self.connection.query_map(sql, row))?;
        // `information_schema` leaves out a table that is locked, and only warns of it.
        if self.connection.get_warnings() > 0 {
            let warnings: Vec<(String, u16, String)> = run(&self.runtime, self.connection.query("show warnings"))?;
            if let Some((.., message)) = warnings.iter().find(|(_, code, _)| matches!(code, 1205 | 1684)) {
                return Err(AccessError::transient(format!("the catalog is locked: {message}"), LOCK_CURE));
            }
        }
        Ok(rows)
    }

    pub fn execute(&mut self, sql: &str) -> Result<(), AccessError> {
        run(&self.runtime, self.connection.query_drop(sql))
    }
}

fn run<T>(runtime: &Runtime, request: impl Future<Output = Result<T, Error>>) -> Result<T, AccessError> {
    let answer = runtime.block_on(async { tokio::time::timeout(TIMEOUT, request).await });
    answer.map_err(|_| AccessError::transient("the database does not answer", UNREACHABLE_CURE))?.map_err(classify)
}

fn tls_options(tls: &Tls) -> Result<SslOpts, AccessError> {
    let roots = tls.root_certificates()?;
    let client =
        tls.client_archive()?.map(|archive| ClientIdentity::new(archive.into()).with_password(Tls::ARCHIVE_PASSWORD));
    Ok(SslOpts::default()
        .with_danger_accept_invalid_certs(!tls.verifies_chain())
        .with_danger_skip_domain_validation(tls.mode != TlsMode::VerifyFull)
        .with_disable_built_in_roots(roots.is_some())
        .with_root_certs(roots.into_iter().flatten().map(Into::into).collect())
        .with_client_identity(client))
}

fn classify(error: Error) -> AccessError {
    let refusal = match &error {
        Error::Server(refusal) => refusal,
        Error::Driver(DriverError::NoClientSslFlagFromServer) => {
            return AccessError::refusal(
                "the URL asks for TLS, which the server does not offer",
                "give the server a certificate",
            );
        }
        Error::Io(IoError::Tls(_)) => {
            return AccessError::transient(format!("the database cannot be read: {error}"), TLS_CURE);
        }
        _ => return AccessError::transient(format!("the database cannot be read: {error}"), UNREACHABLE_CURE),
    };
    let cause = format!("the database says: {}", refusal.message);
    match refusal.code {
        1045 | 1130 | 1698 => AccessError::refusal(cause, PASSWORD_CURE),
        3159 => AccessError::refusal(cause, "remove ssl-mode=DISABLED from the URL"),
        1049 => AccessError::refusal(cause, FORM),
        1044 | 1054 | 1064 | 1109 | 1142 | 1143 | 1146 | 1227 => {
            AccessError::refusal(cause, "GRANT SELECT on the rules' tables and the heartbeat's, and PROCESS ON *.*")
        }
        1205 => AccessError::transient("the catalog is locked", LOCK_CURE),
        _ => AccessError::transient(cause, UNREACHABLE_CURE),
    }
}
