//! The shared memory, and all the `unsafe` of the map.
//!
//! # Why it is sound
//!
//! - **It stays there.** A region is mapped only if its file is sealed against shrinking, and only up to the file's size.
//!   So no access can fault, whatever the other process does, until `Drop` unmaps it. Every borrow has ended by then.
//! - **It may change at any time.** It is only ever seen as `AtomicU64`s, for which any bits are valid and no race is
//!   undefined. A mapping begins on a page, which aligns them.
//! - **A client's is read-only.** A store to it would end the process, and break nothing else. The reader makes only relaxed
//!   loads, which Rust allows on read-only memory on 64-bit processors. On others no region is opened.
//! - **A child process may lack it.** The caller of `keep_from_children` sees to it that no child uses or drops it.
//! - **Only its maker writes.** The seal against future writes leaves the one writable mapping that came before it.
#![expect(unsafe_code)]

use std::{
    io::{self, ErrorKind},
    os::fd::{AsRawFd, OwnedFd},
    ptr::{self, NonNull},
    sync::atomic::AtomicU64,
};

use libc::{MAP_FAILED, MAP_SHARED, PROT_READ, PROT_WRITE, c_int, mmap, munmap};

use crate::layout::{MAX_BYTES, MIN_BYTES};

/// A shared memory mapping of a sealed file.
pub struct Region(NonNull<[AtomicU64]>);

// SAFETY: it is a slice of atomics, and any thread may unmap it.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl AsRef<[AtomicU64]> for Region {
    #[inline]
    fn as_ref(&self) -> &[AtomicU64] {
        // SAFETY: see the module's first two points.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: it is this region's own mapping, and nothing borrows from it.
        unsafe { munmap(self.0.as_ptr().cast(), 8 * self.0.len()) };
    }
}

impl Region {
    /// The file must be sealed against shrinking, and be at least `bytes` long.
    fn map(file: &OwnedFd, bytes: u64, access: c_int) -> io::Result<Region> {
        if usize::BITS < 64 || !(MIN_BYTES as u64..=MAX_BYTES).contains(&bytes) {
            return Err(ErrorKind::Unsupported.into());
        }
        let words = bytes as usize / 8;
        // SAFETY: the kernel picks an address that is not in use.
        let start = unsafe { mmap(ptr::null_mut(), 8 * words, access, MAP_SHARED, file.as_raw_fd(), 0) };
        let start = NonNull::new(start).filter(|_| start != MAP_FAILED).ok_or_else(io::Error::last_os_error)?;
        Ok(Region(NonNull::slice_from_raw_parts(start.cast(), words)))
    }

    /// Creates a region of zeros, which take no memory until they are touched, and the file by which others can read
    /// it.
    pub fn create(bytes: u64) -> io::Result<(Region, OwnedFd)> {
        let file = system::unshrinkable_file(bytes)?;
        let region = Region::map(&file, bytes, PROT_READ | PROT_WRITE)?;
        system::forbid_writes(&file)?;
        Ok((region, file))
    }

    /// Maps another process's region for reading only.
    pub fn open(file: OwnedFd) -> io::Result<Region> {
        Region::map(&file, system::sealed_size(&file)?, PROT_READ)
    }

    /// Leaves the mapping out of the processes that this one forks, which would keep its memory from being freed.
    #[cfg(feature = "client")]
    pub(crate) fn keep_from_children(self) -> io::Result<Region> {
        // SAFETY: it is this region's own mapping, and the advice changes nothing in this process.
        #[cfg(target_os = "linux")]
        if unsafe { libc::madvise(self.0.as_ptr().cast(), 8 * self.0.len(), libc::MADV_DONTFORK) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(self)
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::{
        io::{self, ErrorKind},
        os::fd::OwnedFd,
    };

    use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, fstat, ftruncate, memfd_create};

    pub fn unshrinkable_file(bytes: u64) -> io::Result<OwnedFd> {
        let file = memfd_create("fenceline-map", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        ftruncate(&file, bytes)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW)?;
        Ok(file)
    }

    pub fn forbid_writes(file: &OwnedFd) -> io::Result<()> {
        Ok(fcntl_add_seals(file, SealFlags::FUTURE_WRITE | SealFlags::SEAL)?)
    }

    pub fn sealed_size(file: &OwnedFd) -> io::Result<u64> {
        if !fcntl_get_seals(file)?.contains(SealFlags::SHRINK) {
            return Err(ErrorKind::Unsupported.into());
        }
        Ok(fstat(file)?.st_size.cast_unsigned())
    }
}

/// So that an application still builds on a developer's other system. It uses the socket there.
#[cfg(not(target_os = "linux"))]
mod system {
    use std::{
        io::{self, ErrorKind},
        os::fd::OwnedFd,
    };

    pub fn unshrinkable_file(_: u64) -> io::Result<OwnedFd> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn forbid_writes(_: &OwnedFd) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn sealed_size(_: &OwnedFd) -> io::Result<u64> {
        Err(ErrorKind::Unsupported.into())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use rustix::fs::{MemfdFlags, ftruncate, memfd_create};

    use super::*;

    #[test]
    fn file_shows_what_its_maker_writes_and_can_be_neither_written_nor_resized() {
        let (created, file) = Region::create(1 << 20).unwrap();
        let other = Region::open(file.try_clone().unwrap()).unwrap();
        created.as_ref()[7].store(42, Relaxed);
        assert_eq!(other.as_ref()[7].load(Relaxed), 42);
        assert!(Region::map(&file, 1 << 20, PROT_READ | PROT_WRITE).is_err());
        assert!(rustix::io::write(&file, b"x").is_err());
        assert!(ftruncate(&file, 4096).is_err() && ftruncate(&file, 2 << 20).is_err());
    }

    #[test]
    fn file_that_could_shrink_is_not_mapped() {
        let file = memfd_create("unsealed", MemfdFlags::ALLOW_SEALING).unwrap();
        ftruncate(&file, 1 << 20).unwrap();
        assert!(Region::open(file).is_err());
    }
}
