//! Lets threads read the map in parallel. Each reads under its own stripe's lock, which keeps the map mapped and guards the
//! stripe's counts. So a read writes to no cache line that another thread uses.

use std::{
    cell::Cell,
    num::NonZero,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    thread::available_parallelism,
    time::Instant,
};

use super::{clock::Clock, process::lock};
use crate::{
    reader::{Hit, Reader, Source},
    region::Region,
};

const MAX_STRIPES: usize = 64;
/// How many of its latest hits a stripe keeps the key hashes of.
const RECENT: usize = 128;
/// The most key hashes in one report.
const MAX_SAMPLE: usize = 1024;

/// A map that is in use, and the clock of its sidecar.
pub struct Mapping {
    pub reader: Reader<Arc<Region>>,
    pub clock: Clock,
    /// `Reader::invalidated_count` when this process received the map.
    pub ended_before: u64,
}

impl Mapping {
    fn ended(&self) -> u64 {
        self.reader.invalidated_count().wrapping_sub(self.ended_before)
    }
}

pub struct Stripe {
    pub map: Option<Arc<Mapping>>,
    hits: u64,
    /// The hits that have been reported.
    reported: u64,
    /// The hits that have not been reported, by namespace.
    unreported: Vec<u32>,
    recent: [u64; RECENT],
}

impl Stripe {
    /// Reads the key, and counts the hit if `accepts` takes it.
    #[inline]
    pub fn get<V>(
        &mut self,
        key: &[u8],
        copy: impl FnOnce(Source<'_, Arc<Region>>) -> Option<V>,
        accepts: impl FnOnce(&Hit<V>) -> bool,
    ) -> Option<Hit<V>> {
        let map = self.map.as_ref()?;
        let hit = map.reader.get_with(key, copy, || map.clock.at(Instant::now())).filter(accepts)?;
        let namespace = usize::from(hit.namespace);
        if namespace >= self.unreported.len() {
            // With room to spare, so that another stripe's counts are not on the same cache line.
            self.unreported.reserve(256);
            self.unreported.resize(namespace + 1, 0);
        }
        self.unreported[namespace] = self.unreported[namespace].saturating_add(1);
        self.recent[self.hits as usize % RECENT] = hit.hash;
        self.hits += 1;
        Some(hit)
    }
}

/// The arguments of `FL.SEEN`: hits by namespace, and the hashes of recently read keys.
pub struct Report {
    hits: Vec<u8>,
    sample: Vec<u8>,
}

impl Report {
    /// Takes the stripes' unreported hits.
    pub(super) fn of<'a>(stripes: impl ExactSizeIterator<Item = MutexGuard<'a, Stripe>>) -> Report {
        let (mut hits, mut sample, limit) = (Vec::<u32>::new(), Vec::new(), RECENT.min(MAX_SAMPLE / stripes.len()));
        for mut stripe in stripes {
            hits.resize(hits.len().max(stripe.unreported.len()), 0);
            hits.iter_mut().zip(stripe.unreported.drain(..)).for_each(|(sum, count)| *sum = sum.saturating_add(count));
            let last = stripe.reported.max(stripe.hits.saturating_sub(limit as u64))..stripe.hits;
            sample.extend(last.flat_map(|hit| stripe.recent[hit as usize % RECENT].to_le_bytes()));
            stripe.reported = stripe.hits;
        }
        Report { hits: hits.into_iter().flat_map(u32::to_le_bytes).collect(), sample }
    }

    /// Whether it has no hit.
    pub fn is_empty(&self) -> bool {
        self.sample.is_empty()
    }

    /// The words of its command.
    pub fn command(&self) -> [&[u8]; 3] {
        [b"FL.SEEN", &self.hits, &self.sample]
    }
}

#[repr(align(128))]
struct Padded(Mutex<Stripe>);

pub struct Stripes {
    /// The length is a power of two.
    all: Box<[Padded]>,
    /// Records that invalidations ended in earlier maps.
    ended: AtomicU64,
}

impl Stripes {
    pub fn new() -> Stripes {
        let count = (2 * available_parallelism().map_or(1, NonZero::get)).next_power_of_two().min(MAX_STRIPES);
        let stripe = || Stripe { map: None, hits: 0, reported: 0, unreported: Vec::new(), recent: [0; RECENT] };
        Stripes { all: (0..count).map(|_| Padded(Mutex::new(stripe()))).collect(), ended: AtomicU64::new(0) }
    }

    /// Locks this thread's stripe. If that is taken, the thread switches to another and keeps it.
    #[inline]
    pub fn lock_local(&self) -> MutexGuard<'_, Stripe> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static INDEX: Cell<usize> = Cell::new(THREADS.fetch_add(1, Relaxed)));
        let stripe = |index: usize| &self.all[index & (self.all.len() - 1)].0;
        for _ in 0..self.all.len() {
            if let Ok(stripe) = stripe(INDEX.get()).try_lock() {
                return stripe;
            }
            INDEX.set(INDEX.get().wrapping_add(1));
        }
        lock(stripe(INDEX.get()))
    }

    pub fn lock_each(&self) -> impl ExactSizeIterator<Item = MutexGuard<'_, Stripe>> {
        self.all.iter().map(|stripe| lock(&stripe.0))
    }

    /// Replaces the map. When it returns, no thread is reading the previous one.
    pub fn set(&self, map: Option<&Arc<Mapping>>) {
        let former: Vec<_> =
            self.lock_each().map(|mut stripe| std::mem::replace(&mut stripe.map, map.cloned())).collect();
        self.ended.fetch_add(former[0].as_ref().map_or(0, |map| map.ended()), Relaxed);
    }

    pub fn hits(&self) -> u64 {
        self.lock_each().map(|stripe| stripe.hits).sum()
    }

    pub fn ended(&self) -> u64 {
        let current = lock(&self.all[0].0).map.as_ref().map_or(0, |map| map.ended());
        current + self.ended.load(Relaxed)
    }
}
