//! The per-pod cache: `fenceline-core` connected to sockets, origins, the shared tier and the bus.
//!
//! Imports go one way, from the top of this table down. `process::parts` builds the parts and connects them.
//!
//! | Layer | Modules |
//! |---|---|
//! | Start, background threads and shutdown | `process` |
//! | What clients speak | `protocols`, on a `server` that knows none of them; `status` |
//! | What clients ask for | `operations`: read, fill, write, invalidate, list keys, get the map, analyse a query, reload |
//! | Where values and invalidations come from | `tier`, `validation`, `loaders`, `bus` |
//! | What an application's connections and statements mean | `queries` |
//! | Used by all | `memory`, `telemetry`, `clock`, `caller`, `depends` |
//!
//! `client` stands apart: other processes use it to talk to a sidecar.

mod bus;
mod caller;
pub mod client;
mod clock;
mod depends;
mod loaders;
mod memory;
mod operations;
mod process;
mod protocols;
mod queries;
mod server;
mod status;
mod telemetry;
mod tier;
mod validation;

pub use operations::ReloadCheck;
#[doc(hidden)]
pub use process::Offline;
pub use process::Sidecar;
