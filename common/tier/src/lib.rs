//! The shared tier on Redis or Valkey. This crate stores and fetches entries; the reader decides whether one is valid.
//!
//! The `redis` crate provides the connections. Routing is our own, because hedging, zones and per-node breakers all
//! need to choose the node, and because that crate follows no Sentinel failover.
#![expect(clippy::disallowed_methods, reason = "an I/O crate; `health` and `topology` take the time as an argument")]

mod breaker;
mod connect;
mod discover;
mod entries;
mod error;
mod exchange;
mod health;
mod hedge;
mod lane;
mod listing;
mod metrics;
mod node;
mod replication;
mod reply;
mod reply_limit;
mod strong;
mod subscription;
mod tier;
mod topology;
mod unlink;
mod written;

pub use breaker::Breaker;
pub use entries::LockAttempt;
pub use error::Error;
pub use exchange::Exchange;
pub use lane::{Lane, Session};
pub use listing::ScannedKey;
pub use redis::{Cmd, Value};
pub use reply::is_redirect;
pub use reply_limit::{ReplyLimit, Reservation};
pub use subscription::{PushListener, Subscription};
pub use tier::Tier;
pub use topology::Route;
pub use unlink::Unlinker;
pub use written::{EditReply, EditStatus};
