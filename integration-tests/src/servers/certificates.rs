//! TLS certificates for the databases and their clients.

use std::path::{Path, PathBuf};

use crate::shell::run;

/// A private certificate authority, with a server and a client certificate. The files are world-readable.
pub struct CertificateAuthority {
    dir: PathBuf,
}

impl CertificateAuthority {
    /// The server's certificate is for `localhost` alone, and the client's for the user `certified`.
    pub fn new(dir: &Path) -> CertificateAuthority {
        let new = "openssl req -x509 -newkey rsa:2048 -nodes";
        let signed = format!("{new} -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false");
        run(
            &format!(
                "mkdir -m 755 '{0}' && cd '{0}' && {new} -subj /CN=authority -out ca.pem -keyout ca.key \
                 && {signed} -subj /CN=database -addext subjectAltName=DNS:localhost -out server.pem -keyout server.key \
                 && {signed} -subj /CN=certified -out client.pem -keyout client.key && chmod 644 *",
                dir.display()
            ),
            "",
        );
        CertificateAuthority { dir: dir.to_owned() }
    }

    /// The path of a file: `ca.pem`, or `server` or `client` with `.pem` or `.key`.
    pub fn file(&self, name: &str) -> String {
        self.dir.join(name).display().to_string()
    }
}
