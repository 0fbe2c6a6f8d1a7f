//! The HTTP API on `http.sock`: `frame` and `request` parse, `dispatch` executes, and `reply` encodes.

mod bad_request;
mod dispatch;
mod explain;
mod frame;
mod reply;
mod request;

pub use dispatch::Http;
