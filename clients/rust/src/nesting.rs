//! Collects the receipts of the cached values that a loader reads, so that its own value ends with them.
//!
//! A receipt goes to every enclosing loader, not just the nearest, whose value may fail to load or may be in a
//! namespace that inherits nothing.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use foldhash::HashSet;
use parking_lot::Mutex;

/// The most receipts that the sidecar takes with a fill.
const MAX_RECEIPTS: usize = 256;

pub type Receipts = BTreeSet<Vec<u8>>;
/// Tells apart the clients that have a load in progress.
pub type ClientId = usize;

/// One call of a loader, which may use several threads.
#[derive(Debug)]
struct Load {
    client: ClientId,
    keys: HashSet<Box<[u8]>>,
    /// `None` once it has used a value that its fill cannot name, since nothing would end its own value in time.
    receipts: Mutex<Option<Receipts>>,
    has_ended: AtomicBool,
}

/// Held while a loader runs. Dropping it ends the load, even if the loader panics or the call is dropped.
pub struct OpenLoad(Arc<Load>);

impl OpenLoad {
    /// The receipts for the loader's fills, or `None` if it must not fill.
    pub fn end(self) -> Option<Receipts> {
        self.0.receipts.lock().take()
    }
}

impl Drop for OpenLoad {
    fn drop(&mut self) {
        self.0.has_ended.store(true, Relaxed);
    }
}

/// The loaders that a read is inside.
#[derive(Debug, Clone, Default)]
pub struct EnclosingLoads(Vec<Arc<Load>>);

impl EnclosingLoads {
    pub const NONE: EnclosingLoads = EnclosingLoads(Vec::new());

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn begin<'a>(&mut self, client: ClientId, keys: impl Iterator<Item = &'a [u8]>) -> OpenLoad {
        let (keys, receipts) = (keys.map(Box::from).collect(), Mutex::new(Some(Receipts::new())));
        let load = Arc::new(Load { client, keys, receipts, has_ended: AtomicBool::new(false) });
        self.0.push(load.clone());
        OpenLoad(load)
    }

    pub fn still_open(&self) -> EnclosingLoads {
        EnclosingLoads(self.0.iter().filter(|load| !load.has_ended.load(Relaxed)).cloned().collect())
    }

    pub fn include(&mut self, other: &EnclosingLoads) {
        for load in &other.0 {
            if !self.0.iter().any(|known| Arc::ptr_eq(known, load)) {
                self.0.push(load.clone());
            }
        }
    }

    pub fn is_loading(&self, client: ClientId, key: &[u8]) -> bool {
        self.0.iter().any(|load| load.client == client && load.keys.contains(key))
    }

    /// A value with nothing to track has no receipt.
    pub fn add_receipt(&self, receipt: Option<&[u8]>) {
        let Some(receipt) = receipt else { return };
        for load in &self.0 {
            load.receipts.lock().take_if(|receipts| {
                receipts.insert(receipt.to_vec());
                receipts.len() > MAX_RECEIPTS
            });
        }
    }

    /// Takes the replies to fills that asked for a receipt, or `None` if the sidecar did not answer.
    pub fn add_fills(&self, replies: Option<Vec<redis::Value>>) {
        let Some(replies) = replies else { return self.forbid_fills() };
        for reply in replies {
            match reply {
                redis::Value::BulkString(receipt) => self.add_receipt(Some(&receipt)),
                redis::Value::Okay => {}
                _ => self.forbid_fills(),
            }
        }
    }

    pub fn forbid_fills(&self) {
        self.0.iter().for_each(|load| *load.receipts.lock() = None);
    }
}
