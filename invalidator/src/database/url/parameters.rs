//! Splits a URL into named parameters, and refuses those that are not supported.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::{AccessError, database::Engine};

pub const FORM: &str = "write the URL as postgres://user:password@host/name or mysql://user:password@host/name, \
    with signs in the password percent-encoded";

/// The parameters of libpq that are supported, each with the environment variable that is its default.
pub const POSTGRES: [(&str, &str); 16] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslpassword", ""),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];
const MYSQL: [&str; 12] = [
    "host",
    "port",
    "dbname",
    "user",
    "password",
    "socket",
    "ssl",
    "ssl-mode",
    "ssl-ca",
    "ssl-cert",
    "ssl-key",
    "ssl-verify-server-cert",
];
/// Parameters that only tune a connection. They are ignored, and Fenceline's own short limits hold.
const TUNING: [&str; 14] = [
    "connect_timeout",
    "connect-timeout",
    "tcp_user_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "fallback_application_name",
    "client_encoding",
    "load_balance_hosts",
    "sslcompression",
    "charset",
    "default-character-set",
    "get-server-public-key",
];
/// Parameters that are accepted with these values, which ask for no more than is done anyway.
const USUAL: [(&str, &[&str]); 4] = [
    ("gssencmode", &["disable", "prefer"]),
    ("sslsni", &["1"]),
    ("sslcertmode", &["allow"]),
    ("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
];

/// The URL's parameters by name. Its other parts are among them, as `host`, `port`, `dbname`, `user` and `password`.
pub struct Parameters(pub BTreeMap<String, String>);

impl Parameters {
    /// Parses what follows the scheme, and refuses a parameter that is not supported.
    pub fn of(rest: &str, engine: Engine) -> Result<Parameters, AccessError> {
        let (login, rest) = match rest.split('/').next().unwrap_or_default().rfind('@') {
            Some(at) => (&rest[..at], &rest[at + 1..]),
            None => ("", rest),
        };
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        let (hosts, ports) = (hosts.join(","), ports.join(","));
        // A slash in the password leaves its start where the port belongs.
        if !ports.chars().all(|c| c.is_ascii_digit() || c == ',') {
            return Err(AccessError::refusal("the port in the database's URL is no number", FORM));
        }
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let parts = [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
        let mut all = BTreeMap::from(parts.map(|(name, value)| (name.to_owned(), decode(value))));
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (name, value) = normalise(engine, decode(name), decode(value));
            let is_supported = match engine {
                Engine::Postgres => POSTGRES.iter().any(|(known, _)| *known == name),
                Engine::MySql => MYSQL.contains(&&*name),
            };
            if is_supported {
                all.insert(name, value);
            } else if !TUNING.contains(&&*name)
                && !USUAL.iter().any(|(known, all)| *known == name && all.contains(&&*value))
            {
                let known =
                    if engine == Engine::MySql { MYSQL.to_vec() } else { POSTGRES.map(|(name, _)| name).to_vec() };
                let cure = format!("remove it, or write one of {}", known[5..].join(", "));
                return Err(AccessError::refusal(format!("the URL's parameter `{name}` is not supported"), cure));
            }
        }
        all.retain(|_, value| !value.is_empty());
        Ok(Parameters(all))
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    pub fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, AccessError> {
        let Some(value) = self.take(name) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&value.replace('_', "-")));
        chosen.map(|&(_, choice)| Some(choice)).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            AccessError::refusal(
                format!("the URL's `{name}` has an unknown value"),
                format!("write {}", names.join(" or ")),
            )
        })
    }
}

/// An IPv6 address stands in brackets.
fn split_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

/// Gives a parameter its usual name. libpq accepts Java's `ssl=true`. MySQL's options may have underscores, and its
/// drivers write `sslMode` or `sslmode`.
fn normalise(engine: Engine, name: String, value: String) -> (String, String) {
    match engine {
        Engine::Postgres if (&*name, &*value) == ("ssl", "true") => ("sslmode".to_owned(), "require".to_owned()),
        Engine::Postgres => (name, value),
        Engine::MySql if name.eq_ignore_ascii_case("sslmode") => ("ssl-mode".to_owned(), value),
        Engine::MySql if value.is_empty() && ["ssl", "ssl-verify-server-cert"].contains(&&*name) => {
            (name, "1".to_owned())
        }
        Engine::MySql => (name.replace('_', "-"), value),
    }
}
