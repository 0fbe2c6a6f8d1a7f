//! The webhook's certificate, which is read again whenever its files change.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};
use openssl::{
    asn1::Asn1Time,
    pkey::PKey,
    ssl::{SslAcceptor, SslMethod},
    x509::X509,
};
use parking_lot::Mutex;
use prometheus::IntGauge;

/// The TLS identity in use. `expiry` reports when it ends.
pub struct Certificate {
    /// The paths of the certificate and of its key.
    paths: [PathBuf; 2],
    current: Mutex<Loaded>,
    expiry: IntGauge,
}

struct Loaded {
    /// The contents that were last tried, valid or not.
    files: [Vec<u8>; 2],
    /// Built from the last valid contents.
    acceptor: SslAcceptor,
}

impl Certificate {
    pub fn load(paths: [PathBuf; 2], expiry: IntGauge) -> Result<Certificate> {
        let files = read(&paths)?;
        let acceptor = acceptor(&files, &expiry)?;
        Ok(Certificate { paths, current: Mutex::new(Loaded { files, acceptor }), expiry })
    }

    pub fn acceptor(&self) -> SslAcceptor {
        self.current.lock().acceptor.clone()
    }

    /// Loads the files if they changed. Halfway through a rotation they may not match, and then the previous pair stays.
    pub fn reload(&self) {
        let mut current = self.current.lock();
        let Some(files) = read(&self.paths).ok().filter(|files| *files != current.files) else { return };
        match acceptor(&files, &self.expiry) {
            Ok(acceptor) => {
                tracing::info!("serving a new certificate");
                current.acceptor = acceptor;
            }
            Err(error) => tracing::warn!(error = format!("{error:#}"), "keeping the certificate before"),
        }
        current.files = files;
    }
}

fn read(paths: &[PathBuf; 2]) -> Result<[Vec<u8>; 2]> {
    let read = |path: &PathBuf| {
        fs::read(path)
            .with_context(|| format!("cannot read {}; mount the webhook's certificate and key", path.display()))
    };
    Ok([read(&paths[0])?, read(&paths[1])?])
}

fn acceptor([chain, key]: &[Vec<u8>; 2], expiry: &IntGauge) -> Result<SslAcceptor> {
    let chain = X509::stack_from_pem(chain).unwrap_or_default();
    let (leaf, issuers) = chain.split_first().context("--tls-cert holds no certificate in PEM")?;
    let key = PKey::private_key_from_pem_passphrase(key, b"")
        .context("--tls-key holds no key in PEM, or one with a passphrase")?;
    let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
    builder.set_certificate(leaf)?;
    issuers.iter().try_for_each(|issuer| builder.add_extra_chain_cert(issuer.clone()))?;
    builder
        .set_private_key(&key)
        .and_then(|()| builder.check_private_key())
        .context("--tls-key is not the key of --tls-cert")?;
    let since_1970 = Asn1Time::from_unix(0)?.diff(leaf.not_after())?;
    expiry.set(i64::from(since_1970.days) * 86_400 + i64::from(since_1970.secs));
    Ok(builder.build())
}
