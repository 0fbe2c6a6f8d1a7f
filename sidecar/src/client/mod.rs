//! A small blocking client of the HTTP API, for the `fenceline` command and the tests.

mod transport;

use std::{os::unix::net::UnixStream, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use ureq::{
    Agent,
    http::{HeaderMap, Request},
};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b':').remove(b'/').remove(b'-').remove(b'_');
const TIMEOUT: Duration = Duration::from_secs(10);

/// A response, with its whole body.
#[derive(Debug)]
pub struct Response {
    pub status: u16,
    headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Null unless the body is JSON.
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

/// One connection to a sidecar. Once that closes, every request fails.
pub struct Client {
    agent: Agent,
}

impl Client {
    pub fn connect(socket: &Path) -> Result<Client> {
        let stream =
            UnixStream::connect(socket).with_context(|| format!("no sidecar answers on {}", socket.display()))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Client::over(stream))
    }

    fn over(stream: UnixStream) -> Client {
        Client { agent: transport::agent(Arc::new(stream)) }
    }

    pub fn get(&mut self, key: &str, headers: &[(&str, &str)]) -> Result<Response> {
        self.request("GET", &path("keys", key), headers, b"")
    }

    pub fn put(&mut self, key: &str, value: &[u8], headers: &[(&str, &str)]) -> Result<Response> {
        self.request("PUT", &path("keys", key), headers, value)
    }

    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<Response> {
        self.request("DELETE", &path("keys", key), &[], b"")
    }

    pub fn delete_prefix(&mut self, prefix: impl AsRef<[u8]>) -> Result<Response> {
        self.request("DELETE", &path("prefixes", prefix), &[], b"")
    }

    pub fn status(&mut self) -> Result<serde_json::Value> {
        Ok(self.request("GET", "/v1/status", &[], b"")?.json())
    }

    pub fn request(&mut self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Result<Response> {
        let request = Request::builder().method(method).uri(format!("http://fenceline{path}"));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let has_body = !body.is_empty() || matches!(method, "PUT" | "POST");
        let sent = if has_body { self.agent.run(request.body(body)?) } else { self.agent.run(request.body(())?) };
        let response = sent.and_then(|response| {
            let (head, mut body) = response.into_parts();
            let body = body.with_config().read_to_vec()?;
            Ok(Response { status: head.status.as_u16(), headers: head.headers, body })
        });
        // As text, because a command takes a broken pipe for the end of its own output, and exits with 0.
        response.map_err(|error| anyhow!("{}", error.into_io())).context("the sidecar did not answer")
    }
}

fn path(route: &str, key: impl AsRef<[u8]>) -> String {
    format!("/v1/{route}/{}", percent_encode(key.as_ref(), ESCAPED))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn sidecar_that_hangs_up_is_not_taken_for_a_closed_standard_output() {
        let (stream, _) = UnixStream::pair().unwrap();
        let error = Client::over(stream).delete("ref:1/main").unwrap_err();
        let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
        assert_ne!(kind, Some(std::io::ErrorKind::BrokenPipe));
        assert!(format!("{error:#}").starts_with("the sidecar did not answer: Broken pipe"), "{error:#}");
    }

    #[test]
    fn refusal_is_read_even_if_the_sidecar_closed_before_the_request() {
        let (stream, mut sidecar) = UnixStream::pair().unwrap();
        sidecar.write_all(b"HTTP/1.1 429 Too Many Requests\r\nContent-Length: 4\r\n\r\nbusy").unwrap();
        drop(sidecar);
        let mut client = Client::over(stream);
        let response = client.put("ref:1/main", b"value", &[]).unwrap();
        assert_eq!((response.status, response.text().as_str()), (429, "busy"));
        assert!(client.status().is_err());
    }

    #[test]
    fn silent_sidecar_fails_the_request_at_the_sockets_timeout() {
        let (stream, _sidecar) = UnixStream::pair().unwrap();
        stream.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
        assert!(Client::over(stream).status().is_err());
    }
}
