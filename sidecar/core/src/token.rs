//! The text form of leases and receipts: three words, in base64 that is safe in a URL or a header.

use std::fmt;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

pub fn write(words: [u64; 3], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(&URL_SAFE_NO_PAD.encode(words.map(u64::to_be_bytes).as_flattened()))
}

pub fn parse(text: &str) -> Option<[u64; 3]> {
    let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
    let (&[first, second, third], []) = bytes.as_chunks::<8>() else { return None };
    Some([first, second, third].map(u64::from_be_bytes))
}
