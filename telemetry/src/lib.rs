//! The admin port and the metric registration that the sidecar and the invalidator share.

mod admin;
mod registry;

pub use admin::Admin;
pub use registry::Registry;
