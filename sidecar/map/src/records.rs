//! Allocates the space for records.
//!
//! Records lie end to end, and a dead one keeps its size. While few are dead, a new one goes at the end. Otherwise a
//! hand goes round, as in CLOCK, and joins dead records until the gap is wide enough. It passes over a few live ones,
//! and then evicts those that follow. So any mix of sizes fits, and no step is long.

use crate::{index::Index, layout::*, words::WordsMut};

const MAX_PASSED: usize = 32;
/// A gap is searched for only if the dead space is at least the total divided by this.
const DEAD_PARTS: usize = 8;
/// A record that is larger than the total divided by this evicts no others.
const LARGE_PARTS: usize = 4;

/// What the writer may do to make room for a record.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    /// The map may grow by this much.
    pub spare_bytes: usize,
    /// Other records may be evicted.
    pub displaces: bool,
}

pub struct Records {
    start: usize,
    /// No word from here on has been touched.
    end: usize,
    hand: usize,
    live: usize,
}

pub fn shape_at(words: &impl WordsMut, address: usize) -> Shape {
    Shape(words.load(address + SHAPE).expect("a record is in the map"))
}

impl Records {
    pub fn new(start: usize) -> Records {
        Records { start, end: start, hand: start, live: 0 }
    }

    pub fn size(&self) -> usize {
        self.end - self.start
    }

    /// Marks a record as dead. No slot may point to it any more.
    pub fn free(&mut self, words: &impl WordsMut, address: usize) {
        words.store(address + HASH, 0);
        self.live -= shape_at(words, address).size();
    }

    /// Returns an address at which the caller must write a record of this size.
    pub fn take(&mut self, words: &impl WordsMut, index: &mut Index, size: usize, room: Room) -> Option<usize> {
        let can_grow = 8 * size <= room.spare_bytes && self.end + size <= words.count();
        let displaces = room.displaces && !can_grow && size <= self.size() / LARGE_PARTS;
        let is_dense = self.live + size > self.size() - self.size() / DEAD_PARTS;
        let gap = (!is_dense || displaces).then(|| self.find_gap(words, index, size, is_dense, displaces)).flatten();
        let address = gap.or(can_grow.then_some(self.end))?;
        (self.end, self.live) = (self.end.max(address + size), self.live + size);
        Some(address)
    }

    fn find_gap(
        &mut self,
        words: &impl WordsMut,
        index: &mut Index,
        size: usize,
        is_dense: bool,
        displaces: bool,
    ) -> Option<usize> {
        let (mut gap, mut passed) = (self.hand, 0);
        while self.hand - gap < size {
            if self.hand == self.end {
                leave_dead(words, gap, self.hand);
                (gap, self.hand) = (self.start, self.start);
                continue;
            }
            let (address, shape) = (self.hand, shape_at(words, self.hand));
            if let Some(hash) = words.load(address + HASH).filter(|&hash| hash != 0) {
                if passed < MAX_PASSED && (!is_dense || shape.0 & Shape::WAS_READ != 0) {
                    if is_dense {
                        words.store(address + SHAPE, shape.0 & !Shape::WAS_READ);
                    }
                    leave_dead(words, gap, address);
                    (gap, passed) = (address + shape.size(), passed + 1);
                } else if displaces {
                    index.remove(words, hash);
                    self.free(words, address);
                } else {
                    leave_dead(words, gap, address);
                    return None;
                }
            }
            self.hand = address + shape.size();
        }
        leave_dead(words, gap + size, self.hand);
        self.hand = gap + size;
        Some(gap)
    }
}

/// Makes one dead record of these words.
fn leave_dead(words: &impl WordsMut, from: usize, to: usize) {
    if from < to {
        words.store(from + HASH, 0);
        words.store(from + SHAPE, Shape::new(0, Some(8 * (to - from - KEY) as u32), 0).0);
    }
}
