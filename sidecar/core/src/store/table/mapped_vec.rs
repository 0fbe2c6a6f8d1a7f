//! A growable array in a memory mapping of its own.
//!
//! Unlike a `Vec` it gives pages back as it shrinks, whatever the allocator, and once it is large it
//! asks for huge pages. A hit touches a few random places of these arrays, and in a virtual machine
//! each miss of the TLB costs more than the miss of the cache behind it.
#![expect(unsafe_code)]

use std::{
    alloc::{Layout, handle_alloc_error},
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// A multiple of every page size in use.
const MIN_MAPPING_BYTES: usize = 64 << 10;
/// Linux 6.1 has it. Older ones refuse it, and collapse the pages in their own time.
const MADV_COLLAPSE: i32 = 25;

/// `HUGE_FROM` is the size in bytes from which the array uses huge pages, the last of which is partly wasted.
pub struct MappedVec<T: Copy, const HUGE_FROM: usize> {
    start: NonNull<T>,
    length: usize,
    mapped_bytes: usize,
    /// No page past this has been written since it was last given back.
    touched_bytes: usize,
    huge: bool,
}

// SAFETY: it owns its items, as a `Vec` does.
unsafe impl<T: Copy + Send, const HUGE_FROM: usize> Send for MappedVec<T, HUGE_FROM> {}

impl<T: Copy, const HUGE_FROM: usize> Default for MappedVec<T, HUGE_FROM> {
    fn default() -> Self {
        MappedVec { start: NonNull::dangling(), length: 0, mapped_bytes: 0, touched_bytes: 0, huge: false }
    }
}

impl<T: Copy, const HUGE_FROM: usize> MappedVec<T, HUGE_FROM> {
    pub fn extend_from_slice(&mut self, items: &[T]) {
        let bytes = size_of_val(&**self) + size_of_val(items);
        if bytes > self.mapped_bytes {
            self.grow(bytes.next_power_of_two().max(MIN_MAPPING_BYTES));
        }
        if !self.huge && bytes >= HUGE_FROM {
            self.huge = true;
            self.advise(0, self.mapped_bytes, libc::MADV_HUGEPAGE);
            self.advise(0, bytes / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES, MADV_COLLAPSE);
        }
        // SAFETY: the mapping has room for `bytes`, and `items` cannot lie in it while `self` is borrowed.
        unsafe { ptr::copy_nonoverlapping(items.as_ptr(), self.start.as_ptr().add(self.length), items.len()) };
        self.length += items.len();
        self.touched_bytes = self.touched_bytes.max(bytes);
    }

    /// Keeps a thirty-second of slack, so that a steady turnover makes no system calls.
    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
        let bytes = size_of_val(&**self);
        if self.huge && bytes < HUGE_FROM / 2 {
            self.huge = false;
            self.advise(0, self.mapped_bytes, libc::MADV_NOHUGEPAGE);
            self.touched_bytes = self.mapped_bytes;
        }
        let page_bytes = if self.huge { HUGE_PAGE_BYTES } else { page_size() };
        let slack = (bytes / 32).clamp(4 << 10, 256 << 10);
        let kept = (bytes + slack).next_multiple_of(page_bytes);
        if self.touched_bytes > kept + if self.huge { 0 } else { slack } {
            self.advise(kept, self.mapped_bytes - kept, libc::MADV_DONTNEED);
            self.touched_bytes = kept;
        }
    }

    fn grow(&mut self, bytes: usize) {
        // SAFETY: the old range is this array's own mapping, and nothing borrows from it.
        let start = unsafe {
            if self.mapped_bytes == 0 {
                let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
                libc::mmap(ptr::null_mut(), bytes, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0)
            } else {
                libc::mremap(self.start.as_ptr().cast(), self.mapped_bytes, bytes, libc::MREMAP_MAYMOVE)
            }
        };
        let Some(start) = NonNull::new(start).filter(|start| start.as_ptr() != libc::MAP_FAILED) else {
            handle_alloc_error(Layout::array::<u8>(bytes).expect("the size is that of a mapping"))
        };
        (self.start, self.mapped_bytes) = (start.cast(), bytes);
        if !self.huge {
            // Otherwise a kernel that uses huge pages everywhere would round each small array up.
            self.advise(0, bytes, libc::MADV_NOHUGEPAGE);
        }
    }

    /// Advice that the kernel refuses only costs speed.
    fn advise(&mut self, from: usize, bytes: usize, advice: i32) {
        assert!(from + bytes <= self.mapped_bytes && (advice != libc::MADV_DONTNEED || from >= size_of_val(&**self)));
        // SAFETY: the range is within the mapping, and the one advice that discards contents is given only past the items.
        unsafe { libc::madvise(self.start.as_ptr().cast::<u8>().add(from).cast(), bytes, advice) };
    }

    #[cfg(test)]
    pub fn touched_bytes(&self) -> usize {
        self.touched_bytes
    }
}

impl<T: Copy, const HUGE_FROM: usize> Deref for MappedVec<T, HUGE_FROM> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the first `length` items have been written, and a mapping is aligned to a page.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.length) }
    }
}

impl<T: Copy, const HUGE_FROM: usize> DerefMut for MappedVec<T, HUGE_FROM> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `self` is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.length) }
    }
}

impl<T: Copy, const HUGE_FROM: usize> Drop for MappedVec<T, HUGE_FROM> {
    fn drop(&mut self) {
        if self.mapped_bytes > 0 {
            // SAFETY: it is this array's own mapping, and is not used again.
            unsafe { libc::munmap(self.start.as_ptr().cast(), self.mapped_bytes) };
        }
    }
}

fn page_size() -> usize {
    // SAFETY: it only returns a number that the kernel gave the process at its start.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn array_keeps_its_items_as_it_grows_past_huge_pages_and_shrinks_again() {
        let (mut array, mut model, mut random) =
            (MappedVec::<u32, { 4 << 20 }>::default(), Vec::new(), fastrand::Rng::with_seed(1));
        for target in [0, 10, 3_000_000, 2_900_000, 100, 1_500_000, 0] {
            while model.len() < target {
                let items: Vec<_> = (0..random.usize(..50_000)).map(|_| random.u32(..)).collect();
                array.extend_from_slice(&items);
                model.extend(items);
            }
            array.truncate(target);
            model.truncate(target);
            assert!(
                *array == *model && array.touched_bytes() <= 4 * target + if array.huge { 3 << 20 } else { 200 << 10 }
            );
        }
    }
}
