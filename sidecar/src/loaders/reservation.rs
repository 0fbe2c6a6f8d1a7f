//! Reserves `Room` for a value while it is loaded.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Handle, time::timeout};

use super::Failure;
use crate::memory::{Block, Room, Taken};

/// A value up to this size needs no room. There is at most one for each reader that waits.
pub const SMALL_LOAD_BYTES: usize = 16 << 10;
const ROOM_WAIT: Duration = Duration::from_secs(10);

pub async fn wait_for_room(room: &Arc<Room>, bytes: usize) -> Result<Taken, Failure> {
    let busy = |_| Failure::busy("too many large values are on their way to clients; try again, or raise `memory`");
    timeout(ROOM_WAIT, room.take(bytes)).await.map_err(busy)
}

/// The room of one load, which is taken on the loading thread as soon as the value's length is known.
pub struct Reservation<'a> {
    room: &'a Arc<Room>,
    /// How many extra copies of the value exist briefly while it is stored.
    later_copies: usize,
    taken: Option<Taken>,
    pub has_waited: bool,
}

impl<'a> Reservation<'a> {
    pub fn new(room: &'a Arc<Room>, later_copies: usize) -> Reservation<'a> {
        Reservation { room, later_copies, taken: None, has_waited: false }
    }

    /// Blocks until there is room for a value of `length` bytes, of which the load holds `copies` at once.
    pub fn take(&mut self, length: usize, copies: usize) -> Result<(), Failure> {
        let bytes = length.saturating_mul(copies.max(1 + self.later_copies));
        if length > SMALL_LOAD_BYTES && !self.taken.as_ref().is_some_and(|taken| taken.covers(bytes)) {
            self.taken = None;
            self.taken = self.room.try_take(bytes);
            if self.taken.is_none() {
                self.has_waited = true;
                self.taken = Some(Handle::current().block_on(wait_for_room(self.room, bytes))?);
            }
        }
        Ok(())
    }

    /// Attaches the reserved room to the loaded bytes.
    pub fn block(&mut self, bytes: Vec<u8>) -> Arc<Block> {
        Arc::new(Block { bytes, room: self.taken.take() })
    }
}
