//! Kafka Connect's REST API.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use fenceline_schemas::config::Connect;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::{
    Agent,
    tls::{RootCerts, TlsConfig, TlsProvider},
};

use crate::decode::LogPosition;

const TIMEOUT: Duration = Duration::from_secs(3);

pub struct ConnectApi {
    agent: Agent,
    connector_url: String,
}

impl ConnectApi {
    pub fn new(connect: &Connect) -> ConnectApi {
        let tls = TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(RootCerts::PlatformVerifier).build();
        let config = Agent::config_builder()
            .timeout_global(Some(TIMEOUT))
            .http_status_as_error(false)
            .proxy(None)
            .tls_config(tls);
        let connector = utf8_percent_encode(&connect.connector, NON_ALPHANUMERIC);
        ConnectApi { agent: config.build().into(), connector_url: format!("{}/connectors/{connector}", connect.url) }
    }

    /// Nothing until the connector has stored an offset from streaming.
    pub fn stored_position(&self, topic_prefix: &str) -> Result<Option<LogPosition>> {
        let url = format!("{}/offsets", self.connector_url);
        let mut response = self.agent.get(&url).call().with_context(|| format!("GET {url}"))?;
        match response.status().as_u16() {
            200 => {}
            404 => {
                bail!("GET {url} answered 404; `connector` must name the connector, and Connect must be 3.5 or later")
            }
            status => bail!("GET {url} answered {status}"),
        }
        let body: Value = serde_json::from_slice(&response.body_mut().read_to_vec()?)
            .with_context(|| format!("GET {url} gave no JSON"))?;
        stored_position(&body, topic_prefix)
    }
}

/// Another connector's offset would prove nothing, and its log could well be further on.
fn stored_position(body: &Value, topic_prefix: &str) -> Result<Option<LogPosition>> {
    let offsets = body["offsets"].as_array().context("Connect's answer has no `offsets`")?;
    let own: Vec<_> = offsets.iter().filter(|entry| entry["partition"]["server"] == topic_prefix).collect();
    if own.is_empty() && !offsets.is_empty() {
        bail!("the connector has no offset for {topic_prefix:?}; `topic_prefix` must equal its topic.prefix");
    }
    Ok(own.iter().map(|entry| LogPosition::of_stored_offset(&entry["offset"])).min().flatten())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn stored_position_is_the_commit_lsn_of_our_own_server() {
        let body = |offset| json!({"offsets": [{"partition": {"server": "vcs"}, "offset": offset}]});
        let streaming = body(
            json!({"lsn_proc": 26973560, "lsn_commit": 26973504, "lsn": 26973560, "ts_usec": 1797729049539620_i64}),
        );
        assert_eq!(stored_position(&streaming, "vcs").unwrap(), Some(LogPosition(0, 26973504)));
        assert!(stored_position(&streaming, "other").is_err());
        assert_eq!(stored_position(&body(json!({"lsn": 26973560, "snapshot": "INITIAL"})), "vcs").unwrap(), None);
        assert_eq!(stored_position(&json!({"offsets": []}), "vcs").unwrap(), None);
    }
}
