//! A sidecar with a full cache, and loads that would take it past `memory`. Sizes are given for 256 MiB, and scaled.

mod bursts;
mod cases;
mod full_cache;
mod load;
mod mix;

pub use cases::SCENARIOS;
pub use full_cache::Pressure;
