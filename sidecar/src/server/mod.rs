//! Serves a protocol on a unix socket. All connections share one thread.

mod accept;
mod connection;
mod deferred;
mod input;
mod protocol;
mod resources;
mod socket_dir;
mod syscalls;

pub use accept::Server;
pub use deferred::{Deferred, Next, Piece, in_order, pause};
pub use protocol::{Protocol, Step};
pub use socket_dir::SocketDir;
