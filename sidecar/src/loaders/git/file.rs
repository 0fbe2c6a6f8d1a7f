//! File reading and the error that the readers of objects share.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
};

/// Reads from an offset of its own, since several streams may share the file.
pub struct ReadAt<'a>(pub &'a File, pub u64);

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&length| self.1 += length as u64)
    }
}

pub fn corrupt() -> io::Error {
    io::Error::other("the object is corrupt; run `git fsck`")
}
