//! The connector's settings for reaching the database: the same hosts and the same TLS as in the URL.

use anyhow::{Result, ensure};
use fenceline_invalidator::database::{
    Session,
    tls::{Roots, Tls, TlsMode},
    url::{Host, Url},
};
use openssl::sha::sha1;

use super::{
    connector::Flavour,
    folder::{Folder, absolute},
};

pub type Pairs = Vec<(&'static str, String)>;

/// The settings for hosts and TLS. Java reads no PEM file in most places, so this also writes key stores into the
/// folder.
pub fn settings(session: &mut Session, flavour: Flavour, folder: &Folder) -> Result<Pairs> {
    let url = session.url.clone();
    let mut settings = hosts(&url)?;
    let client =
        url.tls.client_archive()?.map(|archive| folder.write_bytes("client.p12", &archive, 0o600)).transpose()?;
    let password = || Tls::ARCHIVE_PASSWORD.to_owned();
    if flavour == Flavour::Postgres {
        settings.extend(postgres(&url)?);
        settings.extend(
            client.into_iter().flat_map(|path| [("database.sslkey", path), ("database.sslpassword", password())]),
        );
        return Ok(settings);
    }
    let is_encrypted =
        session.row("show session status like 'Ssl_cipher'")?.get(1).is_some_and(|name| !name.is_empty());
    let (mysql, mariadb) = match url.tls.mode {
        TlsMode::Disable => ("disabled", "disable"),
        // MariaDB's connector cannot choose by itself.
        TlsMode::Allow | TlsMode::Prefer => ("preferred", if is_encrypted { "trust" } else { "disable" }),
        TlsMode::Require => ("required", "trust"),
        TlsMode::VerifyCa => ("verify_ca", "verify-ca"),
        TlsMode::VerifyFull => ("verify_identity", "verify-full"),
    };
    settings.push(("database.ssl.mode", if flavour == Flavour::MySql { mysql } else { mariadb }.to_owned()));
    // Without TLS, MySQL's usual login needs the server's public key.
    settings.extend(
        (flavour == Flavour::MySql && !is_encrypted).then(|| ("database.allowPublicKeyRetrieval", "true".to_owned())),
    );
    if let Some(roots) = url.tls.root_certificates()? {
        let path = folder.write_bytes("truststore.jks", &trust_store(&roots), 0o644)?;
        settings.extend([("database.ssl.truststore", path), ("database.ssl.truststore.password", password())]);
    }
    settings.extend(
        client
            .into_iter()
            .flat_map(|path| [("database.ssl.keystore", path), ("database.ssl.keystore.password", password())]),
    );
    Ok(settings)
}

fn hosts(url: &Url) -> Result<Pairs> {
    ensure!(
        !url.hosts.iter().any(Host::is_socket),
        "a connector cannot use a unix socket; give --database a host and a port"
    );
    ensure!(!url.user.is_empty(), "the URL names no user; write it as user:password@host");
    let name = |host: &Host| match host.address.filter(|_| url.tls.mode != TlsMode::VerifyFull) {
        Some(address) => address.to_string(),
        None => host.name.clone(),
    };
    let (first, others) = (&url.hosts[0], &url.hosts[1..]);
    ensure!(!name(first).contains(':'), "Debezium takes no IPv6 address; give --database a name for it");
    // Debezium takes one host and one port. But it passes `<hostname>:<port>` to its driver and does not check
    // `driver.port`, so further hosts go there.
    let spelt = |host: &Host| match name(host) {
        name if name.contains(':') => format!(",[{name}]:{}", host.port),
        name => format!(",{name}:{}", host.port),
    };
    let ports = others.iter().fold(first.port.to_string(), |list, host| list + &spelt(host));
    Ok(vec![
        ("database.hostname", name(first)),
        (if others.is_empty() { "database.port" } else { "driver.port" }, ports),
    ])
}

fn postgres(url: &Url) -> Result<Pairs> {
    let mode = match url.tls.mode {
        TlsMode::Disable => "disable",
        TlsMode::Allow => "allow",
        TlsMode::Prefer => "prefer",
        TlsMode::Require => "require",
        TlsMode::VerifyCa => "verify-ca",
        TlsMode::VerifyFull => "verify-full",
    };
    // During a failover the task then waits for the promotion, where a standby would make it fail.
    let mut settings = vec![("database.sslmode", mode.to_owned()), ("database.targetServerType", "primary".to_owned())];
    settings.extend(match url.tls.roots.as_ref().filter(|_| url.tls.verifies_chain()) {
        Some(Roots::File(path)) => Some(("database.sslrootcert", absolute(path)?)),
        Some(Roots::System) => Some(("database.sslfactory", "org.postgresql.ssl.DefaultJavaSSLFactory".to_owned())),
        None => None,
    });
    settings.extend(url.options.clone().map(|options| ("database.options", options)));
    settings
        .extend((url.channel_binding != "prefer").then(|| ("database.channelBinding", url.channel_binding.to_owned())));
    settings.extend(url.starts_with_tls.then(|| ("database.sslNegotiation", "direct".to_owned())));
    Ok(settings)
}

/// Builds a Java key store (JKS) from certificates in DER: a header, the entries, and a digest.
fn trust_store(certificates: &[Vec<u8>]) -> Vec<u8> {
    const TRUSTED_CERTIFICATE: u32 = 2;
    let text = |text: &str| [&(text.len() as u16).to_be_bytes()[..], text.as_bytes()].concat();
    let mut store = [0xfeed_feed, 2, certificates.len() as u32].map(u32::to_be_bytes).concat();
    for (at, certificate) in certificates.iter().enumerate() {
        let (kind, made_ms, length) =
            (TRUSTED_CERTIFICATE.to_be_bytes(), [0; 8], (certificate.len() as u32).to_be_bytes());
        store
            .extend([&kind[..], &text(&format!("root-{at}")), &made_ms, &text("X.509"), &length, certificate].concat());
    }
    let password: Vec<_> = Tls::ARCHIVE_PASSWORD.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let digest = sha1(&[&password[..], b"Mighty Aphrodite", &store].concat());
    [&store[..], &digest].concat()
}
