//! What one connection remembers between its commands.

mod state;
mod subscriber;
mod tracker;
mod watch;

pub use state::Session;
pub use subscriber::Subscriber;
pub use tracker::{Tracker, TrackingMode, invalidate_tracked_on_time};
pub use watch::Watch;
