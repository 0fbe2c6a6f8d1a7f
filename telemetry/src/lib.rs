//! The admin port and the metric registration that all roles share.

mod admin;
mod registry;

pub use admin::{Admin, Pages, listen};
pub use registry::Registry;
