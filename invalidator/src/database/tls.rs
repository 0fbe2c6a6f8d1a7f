//! What a database's URL asks of TLS, and the files that it names.

use std::path::{Path, PathBuf};

use openssl::{pkcs12::Pkcs12, pkey::PKey, stack::Stack, x509::X509};

use crate::AccessError;

/// From the weakest to the strongest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsMode {
    Disable,
    /// TLS only if the server refuses a plain connection.
    Allow,
    Prefer,
    /// TLS with any certificate.
    Require,
    VerifyCa,
    /// The certificate must also have the host's name.
    VerifyFull,
}

/// The only certificate authorities that are trusted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Roots {
    System,
    File(PathBuf),
}

/// The URL's TLS settings. They may hold a password, so there is no `Debug`.
#[derive(Clone)]
pub struct Tls {
    pub mode: TlsMode,
    pub roots: Option<Roots>,
    /// The client's certificate and its key.
    pub client: Option<[PathBuf; 2]>,
    pub key_password: Option<String>,
}

impl Tls {
    /// The password of the archive from `client_archive`. It protects nothing, but Java accepts no empty one.
    pub const ARCHIVE_PASSWORD: &str = "fenceline";

    pub fn verifies_chain(&self) -> bool {
        self.mode >= TlsMode::VerifyCa
    }

    /// The trusted certificates in DER. `None` unless they come from a file and the chain is to be verified.
    pub fn root_certificates(&self) -> Result<Option<Vec<Vec<u8>>>, AccessError> {
        let Some(Roots::File(path)) = self.roots.as_ref().filter(|_| self.verifies_chain()) else { return Ok(None) };
        certificates(path)?
            .iter()
            .map(|certificate| certificate.to_der().map_err(|why| unusable(path, why)))
            .collect::<Result<_, _>>()
            .map(Some)
    }

    /// The client's certificate and key as PKCS #12, under the name that PostgreSQL's Java driver looks for.
    pub fn client_archive(&self) -> Result<Option<Vec<u8>>, AccessError> {
        let Some([certificate, key_path]) = &self.client else { return Ok(None) };
        let (mut chain, key) = (certificates(certificate)?, read(key_path)?);
        let key =
            PKey::private_key_from_pem_passphrase(&key, self.key_password.as_deref().unwrap_or_default().as_bytes());
        let archive = key.and_then(|key| {
            let (leaf, mut issuers) = (chain.remove(0), Stack::new()?);
            chain.into_iter().try_for_each(|certificate| issuers.push(certificate))?;
            Pkcs12::builder().name("user").pkey(&key).cert(&leaf).ca(issuers).build2(Tls::ARCHIVE_PASSWORD)?.to_der()
        });
        archive.map(Some).map_err(|why| unusable(key_path, why))
    }
}

fn certificates(path: &Path) -> Result<Vec<X509>, AccessError> {
    let all = X509::stack_from_pem(&read(path)?).map_err(|why| unusable(path, why))?;
    if all.is_empty() { Err(unusable(path, "it holds no certificate")) } else { Ok(all) }
}

fn read(path: &Path) -> Result<Vec<u8>, AccessError> {
    std::fs::read(path).map_err(|why| unusable(path, why))
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> AccessError {
    let cause = format!("{}, which the database's URL names, cannot be used: {why}", path.display());
    AccessError::refusal(cause, "put the file there, in PEM form, and let this user read it")
}
