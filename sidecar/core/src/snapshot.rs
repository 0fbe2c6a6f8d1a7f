//! The snapshot's bytes, with numbers in little-endian order:
//!
//! ```text
//! file   = "fenceline snapshot\n"  format:u32  zstd frame with checksum { header  entry*  0:u8 }
//! header = bus:u64  offset:u64  taken_unix_ms:i64
//! entry  = flags:u8  key length:u16  value length:u32  version:i64  read_ms:i64  expires_ms:i64  key  [dependencies]  value
//! ```
//!
//! Format 2 is written. Format 1, which is still read, is the same without entries that have [dependencies].
//! Two of the flags hold the entry's `Basis`. An entry without them counts as proved if it is covered when it is restored.
//! An entry's times count from `taken_unix_ms`, and the largest `expires_ms` is "never".

use std::{
    io::{self, BufReader, BufWriter, ErrorKind, Read, Write},
    time::Duration,
};

use fenceline_schemas::{BusId, Position, Version, dependencies, stamp::Basis};

use crate::time::Moment;

const MAGIC: &[u8; 19] = b"fenceline snapshot\n";
const FORMAT: u32 = 2;
const OLDEST_FORMAT: u32 = 1;
/// A file cannot make its reader allocate a window of more than two to this power.
const WINDOW_LOG: u32 = 19;

const ENTRY: u8 = 1;
const HAS_VALUE: u8 = 1 << 1;
const HAS_VERSION: u8 = 1 << 2;
const RENEWABLE: u8 = 1 << 3;
const DEPENDENT: u8 = 1 << 4;
const BASIS_SHIFT: u8 = 5;

/// One entry of a snapshot.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SavedEntry {
    pub key: Vec<u8>,
    /// `None` if there is no such row.
    pub value: Option<Vec<u8>>,
    pub version: Option<Version>,
    /// When it was read from its source, which its TTL ceiling counts from.
    pub read_at: Moment,
    pub expires: Moment,
    /// No doubt about an invalidation shortens its life, so it may be refreshed early.
    pub renewable: bool,
    pub basis: Basis,
    pub depends: Vec<Vec<u8>>,
}

/// Where on the bus, and when, a snapshot was begun.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub position: Position,
    pub taken_unix_ms: i64,
}

/// Writes a snapshot. It is complete only after `finish`.
pub struct Writer<W: Write> {
    out: BufWriter<zstd::Encoder<'static, W>>,
    taken: Moment,
}

impl<W: Write> Writer<W> {
    /// `taken` is the header's time on this process's clock.
    pub fn new(mut out: W, header: Header, taken: Moment) -> io::Result<Writer<W>> {
        out.write_all(&[&MAGIC[..], &FORMAT.to_le_bytes()].concat())?;
        let mut encoder = zstd::Encoder::new(out, 1)?;
        encoder.include_checksum(true)?;
        encoder.window_log(WINDOW_LOG)?;
        let mut out = BufWriter::new(encoder);
        let words = [header.position.bus.0, header.position.offset, header.taken_unix_ms.cast_unsigned()];
        out.write_all(words.map(u64::to_le_bytes).as_flattened())?;
        Ok(Writer { out, taken })
    }

    pub fn add(&mut self, saved: &SavedEntry) -> io::Result<()> {
        let (value, is_dependent) = (saved.value.as_deref().unwrap_or_default(), !saved.depends.is_empty());
        let depends = if is_dependent { dependencies::encode(&saved.depends) } else { Vec::new() };
        let flags = [
            (saved.value.is_some(), HAS_VALUE),
            (saved.version.is_some(), HAS_VERSION),
            (saved.renewable, RENEWABLE),
            (is_dependent, DEPENDENT),
        ];
        let flags = flags.iter().filter(|(is_set, _)| *is_set).fold(ENTRY, |flags, (_, flag)| flags | flag);
        let flags = flags | (saved.basis as u8 ^ Basis::Proved as u8) << BASIS_SHIFT;
        let ms = |moment: Moment| match moment {
            Moment::FOREVER => i64::MAX,
            // Rounded toward the past.
            _ => (i128::from(moment.0) - i128::from(self.taken.0)).div_euclid(1_000_000) as i64,
        };
        let words =
            [saved.version.map_or(0, |version| version.0), ms(saved.read_at), ms(saved.expires)].map(i64::to_le_bytes);
        let (key_length, value_length) = ((saved.key.len() as u16).to_le_bytes(), (value.len() as u32).to_le_bytes());
        [&[flags][..], &key_length, &value_length, words.as_flattened(), &saved.key, &depends, value]
            .iter()
            .try_for_each(|part| self.out.write_all(part))
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.out.write_all(&[0])?;
        self.out.into_inner().map_err(io::IntoInnerError::into_error)?.finish()
    }
}

/// Reads a snapshot of either format.
pub struct Reader<R: Read> {
    input: BufReader<zstd::Decoder<'static, BufReader<R>>>,
    pub header: Header,
}

fn bytes<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn invalid(why: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}

impl<R: Read> Reader<R> {
    pub fn new(mut input: R) -> io::Result<Reader<R>> {
        if bytes(&mut input).ok().as_ref() != Some(MAGIC) {
            return Err(invalid("it is not a snapshot".to_owned()));
        }
        let format = u32::from_le_bytes(bytes(&mut input)?);
        if !(OLDEST_FORMAT..=FORMAT).contains(&format) {
            return Err(invalid(format!("its format {format} is from a later release")));
        }
        let mut decoder = zstd::Decoder::new(input)?;
        decoder.window_log_max(WINDOW_LOG)?;
        let mut input = BufReader::new(decoder);
        let mut word = || bytes(&mut input).map(u64::from_le_bytes);
        let position = Position { bus: BusId(word()?), offset: word()? };
        let header = Header { position, taken_unix_ms: word()?.cast_signed() };
        Ok(Reader { input, header })
    }

    /// Visits each entry whose value is within `max_value_bytes`. `taken` is the header's time on this
    /// process's clock. The checksum comes last, so no entry can be trusted unless this succeeds.
    pub fn read(mut self, taken: Moment, max_value_bytes: usize, mut visit: impl FnMut(SavedEntry)) -> io::Result<()> {
        let input = &mut self.input;
        while let [flags @ 1..=u8::MAX] = bytes(input)? {
            let key_length = u16::from_le_bytes(bytes(input)?);
            let value_length = u32::from_le_bytes(bytes(input)?);
            let mut word = || bytes(input).map(i64::from_le_bytes);
            let (version, read_ms, expires_ms) = (word()?, word()?, word()?);
            let mut key = vec![0; key_length.into()];
            input.read_exact(&mut key)?;
            let depends = if flags & DEPENDENT == 0 { Vec::new() } else { dependencies::decode(input)? };
            if value_length as usize > max_value_bytes {
                io::copy(&mut input.take(value_length.into()), &mut io::sink())?;
                continue;
            }
            let mut value = vec![0; value_length as usize];
            input.read_exact(&mut value)?;
            let moment = |ms: i64| match Duration::from_millis(ms.unsigned_abs()) {
                time if ms < 0 => taken.back(time),
                time => taken + time,
            };
            visit(SavedEntry {
                key,
                value: (flags & HAS_VALUE != 0).then_some(value),
                version: (flags & HAS_VERSION != 0).then_some(Version(version)),
                read_at: moment(read_ms),
                expires: moment(expires_ms),
                renewable: flags & RENEWABLE != 0,
                basis: Basis::from_bits(flags >> BASIS_SHIFT ^ Basis::Proved as u8),
                depends,
            });
        }
        if input.read(&mut [0])? == 0 { Ok(()) } else { Err(invalid("it goes on after its end".to_owned())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: &[u8] = include_bytes!("../golden/snapshot.v1.bin");
    const HEADER: Header =
        Header { position: Position { bus: BusId(0xabc), offset: 77 }, taken_unix_ms: 1_800_000_000_000 };

    fn entries() -> Vec<SavedEntry> {
        let ms = Duration::from_millis;
        let entry = |key: &[u8], value: Option<&[u8]>, version: Option<i64>, expires, renewable| SavedEntry {
            key: key.into(),
            value: value.map(Vec::from),
            version: version.map(Version),
            read_at: Moment::START.back(ms(1500)),
            expires,
            renewable,
            basis: Basis::Proved,
            depends: Vec::new(),
        };
        vec![
            entry(b"ref:1/main", Some(b"a11ce00"), Some(-7), Moment::START + ms(28_000), true),
            entry(b"ref:\xff\0", None, None, Moment::START + ms(1), false),
            entry(b"idx:1", Some(&[7; 5000]), None, Moment::FOREVER, true),
            entry(b"obj:a/1", Some(b""), None, Moment::START.back(ms(20)), false),
        ]
    }

    fn with_dependent() -> Vec<SavedEntry> {
        let depends = vec![b"ref:1/main".into(), b"\xff\0".into()];
        [entries(), vec![SavedEntry { key: b"ahead:1".into(), version: None, depends, ..entries().remove(0) }]].concat()
    }

    fn written(entries: &[SavedEntry]) -> Vec<u8> {
        let mut writer = Writer::new(Vec::new(), HEADER, Moment::START).unwrap();
        entries.iter().for_each(|saved| writer.add(saved).unwrap());
        writer.finish().unwrap()
    }

    fn read(file: &[u8], max_value_bytes: usize) -> io::Result<(Header, Vec<SavedEntry>)> {
        let (reader, mut entries) = (Reader::new(file)?, Vec::new());
        let header = reader.header;
        reader.read(Moment::START, max_value_bytes, |saved| entries.push(saved))?;
        Ok((header, entries))
    }

    #[test]
    fn golden_file_of_format_1_opens_whole_and_so_does_what_is_written() {
        assert_eq!(read(&written(&entries()), 5000).unwrap(), (HEADER, entries()));
        assert_eq!(read(GOLDEN, 5000).unwrap(), (HEADER, entries()));
    }

    #[test]
    fn golden_file_of_format_2_opens_whole_and_that_format_is_always_written() {
        for file in [&written(&with_dependent())[..], include_bytes!("../golden/snapshot.v2.bin")] {
            assert_eq!((file[MAGIC.len()], read(file, 5000).unwrap()), (2, (HEADER, with_dependent())));
        }
        assert_eq!(written(&entries())[MAGIC.len()], 2);
    }

    #[test]
    fn golden_file_with_each_basis_opens_whole_and_so_does_what_is_written() {
        let bases = [Basis::Unproved, Basis::Proved, Basis::Doubted, Basis::Written];
        let all: Vec<_> =
            entries().into_iter().zip(bases).map(|(saved, basis)| SavedEntry { basis, ..saved }).collect();
        for file in [&written(&all)[..], include_bytes!("../golden/snapshot.v1.basis.bin")] {
            assert_eq!(read(file, 5000).unwrap(), (HEADER, all.clone()));
        }
    }

    #[test]
    fn value_that_no_longer_fits_is_passed_over() {
        assert_eq!(read(GOLDEN, 4999).unwrap().1.len(), 3);
    }

    #[test]
    fn no_cut_and_no_flipped_bit_gives_other_entries() {
        for length in 0..GOLDEN.len() {
            assert!(read(&GOLDEN[..length], 5000).is_err(), "cut at {length}");
        }
        for bit in 0..GOLDEN.len() * 8 {
            let mut file = GOLDEN.to_vec();
            file[bit / 8] ^= 1 << (bit % 8);
            assert!(read(&file, 5000).ok().is_none_or(|read| read == (HEADER, entries())), "bit {bit}");
        }
    }
}
