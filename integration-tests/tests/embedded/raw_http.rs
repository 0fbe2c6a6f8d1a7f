//! Sends the malformed, partial and pipelined requests that no HTTP library will.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result};

const TIMEOUT: Duration = Duration::from_secs(10);

pub struct RawResponse {
    pub status: u16,
    body: Vec<u8>,
}

impl RawResponse {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

/// One connection to a sidecar's HTTP socket.
pub struct RawClient(UnixStream);

impl RawClient {
    pub fn connect(socket: &Path) -> Result<RawClient> {
        let stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(RawClient(stream))
    }

    /// Writes the bytes and reads one response, even a `100 Continue`.
    pub fn send(&mut self, request: &[u8]) -> Result<RawResponse> {
        let (mut head, mut byte) = (Vec::new(), [0]);
        // The sidecar may answer and close before the request is written.
        let _ = self.0.write_all(request);
        // Unbuffered, so that the next pipelined response stays in the socket.
        while !head.ends_with(b"\r\n\r\n") {
            self.0.read_exact(&mut byte)?;
            head.extend(byte);
        }
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut parsed = httparse::Response::new(&mut headers);
        parsed.parse(&head)?;
        let length = match parsed.headers.iter().find(|header| header.name.eq_ignore_ascii_case("Content-Length")) {
            Some(header) => str::from_utf8(header.value)?.parse()?,
            None => 0,
        };
        let mut body = vec![0; length];
        self.0.read_exact(&mut body)?;
        Ok(RawResponse { status: parsed.code.context("no status")?, body })
    }
}
