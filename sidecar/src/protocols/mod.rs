//! The two protocols. Each parses a request, asks `operations`, and encodes the answer.

mod backend;
mod http;
mod resp;
mod streamed;

pub use backend::Backend;
pub use http::Http;
pub use resp::{Resp, RespState, invalidate_tracked_on_time};
