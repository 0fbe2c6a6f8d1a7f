//! The budget for large values on their way from an origin, the store or the shared tier to a client.
//!
//! A permit is taken before the bytes are allocated, and is released when their owner is dropped. Waiters are served in
//! order, so small values cannot starve a large one. A holder never waits for another permit, so there is no deadlock.

use std::{
    ops::Deref,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread::Thread,
};

use tokio::sync::{Mutex, Notify};

/// A fair semaphore of bytes, which can be overdrawn.
pub struct TransitBudget {
    max_bytes: usize,
    taken_bytes: AtomicUsize,
    /// Orders the waiters: the first of them holds this lock.
    queue: Mutex<()>,
    freed: Notify,
    was_busy: AtomicBool,
    watcher: OnceLock<Thread>,
}

/// Bytes taken from a `TransitBudget`, and released on drop.
pub struct TransitPermit {
    transit: Arc<TransitBudget>,
    bytes: usize,
}

impl TransitBudget {
    pub fn new(max_bytes: usize) -> TransitBudget {
        TransitBudget {
            max_bytes,
            taken_bytes: AtomicUsize::new(0),
            queue: Mutex::new(()),
            freed: Notify::new(),
            was_busy: AtomicBool::new(false),
            watcher: OnceLock::new(),
        }
    }

    pub fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    /// Registers a thread to unpark whenever `was_busy` becomes true. Only the first call has an effect.
    pub fn watch(&self, watcher: Thread) {
        self.watcher.get_or_init(|| watcher);
    }

    /// Whether over a quarter of the budget has been in use since the last call.
    pub fn was_busy(&self) -> bool {
        self.was_busy.swap(false, SeqCst) || self.taken_bytes() > self.max_bytes / 4
    }

    fn taken(self: &Arc<Self>, bytes: usize) -> TransitPermit {
        if self.taken_bytes() > self.max_bytes / 4 && !self.was_busy.swap(true, SeqCst) {
            self.watcher.get().inspect(|watcher| watcher.unpark());
        }
        TransitPermit { transit: self.clone(), bytes }
    }

    pub fn taken_bytes(&self) -> usize {
        self.taken_bytes.load(SeqCst)
    }

    /// Whether `take` would not have to wait.
    pub fn fits(&self, bytes: usize) -> bool {
        self.taken_bytes() + bytes.min(self.max_bytes) <= self.max_bytes && self.queue.try_lock().is_ok()
    }

    pub fn is_overdrawn(&self) -> bool {
        self.taken_bytes() > self.max_bytes
    }

    pub fn try_take(self: &Arc<Self>, bytes: usize) -> Option<TransitPermit> {
        let _first = self.queue.try_lock().ok()?;
        self.take_if_free(bytes)
    }

    /// Waits for a permit. A request for more than the whole budget takes the whole budget.
    pub async fn take(self: &Arc<Self>, bytes: usize) -> TransitPermit {
        let _first = self.queue.lock().await;
        self.until(|| self.take_if_free(bytes)).await
    }

    /// Takes a permit without waiting, for bytes that are already allocated. Others then wait until it is released.
    pub fn overdraw(self: &Arc<Self>, bytes: usize) -> TransitPermit {
        let bytes = bytes.min(self.max_bytes);
        self.taken_bytes.fetch_add(bytes, SeqCst);
        self.taken(bytes)
    }

    /// Waits until the budget is not overdrawn, without queueing behind other waiters.
    pub async fn repaid(&self) {
        self.until(|| (!self.is_overdrawn()).then_some(())).await;
    }

    fn take_if_free(self: &Arc<Self>, bytes: usize) -> Option<TransitPermit> {
        let bytes = bytes.min(self.max_bytes);
        let add = |taken: usize| Some(taken + bytes).filter(|&sum| sum <= self.max_bytes);
        self.taken_bytes.fetch_update(SeqCst, SeqCst, add).ok().map(|_| self.taken(bytes))
    }

    async fn until<T>(&self, attempt: impl Fn() -> Option<T>) -> T {
        loop {
            let freed = self.freed.notified();
            if let Some(done) = attempt() {
                return done;
            }
            freed.await;
        }
    }
}

impl TransitPermit {
    pub fn covers(&self, bytes: usize) -> bool {
        self.bytes >= bytes.min(self.transit.max_bytes)
    }

    fn shrink_to(&mut self, bytes: usize) {
        let spare = self.bytes.saturating_sub(bytes);
        self.bytes -= spare;
        self.transit.taken_bytes.fetch_sub(spare, SeqCst);
        self.transit.freed.notify_waiters();
    }
}

impl Drop for TransitPermit {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// A value, with the permit that was taken for it. A small one needs none.
pub struct Block {
    pub bytes: Vec<u8>,
    pub transit: Option<TransitPermit>,
}

impl Block {
    /// Releases the part of the permit that was needed only to produce the value.
    pub fn trim(&mut self) {
        self.bytes.shrink_to_fit();
        self.transit.iter_mut().for_each(|transit| transit.shrink_to(self.bytes.len()));
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use std::{
        pin::{Pin, pin},
        task::{Context, Poll, Waker},
    };

    use super::*;

    fn ready<T>(future: Pin<&mut impl Future<Output = T>>) -> Option<T> {
        if let Poll::Ready(done) = future.poll(&mut Context::from_waker(Waker::noop())) { Some(done) } else { None }
    }

    #[test]
    fn large_taker_waits_for_all_it_needs_and_no_small_one_overtakes_it() {
        let transit = Arc::new(TransitBudget::new(100));
        let first = transit.try_take(10).unwrap();
        let mut large = pin!(transit.take(500));
        assert!(ready(large.as_mut()).is_none() && transit.try_take(1).is_none() && !transit.fits(0));
        drop(first);
        let mut block = Block { bytes: vec![0; 30], transit: ready(large) };
        assert_eq!(transit.taken_bytes(), 100);
        block.trim();
        assert!(transit.fits(70) && !transit.fits(71));
    }

    #[test]
    fn overdraft_holds_everyone_until_it_is_repaid() {
        let transit = Arc::new(TransitBudget::new(100));
        let (_held, overdraft) = (transit.try_take(60), transit.overdraw(60));
        let mut repaid = pin!(transit.repaid());
        assert!(ready(repaid.as_mut()).is_none() && transit.try_take(0).is_none());
        drop(overdraft);
        assert!(ready(repaid).is_some() && transit.try_take(40).is_some());
    }
}
