//! The per-pod cache: `fenceline-core` connected to sockets, origins, the shared tier and the bus.
//!
//! Imports go one way, from the top of this table down. `parts` makes each of them and hands it what it needs.
//!
//! | Layer | Modules |
//! |---|---|
//! | The process | `run`, `parts`, `housekeeping`, `snapshots`, `handover` |
//! | What clients speak | `protocols`, on a `server` that knows none of them; `status` |
//! | What they ask for | `operations`: read, fill, invalidate, get the map, reload |
//! | Where values and invalidations come from | `loaders`, `tier`, `bus` |
//! | Used by all | `memory`, `metrics`, `cuts`, `samples`, `clock`, `audit`, `degraded` |

mod audit;
mod bus;
mod caller;
pub mod client;
mod clock;
mod cuts;
mod degraded;
mod depends;
mod handover;
mod housekeeping;
mod loaders;
mod memory;
mod metrics;
mod offline;
mod operations;
mod parts;
mod protocols;
mod run;
mod samples;
mod server;
mod snapshots;
mod status;
mod tier;
mod validation;

#[doc(hidden)]
pub use offline::Offline;
pub use operations::Judge;
pub use run::Sidecar;
