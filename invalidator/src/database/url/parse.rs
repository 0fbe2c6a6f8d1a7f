//! Gives a URL's parameters their meaning, with the defaults of `psql` or `mysql`.

use std::path::PathBuf;

use super::{
    parameters::{FORM, POSTGRES, Parameters},
    parts::{Host, Target, Url},
};
use crate::{
    AccessError,
    database::{
        Engine,
        tls::{Roots, Tls, TlsMode},
    },
};

/// Looks up an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

impl Url {
    pub fn parse(text: &str, environment: Environment<'_>) -> Result<Url, AccessError> {
        let (engine, rest) = match text.trim().split_once("://") {
            Some(("postgres" | "postgresql", rest)) => (Engine::Postgres, rest),
            Some(("mysql" | "mariadb", rest)) => (Engine::MySql, rest),
            Some((scheme, _)) if scheme.starts_with("jdbc:") => {
                return Err(AccessError::refusal(
                    "the database's URL is one for Java",
                    "remove `jdbc:` from its start",
                ));
            }
            _ => return Err(AccessError::refusal("the database's URL is malformed", FORM)),
        };
        let mut parameters = Parameters::of(rest, engine)?;
        let url = match engine {
            Engine::Postgres => parameters.postgres(environment),
            Engine::MySql => parameters.mysql(),
        }?;
        if url.tls.mode >= TlsMode::VerifyCa && url.tls.roots.is_none() {
            let cure = match engine {
                Engine::Postgres => "add sslrootcert=FILE, or sslrootcert=system with sslmode=verify-full",
                Engine::MySql => "add ssl-ca=FILE",
            };
            return Err(AccessError::refusal("the URL asks to verify the server, and names no authority", cure));
        }
        Ok(url)
    }
}

impl Parameters {
    fn hosts(&mut self, usual_name: &str, usual_port: u16) -> Result<Vec<Host>, AccessError> {
        let [names, ports, addresses] = ["host", "port", "hostaddr"].map(|name| self.take(name).unwrap_or_default());
        let [names, ports, addresses] = [&names, &ports, &addresses].map(|list| Vec::from_iter(list.split(',')));
        let count = names.len().max(addresses.len());
        let host = |at: usize| {
            let port =
                *ports.get(at).filter(|_| ports.len() == count).or(ports.first().filter(|_| ports.len() == 1))?;
            let address = addresses.get(at).copied().filter(|address| !address.is_empty());
            let name = names.get(at).copied().filter(|name| !name.is_empty()).or(address).unwrap_or(usual_name);
            Some(Host {
                name: name.to_owned(),
                port: if port.is_empty() { usual_port } else { port.parse().ok()? },
                address: address.map(str::parse).transpose().ok()?,
            })
        };
        let cure = "give one port from 1 to 65535, or one for each host, and only numbers as `hostaddr`";
        (0..count)
            .map(host)
            .collect::<Option<_>>()
            .ok_or_else(|| AccessError::refusal("the URL's hosts are malformed", cure))
    }

    /// Takes the parts that both engines have. TLS is off in the result.
    fn url(&mut self, engine: Engine, hosts: Vec<Host>) -> Url {
        Url {
            engine,
            hosts,
            user: self.take("user").unwrap_or_default(),
            password: self.take("password").unwrap_or_default(),
            database: self.take("dbname").unwrap_or_default(),
            tls: Tls { mode: TlsMode::Disable, roots: None, client: None, key_password: None },
            target: Target::Any,
            options: self.take("options"),
            application_name: self.take("application_name"),
            channel_binding: "prefer",
            starts_with_tls: false,
        }
    }

    fn client(&mut self, [certificate, key]: [&str; 2]) -> Result<Option<[PathBuf; 2]>, AccessError> {
        match (self.take(certificate), self.take(key)) {
            (Some(certificate), Some(key)) => Ok(Some([certificate.into(), key.into()])),
            (None, None) => Ok(None),
            _ => Err(AccessError::refusal(format!("the URL has only one of {certificate} and {key}"), "give both")),
        }
    }

    fn postgres(&mut self, environment: Environment<'_>) -> Result<Url, AccessError> {
        let mut fall_back = |name: &str, value: Option<String>| {
            if let Some(value) = value.filter(|value| !value.is_empty()) {
                self.0.entry(name.to_owned()).or_insert(value);
            }
        };
        for (name, variable) in POSTGRES.into_iter().filter(|(_, variable)| !variable.is_empty()) {
            fall_back(name, environment(variable));
        }
        fall_back("user", environment("USER"));
        let in_home = |file: &str| Some(format!("{}/.postgresql/{file}", environment("HOME")?));
        for (name, file) in [("sslrootcert", "root.crt"), ("sslcert", "postgresql.crt"), ("sslkey", "postgresql.key")] {
            fall_back(name, in_home(file).filter(|path| std::path::Path::new(path).exists()));
        }

        let roots = self
            .take("sslrootcert")
            .map(|path| if path == "system" { Roots::System } else { Roots::File(path.into()) });
        let modes = [
            ("disable", TlsMode::Disable),
            ("allow", TlsMode::Allow),
            ("prefer", TlsMode::Prefer),
            ("require", TlsMode::Require),
            ("verify-ca", TlsMode::VerifyCa),
            ("verify-full", TlsMode::VerifyFull),
        ];
        let mode = match (self.choice("sslmode", &modes)?, &roots) {
            (None | Some(TlsMode::VerifyFull), Some(Roots::System)) => TlsMode::VerifyFull,
            (_, Some(Roots::System)) => {
                let cause = "with sslrootcert=system and this sslmode, anyone's certificate would do";
                return Err(AccessError::refusal(cause, "write sslmode=verify-full"));
            }
            (Some(TlsMode::Require), Some(_)) => TlsMode::VerifyCa,
            (mode, _) => mode.unwrap_or(TlsMode::Prefer),
        };
        let targets = [
            ("any", Target::Any),
            ("read-write", Target::Primary),
            ("primary", Target::Primary),
            ("read-only", Target::Standby),
            ("standby", Target::Standby),
            ("prefer-standby", Target::PreferStandby),
        ];
        let bindings = ["disable", "prefer", "require"].map(|name| (name, name));
        let hosts = self.hosts("/var/run/postgresql", 5432)?;
        let url = self.url(Engine::Postgres, hosts);
        Ok(Url {
            database: if url.database.is_empty() { url.user.clone() } else { url.database },
            tls: Tls {
                mode,
                roots,
                client: self.client(["sslcert", "sslkey"])?,
                key_password: self.take("sslpassword"),
            },
            target: self.choice("target_session_attrs", &targets)?.unwrap_or(Target::Any),
            channel_binding: self.choice("channel_binding", &bindings)?.unwrap_or("prefer"),
            starts_with_tls: self.choice("sslnegotiation", &[("postgres", false), ("direct", true)])?.unwrap_or(false),
            ..url
        })
    }

    fn mysql(&mut self) -> Result<Url, AccessError> {
        let modes = [
            ("DISABLED", TlsMode::Disable),
            ("PREFERRED", TlsMode::Prefer),
            ("REQUIRED", TlsMode::Require),
            ("VERIFY-CA", TlsMode::VerifyCa),
            ("VERIFY-IDENTITY", TlsMode::VerifyFull),
        ];
        let flags = [("true", true), ("1", true), ("on", true), ("false", false), ("0", false), ("off", false)];
        let (roots, client) =
            (self.take("ssl-ca").map(|path| Roots::File(path.into())), self.client(["ssl-cert", "ssl-key"])?);
        // The two flags are those of MariaDB's client.
        let asked = [
            self.choice("ssl-mode", &modes)?,
            self.choice("ssl", &flags)?.map(|is_on| if is_on { TlsMode::Require } else { TlsMode::Disable }),
            self.choice("ssl-verify-server-cert", &flags)?.and_then(|is_on| is_on.then_some(TlsMode::VerifyFull)),
        ];
        let mode = match (asked.into_iter().flatten().max(), &roots) {
            (None | Some(TlsMode::Require), Some(_)) => TlsMode::VerifyCa,
            (mode, _) => mode.unwrap_or(TlsMode::Prefer),
        };
        let roots = roots.or((mode == TlsMode::VerifyFull).then_some(Roots::System));
        if let Some(socket) = self.take("socket") {
            self.0.insert("host".to_owned(), socket);
        }
        let hosts = self.hosts("localhost", 3306)?;
        if hosts.len() > 1 {
            return Err(AccessError::refusal(
                "the URL of MySQL has several hosts",
                "give the name that leads to the primary",
            ));
        }
        Ok(Url { tls: Tls { mode, roots, client, key_password: None }, ..self.url(Engine::MySql, hosts) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Url {
        Url::parse(text, &|_| None).unwrap_or_else(|error| panic!("{text}: {error}"))
    }

    #[test]
    fn each_form_gives_its_hosts_and_its_login() {
        for (text, expected) in [
            ("postgres://u:p%40@h/d", "u p@ d h:5432"),
            (" postgresql://u:a@b?c#d:e@h:1,[::1]:2,i/d%20e\n", "u a@b?c#d:e d e h:1 ::1:2 i:5432"),
            ("postgres:///d?host=a,b&port=7&user=u&password=p&connect_timeout=10", "u p d a:7 b:7"),
            ("postgres://u@%2Fcloudsql%2Fp%3Ar%3Ai", "u  u /cloudsql/p:r:i:5432"),
            ("postgres://u@/d?hostaddr=10.0.0.1&gssencmode=disable", "u  d 10.0.0.1:5432"),
            ("mariadb://u:p@h/d?charset=utf8mb4", "u p d h:3306"),
            ("mysql://u@localhost/d?socket=/run/my.sock", "u  d /run/my.sock:3306"),
        ] {
            let Url { user, password, database, hosts, .. } = parse(text);
            let hosts: Vec<_> = hosts.iter().map(|host| format!("{}:{}", host.name, host.port)).collect();
            assert_eq!(format!("{user} {password} {database} {}", hosts.join(" ")), expected);
        }
    }

    #[test]
    fn tls_is_never_less_than_the_url_or_the_environment_asks() {
        for (text, mode) in [
            ("postgres://h/d", TlsMode::Prefer),
            ("postgres://h/d?ssl=true", TlsMode::Require),
            ("postgres://h/d?sslmode=require&sslrootcert=ca.pem", TlsMode::VerifyCa),
            ("postgres://h/d?sslrootcert=system", TlsMode::VerifyFull),
            ("mysql://h/d", TlsMode::Prefer),
            ("mysql://h/d?sslMode=required", TlsMode::Require),
            ("mysql://h/d?ssl_ca=ca.pem", TlsMode::VerifyCa),
            ("mysql://h/d?ssl-mode=VERIFY_IDENTITY", TlsMode::VerifyFull),
            ("mysql://h/d?ssl=0&ssl-verify-server-cert", TlsMode::VerifyFull),
        ] {
            assert_eq!(parse(text).tls.mode, mode, "{text}");
        }
        let environment = |name: &str| (name == "PGSSLMODE").then(|| "require".to_owned());
        let modes = ["", "?sslmode=disable"].map(|query| Url::parse(&format!("postgres://h/d{query}"), &environment));
        assert_eq!(modes.map(|url| url.unwrap().tls.mode), [TlsMode::Require, TlsMode::Disable]);
    }

    #[test]
    fn each_fault_is_named_and_no_password_is() {
        for (text, words) in [
            ("postgres://u:horse@h/d?sslmod=require", "`sslmod` is not supported"),
            ("postgres://u:horse@h/d?sslcrl=list.pem", "`sslcrl` is not supported"),
            ("postgres://u:horse@h/d?gssencmode=require", "`gssencmode` is not supported"),
            ("postgres://u:horse@h/d?sslmode=horse", "write disable or allow"),
            ("postgres://u:horse@h/d?sslmode=verify-full", "add sslrootcert=FILE"),
            ("postgres://u:horse@h/d?sslmode=require&sslrootcert=system", "write sslmode=verify-full"),
            ("postgres://u:horse@h/d?sslkey=key.pem", "only one of sslcert and sslkey"),
            ("postgres://u:horse/?horse@h/d", "percent-encoded"),
            ("postgres://u:horse@a,b/d?port=1,2,3", "one for each host"),
            ("jdbc:postgresql://h/d?password=horse", "remove `jdbc:`"),
            ("mysql://u:horse@h/d?tls=true", "`tls` is not supported"),
            ("mysql://u:horse@h/d?ssl-mode=VERIFY_CA", "add ssl-ca=FILE"),
            ("mysql://u:horse@a,b/d", "several hosts"),
        ] {
            let said = Url::parse(text, &|_| None).err().expect(text).to_string();
            assert!(said.contains(words) && !said.contains("horse"), "{text}: {said}");
        }
    }
}
