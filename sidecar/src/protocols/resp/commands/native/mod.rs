//! The `FL.` commands, which expose leases, versions, positions and refusals.
//!
//! FL.GET, FL.SET and FL.DEL serve our clients, and refuse `shared` keys. FL.FETCH, FL.FILL, FL.REMOVE and the rest
//! serve the stores for Django and Rails, and take `shared` keys too, so that a store need not know which is which.
//! Both sets parse with `options`, and each pair stands together in `reads`, `fills` or `writes`.

mod fills;
mod options;
mod queries;
mod reads;
mod scoped;
mod shared;
mod writes;

pub use fills::{fl_fill, fl_set};
pub use queries::{fl_changes, fl_check, fl_oversize, fl_query, fl_tags};
pub use reads::{fl_fetch, fl_get, fl_lease, fl_peek, fl_read};
pub use scoped::{fl_describe, fl_lookup, fl_position};
pub use writes::{fl_count, fl_del, fl_remove, fl_touch, fl_write};
