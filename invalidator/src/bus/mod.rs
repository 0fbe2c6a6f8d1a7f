//! The threads that look after the bus: the `keeper` makes it and reports on it, and a `relay` copies another onto it.

mod authors;
mod durability;
pub mod keeper;
pub mod relay;
