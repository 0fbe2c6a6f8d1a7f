//! Reserves `TransitBudget` for a value while it is loaded.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Handle, time::timeout};

use super::LoadFailure;
use crate::memory::{Block, TransitBudget, TransitPermit};

/// A value up to this size needs no transit permit. There is at most one for each reader that waits.
pub const SMALL_LOAD_BYTES: usize = 16 << 10;
const ROOM_WAIT: Duration = Duration::from_secs(10);

pub async fn wait_for_transit(transit: &Arc<TransitBudget>, bytes: usize) -> Result<TransitPermit, LoadFailure> {
    let busy = |_| LoadFailure::busy("too many large values are on their way to clients; try again, or raise `memory`");
    timeout(ROOM_WAIT, transit.take(bytes)).await.map_err(busy)
}

/// The transit permit of one load, which is taken on the loading thread as soon as the value's length is known.
pub struct Reservation<'a> {
    transit: &'a Arc<TransitBudget>,
    /// How many extra copies of the value exist briefly while it is stored.
    later_copies: usize,
    taken: Option<TransitPermit>,
    pub has_waited: bool,
}

impl<'a> Reservation<'a> {
    pub fn new(transit: &'a Arc<TransitBudget>, later_copies: usize) -> Reservation<'a> {
        Reservation { transit, later_copies, taken: None, has_waited: false }
    }

    /// Blocks until it has a transit permit for a value of `length` bytes, of which the load holds `copies` at once.
    pub fn take(&mut self, length: usize, copies: usize) -> Result<(), LoadFailure> {
        let bytes = length.saturating_mul(copies.max(1 + self.later_copies));
        if length > SMALL_LOAD_BYTES && !self.taken.as_ref().is_some_and(|taken| taken.covers(bytes)) {
            self.taken = None;
            self.taken = self.transit.try_take(bytes);
            if self.taken.is_none() {
                self.has_waited = true;
                self.taken = Some(Handle::current().block_on(wait_for_transit(self.transit, bytes))?);
            }
        }
        Ok(())
    }

    /// Attaches the transit permit to the loaded bytes.
    pub fn block(&mut self, bytes: Vec<u8>) -> Arc<Block> {
        Arc::new(Block { bytes, transit: self.taken.take() })
    }
}
