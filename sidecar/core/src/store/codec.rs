//! Compression of values. A compressed value begins with its plain length.

use std::{borrow::Cow, cell::RefCell};

use fenceline_config::Compression;
use zstd::bulk::{Compressor, Decompressor};

const MIN_BYTES: usize = 1024;

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::new(Compressor::new(1).expect("level 1 exists"));
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// Compresses the value if that saves at least an eighth, since every hit pays for unpacking.
pub fn pack(value: &[u8], compression: Compression) -> (Cow<'_, [u8]>, Compression) {
    if compression == Compression::None || value.len() <= MIN_BYTES {
        return (value.into(), Compression::None);
    }
    let packed = match compression {
        Compression::Zstd => COMPRESSOR.with_borrow_mut(|compressor| compressor.compress(value)).ok(),
        _ => Some(lz4_flex::block::compress(value)),
    };
    match packed.filter(|packed| packed.len() + 4 <= value.len() - value.len() / 8) {
        Some(mut packed) => {
            packed.splice(..0, (value.len() as u32).to_ne_bytes());
            (packed.into(), compression)
        }
        None => (value.into(), Compression::None),
    }
}

/// A stored value, which may be compressed.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) compression: Compression,
}

impl<'a> Value<'a> {
    pub fn plain(bytes: &'a [u8]) -> Value<'a> {
        Value { bytes, compression: Compression::None }
    }

    pub(super) fn unpacked(bytes: Vec<u8>, compression: Compression) -> Vec<u8> {
        if compression == Compression::None { bytes } else { Value { bytes: &bytes, compression }.to_vec() }
    }

    pub(crate) fn unpack(self) -> Cow<'a, [u8]> {
        if self.compression == Compression::None { self.bytes.into() } else { self.to_vec().into() }
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write_to(&mut out);
        out
    }

    /// The length once unpacked.
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "an empty value is like any other")]
    pub fn len(self) -> usize {
        match self.bytes.first_chunk().filter(|_| self.compression != Compression::None) {
            Some(&length) => u32::from_ne_bytes(length) as usize,
            None => self.bytes.len(),
        }
    }

    /// Appends the unpacked bytes.
    #[inline]
    pub fn write_to(self, out: &mut Vec<u8>) {
        if self.compression == Compression::None {
            return out.extend_from_slice(self.bytes);
        }
        let start = out.len();
        out.resize(start + self.len(), 0);
        let (packed, plain) = (&self.bytes[4..], &mut out[start..]);
        let length = match self.compression {
            Compression::Zstd => {
                DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress_to_buffer(packed, plain)).ok()
            }
            _ => lz4_flex::block::decompress_into(packed, plain).ok(),
        };
        assert_eq!(length, Some(self.len()), "what `pack` made unpacks");
    }
}
