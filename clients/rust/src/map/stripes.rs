//! Each thread reads under a lock of its own, which keeps the map mapped and its tally of reads whole. So threads share no
//! cache line that a read writes.

use std::{
    cell::Cell,
    num::NonZero,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    thread::available_parallelism,
    time::Instant,
};

use fenceline_map::{Reader, Region};
use parking_lot::{Mutex, MutexGuard};

use super::clock::Clock;
use crate::{Value, connection::Request};

const MAX_STRIPES: usize = 64;
/// A stripe remembers so many of its last reads.
const RECENT: usize = 128;
/// A report has about so many at most.
const MAX_SAMPLE: usize = 1024;

pub struct Attached {
    pub reader: Reader<Arc<Region>>,
    pub clock: Clock,
    /// `Reader::ended` when this process came to it.
    pub ended_before: u64,
}

impl Attached {
    fn ended(&self) -> u64 {
        self.reader.ended().wrapping_sub(self.ended_before)
    }
}

pub struct Stripe {
    pub map: Option<Arc<Attached>>,
    hits: u64,
    /// The hits that have been reported.
    reported: u64,
    /// The others, by namespace.
    unreported: Vec<u32>,
    recent: [u64; RECENT],
}

impl Stripe {
    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<Value> {
        let map = self.map.as_ref()?;
        let hit = map.reader.get(key, || map.clock.at(Instant::now()))?;
        let namespace = usize::from(hit.namespace);
        if namespace >= self.unreported.len() {
            // With room to spare, so that another stripe's counts are not on the same cache line.
            self.unreported.reserve(256);
            self.unreported.resize(namespace + 1, 0);
        }
        self.unreported[namespace] = self.unreported[namespace].saturating_add(1);
        self.recent[self.hits as usize % RECENT] = hit.hash;
        self.hits += 1;
        Some(hit.value)
    }
}

/// What FL.SEEN tells the sidecar.
pub struct Report {
    hits: Vec<u32>,
    sample: Vec<u8>,
}

impl Report {
    pub fn of<'a>(stripes: impl ExactSizeIterator<Item = MutexGuard<'a, Stripe>>) -> Report {
        let (mut hits, mut sample, most) = (Vec::<u32>::new(), Vec::new(), RECENT.min(MAX_SAMPLE / stripes.len()));
        for mut stripe in stripes {
            hits.resize(hits.len().max(stripe.unreported.len()), 0);
            hits.iter_mut().zip(stripe.unreported.drain(..)).for_each(|(all, own)| *all = all.saturating_add(own));
            let last = stripe.reported.max(stripe.hits.saturating_sub(most as u64))..stripe.hits;
            sample.extend(last.flat_map(|hit| stripe.recent[hit as usize % RECENT].to_le_bytes()));
            stripe.reported = stripe.hits;
        }
        Report { hits, sample }
    }

    pub fn is_empty(&self) -> bool {
        self.sample.is_empty()
    }

    pub fn request(&self) -> Request {
        let hits: Vec<_> = self.hits.iter().flat_map(|hits| hits.to_le_bytes()).collect();
        Request::of(&[b"FL.SEEN", &hits, &self.sample])
    }
}

#[repr(align(128))]
struct Padded(Mutex<Stripe>);

pub struct Stripes {
    /// A power of two of them.
    all: Box<[Padded]>,
    /// In maps that are gone.
    ended: AtomicU64,
}

impl Stripes {
    pub fn new() -> Stripes {
        let count = (2 * available_parallelism().map_or(1, NonZero::get)).next_power_of_two().min(MAX_STRIPES);
        let stripe = || Stripe { map: None, hits: 0, reported: 0, unreported: Vec::new(), recent: [0; RECENT] };
        Stripes { all: (0..count).map(|_| Padded(Mutex::new(stripe()))).collect(), ended: AtomicU64::new(0) }
    }

    /// A thread that finds its stripe taken moves on for good.
    #[inline]
    pub fn own(&self) -> MutexGuard<'_, Stripe> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static PLACE: Cell<usize> = Cell::new(THREADS.fetch_add(1, Relaxed)));
        let stripe = |place: usize| &self.all[place & (self.all.len() - 1)].0;
        for _ in 0..self.all.len() {
            if let Some(stripe) = stripe(PLACE.get()).try_lock() {
                return stripe;
            }
            PLACE.set(PLACE.get().wrapping_add(1));
        }
        stripe(PLACE.get()).lock()
    }

    pub fn each(&self) -> impl ExactSizeIterator<Item = MutexGuard<'_, Stripe>> {
        self.all.iter().map(|stripe| stripe.0.lock())
    }

    /// When it returns, no thread reads the former map.
    pub fn set(&self, map: Option<&Arc<Attached>>) {
        let former: Vec<_> = self.each().map(|mut stripe| std::mem::replace(&mut stripe.map, map.cloned())).collect();
        self.ended.fetch_add(former[0].as_ref().map_or(0, |map| map.ended()), Relaxed);
    }

    pub fn counts(&self) -> (u64, u64) {
        let ended = self.all[0].0.lock().map.as_ref().map_or(0, |map| map.ended());
        (self.each().map(|stripe| stripe.hits).sum(), ended + self.ended.load(Relaxed))
    }
}
