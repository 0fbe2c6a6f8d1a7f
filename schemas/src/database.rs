//! Redis's numbered databases, for cached keys.
//!
//! A key of a database other than 0 is held under its name with a tag appended. The tag is left out wherever a key is
//! matched with an invalidation, so a rule or a `DEL` ends the key in every database, and no database reads another's.

/// `SELECT` takes the numbers below this.
pub const COUNT: u8 = 64;

const MARK: [u8; 4] = *b"\xff\0db";

/// The name under which a database's key is stored.
pub fn tag(key: &[u8], database: u8) -> Vec<u8> {
    if database == 0 { key.to_vec() } else { [key, &MARK, &[database]].concat() }
}

/// Splits a stored key into the name that its client uses and its database.
#[inline]
pub fn untag(key: &[u8]) -> (&[u8], u8) {
    match key.split_last_chunk() {
        Some((name, &[a, b, c, d, database @ 1..COUNT])) if [a, b, c, d] == MARK => (name, database),
        _ => (key, 0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tag_never_changes_since_snapshots_and_the_tier_hold_it() {
        assert_eq!(tag(b"k", 5), b"k\xff\0db\x05");
        for database in 0..COUNT {
            assert_eq!(untag(&tag(b"", database)), (&b""[..], database));
        }
        assert_eq!(untag(b"k\xff\0db\0").1 + untag(b"k\xff\0db\x40").1, 0);
    }
}
