//! The real writer and reader under loom, which tries their interleavings and what weak memory may show of each.

use std::{
    cell::Cell,
    sync::{Arc, atomic::Ordering},
};

use fenceline_map::{Header, Item, MIN_BYTES, Reader, Room, Words, WordsMut, Writer};
use loom::sync::atomic::{AtomicU64, fence};

#[derive(Clone)]
struct Modelled(Arc<Vec<AtomicU64>>);

impl Words for Modelled {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn load(&self, at: usize) -> Option<u64> {
        self.0.get(at).map(|word| word.load(Ordering::Relaxed))
    }

    fn fence(&self, order: Ordering) {
        fence(order);
    }
}

/// The writer's view. It loads only what it has stored, and so from a plain copy: loom remembers one earlier access of a
/// word, and the writer's own load would hide the reader's from the store that follows.
struct Written(Modelled, Vec<Cell<u64>>);

impl Words for Written {
    fn count(&self) -> usize {
        self.0.count()
    }

    fn load(&self, at: usize) -> Option<u64> {
        self.1.get(at).map(Cell::get)
    }

    fn fence(&self, order: Ordering) {
        fence(order);
    }
}

impl WordsMut for Written {
    fn store(&self, at: usize, word: u64) {
        self.1[at].set(word);
        self.0.0[at].store(word, Ordering::Relaxed);
    }
}

const NOW: u64 = 1000;
const OLD: [u8; 16] = [1; 16];
const DEPENDENT: [u8; 8] = [1; 8];

/// Each word of a record doubles the cases. So only a value of one word has a dependency, which is `d:1`.
fn put(writer: &mut Writer<Written>, key: &[u8], value: &[u8]) {
    let dependencies: &[&[u8]] = if value.len() > 8 { &[] } else { &[b"d:1"] };
    let item = Item { key, value: Some(value), until: u64::MAX, dependencies, ..Item::default() };
    assert!(writer.put(item, Room { spare_bytes: usize::MAX, displaces: true }));
}

/// The key `k` holds `old`, with this deadline. One reader reads it while `change` runs. Returns all that it may get.
fn outcomes(old: &'static [u8], deadline: u64, change: fn(&mut Writer<Written>, &AtomicU64)) -> Vec<Option<Vec<u8>>> {
    let seen = Arc::new(std::sync::Mutex::new(std::collections::BTreeSet::new()));
    let (mut model, noted) = (loom::model::Builder::new(), seen.clone());
    (model.preemption_bound, model.max_branches) = (Some(2), 10_000);
    model.check(move || {
        let memory = Modelled(Arc::new((0..MIN_BYTES / 8).map(|_| AtomicU64::new(0)).collect()));
        let (mut writer, clock) = (
            Writer::new(
                Written(memory.clone(), vec![Cell::new(0); memory.count()]),
                Header { seed: 7, ..Header::default() },
            ),
            Arc::new(AtomicU64::new(NOW)),
        );
        // With a second record dead, the first one's place is used again.
        [b"k", b"x"].iter().for_each(|key| put(&mut writer, *key, old));
        writer.remove(b"x");
        writer.set_deadlines([deadline].into_iter(), 0);
        writer.renew_sign_of_life(NOW);
        let (reader, writer_clock) = (Reader::open(memory).unwrap(), clock.clone());
        let changer = loom::thread::spawn(move || change(&mut writer, &writer_clock));
        let hit = reader.get(b"k", || clock.load(Ordering::Relaxed));
        noted.lock().unwrap().insert(hit.map(|hit| hit.value.unwrap().to_vec()));
        changer.join().unwrap();
    });
    seen.lock().unwrap().iter().cloned().collect()
}

#[test]
fn value_is_whole_while_its_key_is_filled_again_in_the_same_place() {
    let seen = outcomes(&OLD, u64::MAX, |writer, _| put(writer, b"k", &[2; 16]));
    assert!(seen.len() > 1 && seen.iter().flatten().all(|value| *value == OLD || *value == [2; 16]), "{seen:?}");
}

#[test]
fn value_is_never_that_of_the_key_which_takes_its_place() {
    let seen = outcomes(&OLD, u64::MAX, |writer, _| {
        writer.remove(b"k");
        put(writer, b"y", &[2; 16]);
    });
    assert_eq!(seen, [None, Some(OLD.to_vec())]);
}

// From here on the gate is closed at first, and opens only once the old value has been ended.

#[test]
fn removed_value_is_not_paired_with_the_deadline_that_follows() {
    let seen = outcomes(&OLD, NOW, |writer, _| {
        writer.remove(b"k");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
    });
    assert_eq!(seen, [None]);
}

#[test]
fn value_that_waited_for_its_jitter_slot_is_not_paired_with_the_deadline_that_follows() {
    let seen = outcomes(&OLD, NOW, |writer, clock| {
        writer.set_until(b"k", NOW + 5, true);
        clock.store(NOW + 5, Ordering::Relaxed);
        writer.set_deadlines([u64::MAX].into_iter(), 0);
    });
    assert_eq!(seen, [None]);
}

#[test]
fn value_under_a_prefix_is_not_served_before_during_or_after_the_sweep() {
    let seen = outcomes(&OLD, NOW, |writer, _| {
        writer.end_prefix(b"k");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
        writer.begin_sweep();
        writer.remove(b"k");
        writer.end_sweep();
    });
    assert_eq!(seen, [None]);
}

#[test]
fn value_whose_dependency_was_invalidated_is_not_paired_with_the_deadline_that_follows() {
    let by_key = outcomes(&DEPENDENT, NOW, |writer, _| {
        writer.end_dependents(b"d:1");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
    });
    let by_prefix = outcomes(&DEPENDENT, NOW, |writer, _| {
        writer.end_dependents_under(b"d:");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
    });
    assert_eq!([by_key, by_prefix], [[None], [None]]);
}

#[test]
fn marked_value_is_not_served_on_the_word_of_the_record_that_takes_its_place() {
    let seen = outcomes(&DEPENDENT, NOW, |writer, _| {
        writer.end_dependents(b"d:1");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
        put(writer, b"k", &[2; 8]);
    });
    assert_eq!(seen, [None, Some(vec![2; 8])]);
}
