//! A blocking client for the REST APIs of Kafka Connect and of schema registries.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use fenceline_config::{Auth, Endpoint};
use fenceline_service::http_client;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::Agent;

/// The usual limit on a request.
pub const TIMEOUT: Duration = Duration::from_secs(3);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

/// The service answered 401 or 403.
#[derive(Debug, thiserror::Error)]
#[error("GET {url} answered {status}; check the source's credentials")]
pub struct Refused {
    url: String,
    status: u16,
}

/// A client of one HTTP service. It holds revealed secrets, so it has no `Debug`.
#[derive(Clone)]
pub struct Http {
    agent: Agent,
    pub url: String,
    authorization: Option<String>,
}

impl Http {
    pub fn new(endpoint: &Endpoint, timeout: Duration) -> Result<Http> {
        let authorization = endpoint.auth.as_ref().map(Auth::reveal).transpose();
        let authorization = authorization.map_err(|why| anyhow!("the credentials for {}: {why}", endpoint.url))?;
        Ok(Http { agent: http_client(timeout).build().into(), url: endpoint.url.clone(), authorization })
    }

    fn url_of(&self, segments: &[&str]) -> String {
        segments
            .iter()
            .fold(self.url.clone(), |url, segment| format!("{url}/{}", utf8_percent_encode(segment, ESCAPED)))
    }

    /// Sends a request other than GET. An answer that is not JSON gives `Value::Null`.
    pub fn send(&self, method: &str, segments: &[&str], body: Option<&Value>) -> Result<Value> {
        let url = self.url_of(segments);
        let request =
            ureq::http::Request::builder().method(method).uri(&url).header("Content-Type", "application/json");
        let request = self.authorization.iter().fold(request, |request, value| request.header("Authorization", value));
        let request = request.body(body.map(Value::to_string).unwrap_or_default())?;
        let mut response = self.agent.run(request).with_context(|| format!("{method} {url}"))?;
        let answer: Value = serde_json::from_str(&response.body_mut().read_to_string()?).unwrap_or_default();
        if !response.status().is_success() {
            bail!("{method} {url} answered {}: {}", response.status(), answer["message"].as_str().unwrap_or_default());
        }
        Ok(answer)
    }

    /// GETs the path. `None` for a 404.
    pub fn text(&self, segments: &[&str]) -> Result<Option<String>> {
        let url = self.url_of(segments);
        let request = self
            .authorization
            .iter()
            .fold(self.agent.get(&url), |request, value| request.header("Authorization", value));
        let mut response = request.call().with_context(|| format!("GET {url}"))?;
        match response.status().as_u16() {
            200 => Ok(Some(response.body_mut().read_to_string().with_context(|| format!("GET {url}"))?)),
            404 => Ok(None),
            status @ (401 | 403) => Err(Refused { url, status }.into()),
            status => bail!("GET {url} answered {status}"),
        }
    }

    /// GETs the path and parses the answer. `None` for a 404.
    pub fn json(&self, segments: &[&str]) -> Result<Option<Value>> {
        let parse = |text: String| {
            serde_json::from_str(&text).with_context(|| format!("{} does not answer with JSON", self.url))
        };
        self.text(segments)?.map(parse).transpose()
    }
}
