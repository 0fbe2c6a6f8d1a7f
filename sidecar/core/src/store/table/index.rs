//! From a key's hash to its entry. It is an `scc` map because that resizes a few buckets at a time, where a plain table
//! would stop every read for as long as it takes to move a million entries.

use std::{
    cell::RefCell,
    hash::{BuildHasherDefault, Hash, Hasher},
};

use smallvec::SmallVec;

use super::Id;

#[derive(PartialEq, Eq)]
struct Indexed {
    hash: u32,
    id: Id,
}

struct Probe<'a> {
    hash: u32,
    matches: &'a dyn Fn(Id) -> bool,
}

impl Hash for Indexed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.hash);
    }
}

impl Hash for Probe<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.hash);
    }
}

impl scc::Equivalent<Indexed> for Probe<'_> {
    fn equivalent(&self, indexed: &Indexed) -> bool {
        self.hash == indexed.hash && (self.matches)(indexed.id)
    }
}

/// Widens a hash that is already good.
#[derive(Default)]
struct Widen(u64);

impl Hasher for Widen {
    fn write(&mut self, _: &[u8]) {
        unreachable!("only a u32 is hashed");
    }

    fn write_u32(&mut self, hash: u32) {
        self.0 = u64::from(hash) << 32 | u64::from(hash);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[derive(Default)]
pub struct HashIndex(scc::HashMap<Indexed, (), BuildHasherDefault<Widen>>);

impl HashIndex {
    #[inline]
    pub fn find(&self, hash: u64, matches: &dyn Fn(Id) -> bool) -> Option<Id> {
        self.0.read_sync(&Probe { hash: hash as u32, matches }, |indexed, ()| indexed.id)
    }

    /// The ids of all keys with this hash, and rarely of others.
    pub fn candidates(&self, hash: u64) -> SmallVec<[Id; 2]> {
        let ids = RefCell::new(SmallVec::new());
        self.find(hash, &|id| {
            ids.borrow_mut().push(id);
            false
        });
        ids.into_inner()
    }

    pub fn insert(&mut self, hash: u64, id: Id) {
        assert!(self.0.insert_sync(Indexed { hash: hash as u32, id }, ()).is_ok(), "a free id is not in the index");
    }

    pub fn remove(&mut self, hash: u64, id: Id) {
        self.0.remove_sync(&Indexed { hash: hash as u32, id });
    }
}
