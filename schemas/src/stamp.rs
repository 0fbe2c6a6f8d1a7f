//! An entry of the shared tier.
//!
//! ```text
//! format: "1" or "2"  bus: 16 hex digits  offset: 20 digits  version + 2^63: 20 digits
//! expires_ms:i64  read_ms:i64  flags:u8  dependencies, in format 2 only  value
//! ```
//!
//! Both formats are current: an entry has format 2 exactly if its value has [dependencies]. The last release refuses
//! format 2 with an empty list. During a roll-out its pods would then not notice that a plain `SET` has replaced another
//! pod's value, and would leave that value cached there.
//!
//! Two bits of the flags hold the `Basis`. An entry with neither set is unproved.
//!
//! The first fields are text of a fixed width, so that a script in Redis can compare them exactly, where Lua's numbers
//! would round. The others are little-endian.

use std::ops::Range;

use crate::{
    dependencies,
    position::{BusId, Position},
    record::Version,
};

const PLAIN_FORMAT: u8 = b'1';
const DEPENDENT_FORMAT: u8 = b'2';
/// The length of an entry up to and including its flags.
pub const HEADER_BYTES: usize = 74;
const HAS_VALUE: u8 = 1;
const HAS_VERSION: u8 = 1 << 1;
const LZ4: u8 = 1 << 2;
const BASIS_SHIFT: u8 = 3;
const MIN_COMPRESSED_BYTES: usize = 1024;

// The byte ranges of the fields that the tier's scripts use.
pub const BUS: Range<usize> = 1..17;
pub const OFFSET: Range<usize> = 17..37;
pub const VERSION: Range<usize> = 37..57;
pub const EXPIRES: Range<usize> = 57..65;

/// Why a value may be served. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Basis {
    /// The value was read recently. In a bounded namespace it expires `max_lag` after that read.
    #[default]
    Unproved = 0,
    /// Verified rules cover the value, so it will be invalidated if its rows change.
    Proved = 1,
    /// The value was read so soon after an invalidation that it may be the old one, so it expires early.
    Doubted = 2,
    /// The application wrote the value, which comes from no read.
    Written = 3,
}

impl Basis {
    /// Reads the lowest two bits.
    pub fn from_bits(bits: u8) -> Basis {
        [Basis::Unproved, Basis::Proved, Basis::Doubted, Basis::Written][usize::from(bits & 3)]
    }
}

/// When and on what basis a value was read, as recorded by the pod that filled it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    /// How far that pod had applied the bus when it gave out the lease.
    pub position: Position,
    /// The lease's time on that pod's wall clock.
    pub read_ms: i64,
    pub expires_ms: i64,
    pub version: Option<Version>,
    pub basis: Basis,
}

/// A decoded entry.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TierEntry {
    pub stamp: Stamp,
    /// `None` if there is no such row.
    pub value: Option<Vec<u8>>,
    pub dependencies: Vec<Vec<u8>>,
}

/// The text of the `BUS` and `OFFSET` fields.
pub fn position_text(position: Position) -> String {
    format!("{:016x}{:020}", position.bus.0, position.offset)
}

/// The inverse of `position_text`.
pub fn parse_position(text: &[u8]) -> Option<Position> {
    let (bus, offset) = str::from_utf8(text).ok()?.split_at_checked(BUS.len())?;
    Some(Position { bus: BusId(u64::from_str_radix(bus, 16).ok()?), offset: offset.parse().ok()? })
}

impl Stamp {
    /// Encodes a whole entry. A large value is compressed if that saves an eighth.
    pub fn encode(&self, value: Option<&[u8]>, dependencies: &[Vec<u8>]) -> Vec<u8> {
        let plain = value.unwrap_or_default();
        let packed = (plain.len() > MIN_COMPRESSED_BYTES).then(|| lz4_flex::block::compress_prepend_size(plain));
        let packed = packed.filter(|packed| packed.len() < plain.len() - plain.len() / 8);
        let flags = (HAS_VALUE * u8::from(value.is_some()))
            | (HAS_VERSION * u8::from(self.version.is_some()))
            | (LZ4 * u8::from(packed.is_some()))
            | (self.basis as u8) << BASIS_SHIFT;
        let version = self.version.map_or(0, |version| version.0.cast_unsigned() ^ (1 << 63));
        let (format, dependencies) = if dependencies.is_empty() {
            (PLAIN_FORMAT, Vec::new())
        } else {
            (DEPENDENT_FORMAT, dependencies::encode(dependencies))
        };
        let text = format!("{}{}{version:020}", char::from(format), position_text(self.position));
        let times = [self.expires_ms, self.read_ms].map(i64::to_le_bytes);
        [text.as_bytes(), times.as_flattened(), &[flags], &dependencies, packed.as_deref().unwrap_or(plain)].concat()
    }

    /// Decodes an entry's first `HEADER_BYTES`. Also returns whether the entry has a value.
    pub fn decode(bytes: &[u8]) -> Option<(Stamp, bool)> {
        let header = bytes
            .first_chunk::<HEADER_BYTES>()
            .filter(|header| [PLAIN_FORMAT, DEPENDENT_FORMAT].contains(&header[0]))?;
        let (&[expires_ms, read_ms], &[flags]) = header[EXPIRES.start..].as_chunks::<8>() else { return None };
        let version = Version((str::from_utf8(&header[VERSION]).ok()?.parse::<u64>().ok()? ^ (1 << 63)).cast_signed());
        let stamp = Stamp {
            position: parse_position(&header[BUS.start..OFFSET.end])?,
            read_ms: i64::from_le_bytes(read_ms),
            expires_ms: i64::from_le_bytes(expires_ms),
            version: (flags & HAS_VERSION != 0).then_some(version),
            basis: Basis::from_bits(flags >> BASIS_SHIFT),
        };
        Some((stamp, flags & HAS_VALUE != 0))
    }
}

impl TierEntry {
    /// Returns `None` for an unknown format, for damage, or for a value over `max_bytes`.
    pub fn decode(bytes: &[u8], max_bytes: usize) -> Option<TierEntry> {
        let (stamp, has_value) = Stamp::decode(bytes)?;
        let (flags, mut body) = (bytes[HEADER_BYTES - 1], &bytes[HEADER_BYTES..]);
        let dependencies =
            if bytes[0] == DEPENDENT_FORMAT { dependencies::decode(&mut body).ok()? } else { Vec::new() };
        let value = if flags & LZ4 == 0 {
            Some(body).filter(|body| body.len() <= max_bytes)?.to_vec()
        } else {
            let (size, packed) =
                lz4_flex::block::uncompressed_size(body).ok().filter(|&(size, _)| size <= max_bytes)?;
            lz4_flex::block::decompress(packed, size).ok().filter(|value| value.len() == size)?
        };
        Some(TierEntry { stamp, value: has_value.then_some(value), dependencies })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const GOLDEN: &[u8] = include_bytes!("../golden/tier-entry.v1.bin");
    const STAMP: Stamp = Stamp {
        position: Position { bus: BusId(0x0123_4567_89ab_cdef), offset: 77 },
        read_ms: 1_800_000_000_000,
        expires_ms: 1_800_000_030_000,
        version: Some(Version(-7)),
        basis: Basis::Unproved,
    };

    #[test]
    fn golden_entry_of_format_1_opens_whole() {
        assert_eq!(
            TierEntry::decode(GOLDEN, 2100),
            Some(TierEntry { stamp: STAMP, value: Some(b"a11ce00".repeat(300)), dependencies: Vec::new() })
        );
        assert_eq!(TierEntry::decode(GOLDEN, 2099), None);
        assert!((0..GOLDEN.len()).all(|length| TierEntry::decode(&GOLDEN[..length], 2100).is_none()));
    }

    #[test]
    fn golden_entry_of_format_2_opens_whole_and_keeps_what_the_scripts_read() {
        let (golden, dependencies) =
            (include_bytes!("../golden/tier-entry.v2.bin"), vec![b"ref:1/main".into(), b"\xff\0".into()]);
        assert_eq!(STAMP.encode(Some(b"3 1"), &dependencies), golden);
        assert_eq!(
            TierEntry::decode(golden, 3),
            Some(TierEntry { stamp: STAMP, value: Some(b"3 1".into()), dependencies })
        );
        assert_eq!(golden[1..HEADER_BYTES - 1], GOLDEN[1..HEADER_BYTES - 1]);
        assert!((0..golden.len() - 3).all(|length| TierEntry::decode(&golden[..length], 3).is_none()));
    }

    #[test]
    fn entry_without_dependencies_is_written_in_format_1() {
        assert_eq!(STAMP.encode(Some(b"3 1"), &[])[..HEADER_BYTES - 1], GOLDEN[..HEADER_BYTES - 1]);
    }

    #[test]
    fn basis_keeps_its_bits() {
        for (basis, flags) in [(Basis::Proved, 0b01011), (Basis::Doubted, 0b10011), (Basis::Written, 0b11011)] {
            let stamp = Stamp { basis, ..STAMP };
            let bytes = stamp.encode(Some(b"a"), &[]);
            assert_eq!((bytes[HEADER_BYTES - 1], Stamp::decode(&bytes)), (flags, Some((stamp, true))));
        }
    }

    proptest! {
        #[test]
        fn entry_survives_its_bytes_and_its_versions_sort_as_text(a: Option<i64>, b: i64, value: Option<Vec<u8>>) {
            let [one, other] = [a, Some(b)].map(|version| Stamp { version: version.map(Version), ..STAMP });
            let bytes = one.encode(value.as_deref(), &[]);
            prop_assert_eq!(bytes[VERSION].cmp(&other.encode(None, &[])[VERSION]), a.unwrap_or(i64::MIN).cmp(&b));
            prop_assert_eq!(TierEntry::decode(&bytes, 1000), Some(TierEntry { stamp: one, value, dependencies: Vec::new() }));
        }

        #[test]
        fn damaged_entry_never_gives_more_than_the_limit(at in 0..GOLDEN.len(), byte: u8) {
            let mut bytes = GOLDEN.to_vec();
            bytes[at] = byte;
            prop_assert!(TierEntry::decode(&bytes, 2100).and_then(|entry| entry.value).is_none_or(|value| value.len() <= 2100));
        }
    }
}
