//! What every long-running process needs: the wall clock, threads, an HTTP client, the admin port and metrics.

mod admin;
mod clock;
mod http;
mod metrics;
mod stop;
mod workers;

pub use admin::{AdminPort, Pages, listen};
pub use clock::unix_ms;
pub use http::http_client;
pub use metrics::Registry;
pub use stop::Stop;
pub use workers::{Workers, close_within};
