//! A read that is paused between two of its steps, for the simulation and the fault campaign. Not part of the API.
//!
//! The real reader runs twice. The second time, its first steps get what they got the first time.

use std::{cell::RefCell, collections::VecDeque, rc::Rc};

use crate::{
    reader::{Hit, Reader},
    words::Words,
};

#[derive(Default)]
struct Tape {
    replayed: VecDeque<Option<u64>>,
    recorded: Vec<Option<u64>>,
}

fn step(tape: &RefCell<Tape>, live: impl FnOnce() -> Option<u64>) -> Option<u64> {
    let mut tape = tape.borrow_mut();
    let word = tape.replayed.pop_front().unwrap_or_else(live);
    tape.recorded.push(word);
    word
}

struct Taped<W>(W, Rc<RefCell<Tape>>);

impl<W: Words> Words for Taped<W> {
    fn count(&self) -> usize {
        self.0.count()
    }

    fn load(&self, at: usize) -> Option<u64> {
        step(&self.1, || self.0.load(at))
    }
}

/// The result of each load of a read, and of each reading of the clock.
#[derive(Clone)]
pub struct Steps(pub Vec<Option<u64>>);

impl<W: Words + Clone> Reader<W> {
    /// Replays `taken`, and then finishes the read. To pause a read, truncate the steps that one call returns.
    pub fn resume(&self, key: &[u8], taken: Steps, clock: impl FnOnce() -> u64) -> (Option<Hit>, Steps) {
        let tape = Rc::new(RefCell::new(Tape { replayed: taken.0.into(), recorded: Vec::new() }));
        let reader = self.through(|words| Taped(words, tape.clone()));
        let hit = reader.get(key, || step(&tape, || Some(clock())).unwrap_or(0));
        (hit, Steps(tape.take().recorded))
    }
}
