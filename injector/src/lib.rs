//! Adds the sidecar to pods. `patch` decides what to add, as plain JSON so that no unknown field is lost;
//! `review` wraps that for the API server, and `manifests` for files.

mod annotations;
mod certificate;
mod container;
mod hook;
mod manifests;
mod patch;
mod quantity;
mod review;
mod server;
mod settings;

pub use manifests::{Injected, inject};
pub use quantity::{Cpu, Memory};
pub use server::Injector;
pub use settings::{Settings, Webhook};
