//! The real writer and reader under loom, which tries their interleavings and what weak memory may show of each.

use std::sync::{Arc, atomic::Ordering};

use fenceline_map::{Age, Header, Item, MIN_BYTES, Reader, Room, Words, WordsMut, Writer};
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

impl WordsMut for Modelled {
    fn store(&self, at: usize, word: u64) {
        self.0[at].store(word, Ordering::Relaxed);
    }
}

const NOW: u64 = 1000;
const OLD: [u8; 16] = [1; 16];

/// Every record depends on `d:1`. Its receipt repeats its value's first byte.
fn put(writer: &mut Writer<Modelled>, key: &[u8], value: &[u8]) {
    let trace = Some(([value[0].into(); 2], Age::Since(0)));
    let item = Item { key, value: Some(value), until: u64::MAX, dependencies: &[b"d:1"], trace, ..Item::default() };
    assert!(writer.put(item, Room { spare_bytes: usize::MAX, displaces: true }));
}

/// The key `k` holds `OLD`, with this deadline. One reader reads it while `change` runs. Returns all that it may get.
fn outcomes(deadline: u64, change: fn(&mut Writer<Modelled>, &AtomicU64)) -> Vec<Option<Vec<u8>>> {
    let seen = Arc::new(std::sync::Mutex::new(std::collections::BTreeSet::new()));
    let (mut model, noted) = (loom::model::Builder::new(), seen.clone());
    (model.preemption_bound, model.max_branches) = (Some(2), 10_000);
    model.check(move || {
        let memory = Modelled(Arc::new((0..MIN_BYTES / 8).map(|_| AtomicU64::new(0)).collect()));
        let (mut writer, clock) =
            (Writer::new(memory.clone(), Header { seed: 7, ..Header::default() }), Arc::new(AtomicU64::new(NOW)));
        // With a second record dead, the first one's place is used again.
        [b"k", b"x"].iter().for_each(|key| put(&mut writer, *key, &OLD));
        writer.remove(b"x");
        writer.set_deadlines([deadline].into_iter(), 0);
        writer.renew_sign_of_life(NOW);
        let (reader, writer_clock) = (Reader::open(memory).unwrap(), clock.clone());
        let changer = loom::thread::spawn(move || change(&mut writer, &writer_clock));
        let hit = reader.get(b"k", || clock.load(Ordering::Relaxed));
        if let Some(hit) = &hit {
            assert_eq!(hit.trace.unwrap().receipt[1..], [u64::from(hit.value.as_ref().unwrap()[0]); 2]);
        }
        noted.lock().unwrap().insert(hit.map(|hit| hit.value.unwrap().to_vec()));
        changer.join().unwrap();
    });
    seen.lock().unwrap().iter().cloned().collect()
}

#[test]
fn value_and_its_receipt_are_whole_while_its_key_is_filled_again_in_the_same_place() {
    let seen = outcomes(u64::MAX, |writer, _| put(writer, b"k", &[2; 16]));
    assert!(seen.len() > 1 && seen.iter().flatten().all(|value| *value == OLD || *value == [2; 16]), "{seen:?}");
}

#[test]
fn value_is_never_that_of_the_key_which_takes_its_place() {
    let seen = outcomes(u64::MAX, |writer, _| {
        writer.remove(b"k");
        put(writer, b"y", &[2; 16]);
    });
    assert_eq!(seen, [None, Some(OLD.to_vec())]);
}

// From here on the gate is closed at first, and opens only once the old value has been ended.

#[test]
fn removed_value_is_not_paired_with_the_deadline_that_follows() {
    let seen = outcomes(NOW, |writer, _| {
        writer.remove(b"k");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
    });
    assert_eq!(seen, [None]);
}

#[test]
fn value_that_waited_for_its_jitter_slot_is_not_paired_with_the_deadline_that_follows() {
    let seen = outcomes(NOW, |writer, clock| {
        writer.set_until(b"k", NOW + 5, true);
        clock.store(NOW + 5, Ordering::Relaxed);
        writer.set_deadlines([u64::MAX].into_iter(), 0);
    });
    assert_eq!(seen, [None]);
}

#[test]
fn value_under_a_prefix_is_not_served_before_during_or_after_the_sweep() {
    let seen = outcomes(NOW, |writer, _| {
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
    let by_key = outcomes(NOW, |writer, _| {
        writer.end_dependents(b"d:1");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
    });
    let by_prefix = outcomes(NOW, |writer, _| {
        writer.end_dependents_under(b"d:");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
    });
    assert_eq!([by_key, by_prefix], [[None], [None]]);
}

#[test]
fn marked_value_is_not_served_on_the_word_of_the_record_that_takes_its_place() {
    let seen = outcomes(NOW, |writer, _| {
        writer.end_dependents(b"d:1");
        writer.set_deadlines([u64::MAX].into_iter(), 0);
        put(writer, b"k", &[2; 16]);
    });
    assert!(seen.len() > 1 && !seen.contains(&Some(OLD.to_vec())), "{seen:?}");
}
