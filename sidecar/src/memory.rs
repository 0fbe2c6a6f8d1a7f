//! The process's own memory: how much it has, and getting it to give some back.

use std::{fs::File, os::unix::fs::FileExt};

use anyhow::{Context, Result};

pub struct Resident(File);

impl Resident {
    pub fn open() -> Result<Resident> {
        let resident =
            Resident(File::open("/proc/self/statm").context("cannot read this process's memory use; mount /proc")?);
        resident.bytes().context("/proc/self/statm is not as Linux writes it")?;
        Ok(resident)
    }

    pub fn bytes(&self) -> Option<usize> {
        let mut text = [0; 128];
        let length = self.0.read_at(&mut text, 0).ok()?;
        let pages: usize = str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?.parse().ok()?;
        Some(pages * rustix::param::page_size())
    }
}

/// Left alone, glibc raises the size from which it maps blocks separately, up to 32 MiB. Buffers and
/// old tables would then be freed into the heap, and stay resident.
pub fn keep_large_blocks_mapped() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code)]
    // SAFETY: `mallopt` only sets parameters, under the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
    }
}
