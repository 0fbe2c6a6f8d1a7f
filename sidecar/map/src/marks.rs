//! Which marks stand for a record's dependencies.
//!
//! A dependency has a mark for its own class, and one for each of its *starts*: the empty one, and those that end in a
//! separator. An invalidated prefix is cut back to its longest start, which every key under it has too.

use std::iter;

use crate::layout::{Geometry, MARKS, MARKS_PER_WORD};

const SEPARATORS: [u8; 2] = *b":/";
/// Later separators make no start.
const MAX_SEPARATORS: usize = 6;

/// From the shortest to the longest.
pub fn starts(key: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = (1..).zip(key).filter(|(_, byte)| SEPARATORS.contains(byte)).map(|(end, _)| end);
    iter::once(0).chain(ends.take(MAX_SEPARATORS)).map(|end| &key[..end])
}

/// The words that hold a record's marks. The last is filled up with repeats.
pub fn words_for(geometry: &Geometry, dependencies: &[&[u8]]) -> Vec<u64> {
    let of_key = |key| starts(key).map(|start| geometry.mark(start)).chain([geometry.dependency_mark(key)]);
    let mut marks: Vec<_> = dependencies.iter().copied().flat_map(of_key).map(|at| (at - MARKS) as u64).collect();
    marks.sort_unstable();
    marks.dedup();
    let pack = |marks: &[u64]| marks.iter().cycle().take(MARKS_PER_WORD).fold(0, |word, mark| word << 16 | mark);
    marks.chunks(MARKS_PER_WORD).map(pack).collect()
}

/// The addresses of the marks in one of those words.
#[inline]
pub fn in_word(word: u64) -> [usize; MARKS_PER_WORD] {
    [0, 16, 32, 48].map(|shift| MARKS + usize::from((word >> shift) as u16))
}
