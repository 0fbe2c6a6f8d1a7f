//! The bytes of the entries, in one dense array for each size class.
//!
//! A removed record's place is taken by the last of its class, so there are never holes and freed
//! memory goes back to the system. A general allocator could not promise that: a few small survivors
//! would keep its pages from serving larger values, and the process would outgrow its bound.

use super::mapped_vec::MappedVec;

const OWNER_BYTES: usize = 4;
/// A class of this size wastes an eighth at most on its last huge page.
type Class = MappedVec<u8, { 16 << 20 }>;

/// The class and the size of its records. Sizes are 8 bytes apart at first, and then 3% at most.
#[inline]
fn class_of(length: usize) -> (usize, usize) {
    let length = length + OWNER_BYTES;
    let shift = (length - 1).max(256).ilog2() as usize - 5;
    let steps = length.div_ceil(1 << shift);
    ((shift - 3) * 32 + steps, steps << shift)
}

pub fn size_for(length: usize) -> usize {
    class_of(length).1
}

/// A record is identified by its length and its slot.
#[derive(Default)]
pub struct Records(Vec<Class>);

impl Records {
    #[inline]
    pub fn get(&self, length: usize, slot: u32) -> &[u8] {
        let (class, size) = class_of(length);
        &self.0[class][slot as usize * size + OWNER_BYTES..][..length]
    }

    pub fn get_mut(&mut self, length: usize, slot: u32) -> &mut [u8] {
        let (class, size) = class_of(length);
        &mut self.0[class][slot as usize * size + OWNER_BYTES..][..length]
    }

    pub fn add(&mut self, owner: u32, parts: &[&[u8]]) -> u32 {
        let (class, size) = class_of(parts.iter().map(|part| part.len()).sum());
        if self.0.len() <= class {
            self.0.resize_with(class + 1, Class::default);
        }
        let class = &mut self.0[class];
        let start = class.len();
        class.extend_from_slice(&owner.to_ne_bytes());
        parts.iter().for_each(|part| class.extend_from_slice(part));
        while class.len() < start + size {
            let padding = [0; 256];
            class.extend_from_slice(&padding[..padding.len().min(start + size - class.len())]);
        }
        (start / size) as u32
    }

    /// Returns the owner of the record that has moved into `slot`, if one has.
    pub fn remove(&mut self, length: usize, slot: u32) -> Option<u32> {
        let (class, size) = class_of(length);
        let class = &mut self.0[class];
        let (hole, last) = (slot as usize * size, class.len() - size);
        let moved = (hole != last).then(|| {
            class.copy_within(last.., hole);
            u32::from_ne_bytes(*class[hole..].first_chunk().expect("a record begins with its owner"))
        });
        class.truncate(last);
        moved
    }

    pub fn set_owner(&mut self, length: usize, slot: u32, owner: u32) {
        let (class, size) = class_of(length);
        self.0[class][slot as usize * size..][..OWNER_BYTES].copy_from_slice(&owner.to_ne_bytes());
    }

    #[cfg(test)]
    pub fn touched_bytes(&self) -> usize {
        self.0.iter().map(Class::touched_bytes).sum()
    }
}
