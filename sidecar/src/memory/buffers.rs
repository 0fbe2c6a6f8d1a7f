//! Connections' memory. An idle connection has none: it borrows buffers while it is served. A connection that waits
//! with buffered bytes declares them, and when the total passes the budget, the largest holder is closed.

use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

pub const BUFFER_BYTES: usize = 128 << 10;
const SPARE_BUFFERS: usize = 2;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Gives an unallocated buffer capacity, from this thread's pool if possible.
pub fn borrow(buffer: &mut Vec<u8>) {
    if buffer.capacity() == 0 {
        *buffer = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| Vec::with_capacity(BUFFER_BYTES));
    }
}

/// Shrinks a buffer that needs less than half of its capacity, and returns the allocation to the pool.
pub fn release(buffer: &mut Vec<u8>, needed: usize) {
    if needed.max(buffer.len()) < buffer.capacity() / 2 {
        let mut spare = std::mem::replace(buffer, buffer.clone());
        spare.clear();
        if (BUFFER_BYTES..=2 * BUFFER_BYTES).contains(&spare.capacity()) {
            SPARE.with_borrow_mut(|pool| pool.extend((pool.len() < SPARE_BUFFERS).then_some(spare)));
        }
    }
}

#[derive(Default)]
struct Ledger {
    /// By size, then by a serial number.
    holders: BTreeMap<(usize, u64), Arc<Notify>>,
    bytes: usize,
    serial: u64,
}

/// The budget for the bytes that waiting connections keep.
pub struct BufferBudget {
    ledger: Mutex<Ledger>,
    max_bytes: usize,
}

struct Holding<'a>(&'a BufferBudget, (usize, u64));

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        let mut ledger = self.0.ledger.lock();
        if ledger.holders.remove(&self.1).is_some() {
            ledger.bytes -= self.1.0;
        }
    }
}

impl BufferBudget {
    pub fn new(max_bytes: usize) -> BufferBudget {
        BufferBudget { ledger: Mutex::default(), max_bytes }
    }

    pub fn bytes(&self) -> usize {
        self.ledger.lock().bytes
    }

    /// Whether over a third of the budget is in use. Connections then produce no output that they may have to hold.
    pub fn is_low(&self) -> bool {
        self.bytes() > self.max_bytes / 3
    }

    /// Holds `bytes` for as long as the future lives. It completes if the connection must close.
    pub async fn hold(&self, bytes: usize) {
        let evicted = Arc::new(Notify::new());
        let _holding = {
            let mut ledger = self.ledger.lock();
            (ledger.serial, ledger.bytes) = (ledger.serial + 1, ledger.bytes + bytes);
            let name = (bytes, ledger.serial);
            ledger.holders.insert(name, evicted.clone());
            while ledger.bytes > self.max_bytes
                && let Some(((bytes, _), largest)) = ledger.holders.pop_last()
            {
                ledger.bytes -= bytes;
                largest.notify_one();
            }
            Holding(self, name)
        };
        evicted.notified().await;
    }
}
