//! The fuzz targets and their seeds, shared by libFuzzer and by the seeded tests.

mod parsers;
pub mod seeds;
mod statements;

pub use parsers::{bus_record, event, http, map, resp, snapshot, template};
pub use statements::sql;
