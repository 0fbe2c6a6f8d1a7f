//! Passes commands on `shared` keys to the shared tier's Redis, unchanged.

mod prepare;
mod send;
mod subscribe;
mod table;
mod transaction;

pub use prepare::{CROSS_SLOT, LARGE_COMMAND_BYTES, Place, Prepared, place, prepare, tier};
pub use send::{get_element, send, send_instead};
pub use subscribe::ping_subscriptions;
pub use table::{Spec, find_spec};
pub use transaction::exec;
