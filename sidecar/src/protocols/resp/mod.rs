//! RESP2 and RESP3 on `resp.sock`. Imports and calls go down this table.
//!
//! | Layer | Modules |
//! |---|---|
//! | Decides what happens to each command of a connection | `dispatch`, then `transaction` and `backpressure` |
//! | Runs commands in this pod | `commands` |
//! | Sends commands on `shared` keys to Redis | `forward` |
//! | What a command can see and change | `context`, over `state` (all connections) and `session` (one) |
//! | Parses commands and encodes replies | `wire` |

mod backpressure;
mod commands;
mod context;
mod dispatch;
mod forward;
mod session;
mod slow_log;
mod state;
mod transaction;
mod wire;

pub use dispatch::Resp;
pub use session::invalidate_tracked_on_time;
pub use state::RespState;
