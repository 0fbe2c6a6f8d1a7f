//! A sidecar for the fuzzers to drive. It is not a stable API.

use std::sync::Arc;

use fenceline_config::Config;
use fenceline_core::Cache;

use crate::{
    caller::Caller,
    process::parts::Parts,
    protocols::{Http, Resp},
    server::{Protocol, Step},
};

/// A sidecar with no sockets and no bus. A reply that would have to wait is dropped.
pub struct Offline(Parts);

impl Offline {
    pub fn new(config: &Config) -> anyhow::Result<Offline> {
        Ok(Offline(Parts::new(config)?))
    }

    pub fn cache(&self) -> &Cache {
        &self.0.backend.cache
    }

    /// The replies to `bytes`, which arrive on one RESP connection in chunks of `chunk_bytes`.
    pub fn resp(&self, bytes: &[u8], chunk_bytes: usize) -> Vec<u8> {
        self.feed::<Resp>(&self.0.resp, bytes, chunk_bytes)
    }

    pub fn http(&self, bytes: &[u8], chunk_bytes: usize) -> Vec<u8> {
        self.feed::<Http>(&self.0.backend, bytes, chunk_bytes)
    }

    fn feed<P: Protocol>(&self, state: &Arc<P::State>, mut bytes: &[u8], chunk_bytes: usize) -> Vec<u8> {
        let mut protocol = P::new(state.clone(), Caller { protocol: P::NAME, pid: None, uid: 0, gid: 0 });
        let (mut input, mut output) = (Vec::new(), Vec::new());
        while !protocol.is_closing() && output.len() < self.0.backend.max_request_bytes {
            let (at, length) = match if input.is_empty() { Step::Need(0) } else { protocol.step(&input, &mut output) } {
                Step::Done(length)
                | Step::Deferred(length, _)
                | Step::RunAhead(length, _)
                | Step::SendFile(length, _) => (0, length),
                Step::Cut { at, length } => (at, length),
                Step::Need(_) if bytes.is_empty() => break,
                Step::Need(length) => {
                    assert!(
                        length <= 2 * self.0.backend.max_request_bytes,
                        "a connection would set {length} bytes aside"
                    );
                    input.extend(bytes.split_off(..chunk_bytes.min(bytes.len())).unwrap_or_default());
                    continue;
                }
            };
            let here = length.min(input.len() - at);
            input.drain(at..at + here);
            bytes = bytes.get(length - here..).unwrap_or_default();
        }
        output
    }
}
