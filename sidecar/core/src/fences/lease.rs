//! Leases, and the message authentication code that keeps clients from forging them.

use std::{fmt, hash::Hasher, str::FromStr};

use fenceline_schemas::MAX_KEY_BYTES;
use siphasher::sip::SipHasher24;

use crate::{refusal::Refusal, time::Moment, token};

/// Shows that a reader missed a key at a certain moment in this sidecar's order of invalidations.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lease {
    issuer: u64,
    at: Moment,
    mac: u64,
}

impl Lease {
    /// When it was issued. This is not verified, so trust it only for a lease that never left the process.
    pub fn at(self) -> Moment {
        self.at
    }
}

/// Signs and verifies this process's leases.
pub struct Issuer {
    pub id: u64,
    secret: [u8; 16],
}

impl Issuer {
    pub fn new(id: u64, secret: [u8; 16]) -> Issuer {
        Issuer { id, secret }
    }

    pub fn issue(&self, key: &[u8], at: Moment) -> Lease {
        let mut mac = SipHasher24::new_with_key(&self.secret);
        mac.write_u64(at.0);
        mac.write(key);
        Lease { issuer: self.id, at, mac: mac.finish() }
    }

    /// For a reader that learns its key only once it has the value. It is signed for a key that is too long to be real.
    pub fn issue_for_any(&self, at: Moment) -> Lease {
        self.issue(&[0; MAX_KEY_BYTES + 2], at)
    }

    /// When the lease was issued, provided that this process issued it for this key or for any key.
    pub fn verify(&self, key: &[u8], lease: Lease) -> Result<Moment, Refusal> {
        if lease.issuer != self.id {
            Err(Refusal::ForeignLease)
        } else if lease != self.issue(key, lease.at) && lease != self.issue_for_any(lease.at) {
            Err(Refusal::ForgedLease)
        } else {
            Ok(lease.at)
        }
    }
}

impl fmt::Display for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        token::write([self.issuer, self.at.0, self.mac], f)
    }
}

impl FromStr for Lease {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Lease, Refusal> {
        let [issuer, at, mac] = token::parse(text).ok_or(Refusal::ForgedLease)?;
        Ok(Lease { issuer, at: Moment(at), mac })
    }
}
