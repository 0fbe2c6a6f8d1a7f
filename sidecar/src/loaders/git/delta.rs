//! Unpacks an entry of any size in a fixed amount of memory. The bases of its deltas go through
//! temporary files, where `gix` would hold each in memory.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
};

use flate2::bufread::ZlibDecoder;
use gix_pack::{
    Bundle,
    data::{Entry, entry::Header},
};

use super::file::{ReadAt, corrupt};

/// The longest delta chain that Git creates.
const MAX_DELTAS: usize = 4095;

pub fn unpack(bundle: &Bundle, offset: u64, out: &mut dyn Write) -> io::Result<()> {
    let chain = chain(bundle, offset).ok_or_else(corrupt)?;
    let mut base: Option<File> = None;
    let write = |entry: &Entry, base: Option<&File>, out: &mut dyn Write| {
        let packed = bundle.pack.entry_slice(entry.data_offset..bundle.pack.pack_end() as u64).ok_or_else(corrupt)?;
        let mut inflated = BufReader::new(ZlibDecoder::new(packed).take(entry.decompressed_size));
        match base {
            Some(base) => apply(&mut inflated, base, out),
            None => io::copy(&mut inflated, out).map(drop),
        }
    };
    for entry in chain[1..].iter().rev() {
        let file = tempfile::tempfile().map_err(|error| {
            io::Error::other(format!("a large delta needs a temporary file: {error}; set TMPDIR to a writable folder"))
        })?;
        let mut file = BufWriter::new(file);
        write(entry, base.as_ref(), &mut file)?;
        base = Some(file.into_inner()?);
    }
    write(&chain[0], base.as_ref(), out)
}

/// The entry, its base, and so on down to an entry that is not a delta.
fn chain(bundle: &Bundle, mut offset: u64) -> Option<Vec<Entry>> {
    let mut chain = Vec::new();
    while chain.len() <= MAX_DELTAS {
        let entry = bundle.pack.entry(offset).ok()?;
        chain.push(entry.clone());
        offset = match entry.header {
            Header::OfsDelta { base_distance } => entry.checked_base_pack_offset(base_distance)?,
            Header::RefDelta { base_id } => bundle.index.pack_offset_at_index(bundle.index.lookup(base_id)?),
            _ => return Some(chain),
        };
    }
    None
}

/// A delta is the sizes of its base and its result, then instructions to copy from the base or to insert.
fn apply(delta: &mut impl BufRead, base: &File, out: &mut dyn Write) -> io::Result<()> {
    size(delta)?;
    let mut left = size(delta)?;
    while left > 0 {
        let instruction = byte(delta)?;
        let copies = instruction & 0x80 != 0;
        let offset = if copies { sparse(delta, instruction, 4)? } else { 0 };
        let length = match if copies { sparse(delta, instruction >> 4, 3)? } else { instruction.into() } {
            0 if copies => 0x1_0000,
            length => length,
        };
        left = left.checked_sub(length).filter(|_| length > 0).ok_or_else(corrupt)?;
        let source: &mut dyn Read = if copies { &mut ReadAt(base, offset) } else { delta };
        if io::copy(&mut source.take(length), out)? != length {
            return Err(corrupt());
        }
    }
    Ok(())
}

fn byte(delta: &mut impl Read) -> io::Result<u8> {
    let mut byte = [0];
    delta.read_exact(&mut byte).map(|()| byte[0]).map_err(|_| corrupt())
}

fn size(delta: &mut impl Read) -> io::Result<u64> {
    let mut size = 0;
    for shift in (0..64).step_by(7) {
        let byte = byte(delta)?;
        size |= u64::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Ok(size);
        }
    }
    Err(corrupt())
}

/// Reads a little-endian number that stores only the bytes whose bits are set in `present`.
fn sparse(delta: &mut impl Read, present: u8, bytes: u8) -> io::Result<u64> {
    (0..bytes)
        .filter(|position| present >> position & 1 == 1)
        .map(|position| Ok(u64::from(byte(delta)?) << (8 * position)))
        .sum()
}
