//! The sidecar's state as `/v1/status`, the metrics and the log show it.

mod admin;
mod chart;
mod config_file;
mod html;
mod page;
mod queries;
mod recent_keys;
mod reporter;

pub use admin::AdminPages;
pub use config_file::ConfigFile;
pub use reporter::Reporter;
