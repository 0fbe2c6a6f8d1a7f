//! Measures the process's resident memory, and makes the allocator return free pages.

use std::{fs::File, os::unix::fs::FileExt};

use anyhow::{Context, Result};

/// What the program and its libraries may grow by after the start.
const CODE_GROWTH_BYTES: usize = 8 << 20;

pub struct Resident {
    statm: File,
    /// Mapped files count up to this size. The rest is Git's packs, which the kernel can drop from the page cache.
    max_file_bytes: usize,
}

impl Resident {
    pub fn open() -> Result<Resident> {
        let statm = File::open("/proc/self/statm").context("cannot read this process's memory use; mount /proc")?;
        let (_, files) = read(&statm).context("/proc/self/statm is not as Linux writes it")?;
        Ok(Resident { statm, max_file_bytes: files + CODE_GROWTH_BYTES })
    }

    /// The resident bytes, less the `map_bytes` of shared memory that the core accounts for itself.
    pub fn bytes(&self, map_bytes: usize) -> Option<usize> {
        let (all, files) = read(&self.statm)?;
        Some(all.saturating_sub(files) + files.saturating_sub(map_bytes).min(self.max_file_bytes))
    }
}

/// The resident bytes, and how many of them are mapped files or shared memory.
fn read(statm: &File) -> Option<(usize, usize)> {
    let mut text = [0; 128];
    let length = statm.read_at(&mut text, 0).ok()?;
    let mut fields = str::from_utf8(&text[..length]).ok()?.split(' ').skip(1);
    let mut bytes = || Some(fields.next()?.parse::<usize>().ok()? * rustix::param::page_size());
    Some((bytes()?, bytes()?))
}

/// Left alone, glibc raises the size from which it maps blocks separately, up to 32 MiB. Buffers and
/// old tables would then be freed into the heap, and stay resident. And each loading thread would keep a heap of
/// its own.
pub fn keep_large_blocks_mapped() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code)]
    // SAFETY: `mallopt` only sets parameters, under the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
}

/// glibc keeps what is freed in the midst of its heaps, until it is asked for it.
pub fn give_back_freed_pages() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code)]
    // SAFETY: it touches only free blocks, under the allocator's own locks.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The bytes that glibc's allocator has handed out and not got back, to Rust and to C libraries alike.
pub fn heap_bytes() -> usize {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code)]
    // SAFETY: it only reads, under the allocator's own locks.
    let bytes = unsafe {
        let info = libc::mallinfo2();
        info.uordblks + info.hblkhd
    };
    #[cfg(not(target_env = "gnu"))]
    let bytes = 0;
    bytes
}
