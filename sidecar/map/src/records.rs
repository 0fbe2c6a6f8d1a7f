//! Finds a place for each record.
//!
//! Records lie end to end, and a dead one keeps its size. While few are dead, a new one goes at the end. Otherwise a
//! hand goes round, as in CLOCK, and joins dead ones until the gap is wide enough. It passes over a few live ones, and
//! then takes them too. So any mix of sizes fits, and no step is long.

use crate::{index::Index, layout::*, words::WordsMut};

const MAX_PASSED: usize = 32;
/// With less than this part dead, a search for a gap is not worth while.
const DEAD_PARTS: usize = 8;
/// A record over this part of all displaces no others.
const LARGE_PARTS: usize = 4;

/// What may be done to find a place.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    /// The map may grow by this much.
    pub spare_bytes: usize,
    /// Other records may go.
    pub displaces: bool,
}

pub struct Records {
    start: usize,
    /// No word from here on has been touched.
    end: usize,
    hand: usize,
    live: usize,
}

pub fn shape_at(words: &impl WordsMut, place: usize) -> Shape {
    Shape(words.load(place + SHAPE).expect("a record is in the map"))
}

impl Records {
    pub fn new(start: usize) -> Records {
        Records { start, end: start, hand: start, live: 0 }
    }

    pub fn size(&self) -> usize {
        self.end - self.start
    }

    /// No slot points to it any more.
    pub fn free(&mut self, words: &impl WordsMut, place: usize) {
        words.store(place + HASH, 0);
        self.live -= shape_at(words, place).size();
    }

    /// The caller must write a record of this size there.
    pub fn take(&mut self, words: &impl WordsMut, index: &mut Index, size: usize, room: Room) -> Option<usize> {
        let can_grow = 8 * size <= room.spare_bytes && self.end + size <= words.count();
        let displaces = room.displaces && !can_grow && size <= self.size() / LARGE_PARTS;
        let is_dense = self.live + size > self.size() - self.size() / DEAD_PARTS;
        let gap = (!is_dense || displaces).then(|| self.find_gap(words, index, size, is_dense, displaces)).flatten();
        let place = gap.or(can_grow.then_some(self.end))?;
        (self.end, self.live) = (self.end.max(place + size), self.live + size);
        Some(place)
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
            let (place, shape) = (self.hand, shape_at(words, self.hand));
            if let Some(hash) = words.load(place + HASH).filter(|&hash| hash != 0) {
                if passed < MAX_PASSED && (!is_dense || shape.0 & Shape::WAS_READ != 0) {
                    if is_dense {
                        words.store(place + SHAPE, shape.0 & !Shape::WAS_READ);
                    }
                    leave_dead(words, gap, place);
                    (gap, passed) = (place + shape.size(), passed + 1);
                } else if displaces {
                    index.remove(words, hash);
                    self.free(words, place);
                } else {
                    leave_dead(words, gap, place);
                    return None;
                }
            }
            self.hand = place + shape.size();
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
