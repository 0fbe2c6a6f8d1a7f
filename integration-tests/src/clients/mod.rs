//! Clients of a sidecar, and load generators.

pub(crate) mod load;
pub(crate) mod map;
pub(crate) mod pause;
pub(crate) mod resp;
