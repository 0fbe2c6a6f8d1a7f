//! A small blocking client of the HTTP API, for the `fenceline` command and the tests.

use std::{
    io::{BufRead, BufReader, Read, Write},
    os::unix::net::UnixStream,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b':').remove(b'/').remove(b'-').remove(b'_');
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Null unless the body is JSON.
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

/// One connection.
pub struct Client(BufReader<UnixStream>);

impl Client {
    pub fn connect(socket: &Path) -> Result<Client> {
        let stream =
            UnixStream::connect(socket).with_context(|| format!("no sidecar answers on {}", socket.display()))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Client(BufReader::new(stream)))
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
        let mut request =
            format!("{method} {path} HTTP/1.1\r\nHost: fenceline\r\nContent-Length: {}\r\n", body.len()).into_bytes();
        for (name, value) in headers {
            write!(request, "{name}: {value}\r\n")?;
        }
        request.extend(b"\r\n".iter().chain(body));
        self.send(&request)
    }

    /// Sends the bytes as they are, and reads one response.
    pub fn send(&mut self, request: &[u8]) -> Result<Response> {
        // A sidecar answers an oversized request and closes before it has all been written.
        let written = self.0.get_mut().write_all(request);
        // As text, because a command takes a broken pipe for the end of its own output, and exits with 0.
        let unsent = written.err().map(|error| anyhow!("{error}"));
        self.receive().map_err(|error| unsent.unwrap_or(error)).context("the sidecar did not answer")
    }

    fn receive(&mut self) -> Result<Response> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            ensure!(self.0.read_until(b'\n', &mut head)? > 0, "it closed the connection");
        }
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut parsed = httparse::Response::new(&mut headers);
        parsed.parse(&head)?;
        let headers = parsed
            .headers
            .iter()
            .map(|header| (header.name.to_owned(), String::from_utf8_lossy(header.value).into_owned()));
        let mut response =
            Response { status: parsed.code.context("no status")?, headers: headers.collect(), body: Vec::new() };
        response.body = vec![0; response.header("Content-Length").map_or(Ok(0), str::parse)?];
        self.0.read_exact(&mut response.body)?;
        Ok(response)
    }
}

fn path(route: &str, key: impl AsRef<[u8]>) -> String {
    format!("/v1/{route}/{}", percent_encode(key.as_ref(), ESCAPED))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sidecar_that_hangs_up_is_not_taken_for_a_closed_standard_output() {
        let (stream, _) = UnixStream::pair().unwrap();
        let error = Client(BufReader::new(stream)).delete("ref:1/main").unwrap_err();
        let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
        assert_ne!(kind, Some(std::io::ErrorKind::BrokenPipe));
        assert!(format!("{error:#}").starts_with("the sidecar did not answer: Broken pipe"), "{error:#}");
    }
}
