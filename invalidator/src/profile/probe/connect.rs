//! The connector's settings, from Kafka Connect's REST API.

use std::sync::Arc;

use anyhow::{Context, Result};
use fenceline_config::{Endpoint, Source};
use serde_json::Value;

use super::reading::{Probe, ProbeInput, Reading};
use crate::{
    AccessError,
    http::{Http, Refused, TIMEOUT},
    profile::{Connector, settings_from_json},
};

/// An upgrade of the plug-in does not change the settings, so its version is fetched again after this many reads.
const READS_PER_VERSION: u32 = 30;

/// Reads one connector's settings and version.
pub struct ConnectProbe {
    endpoint: Endpoint,
    name: String,
    /// Made anew after a failure, so that rotated credentials are picked up.
    http: Option<Http>,
    version: Option<String>,
    reads: u32,
}

impl ConnectProbe {
    pub fn new(source: &Source) -> Option<ConnectProbe> {
        Some(ConnectProbe {
            endpoint: source.connect.clone()?,
            name: source.connector.clone(),
            http: None,
            version: None,
            reads: 0,
        })
    }

    /// GETs `/connectors/NAME/<what>`, where `what` is `config` or `status`.
    pub fn get(&mut self, what: &str) -> Result<Value, AccessError> {
        const CURE: &str = "mend `connect_url`, `connect_auth` or `connector`";
        let http = self.http.take().map_or_else(|| Http::new(&self.endpoint, TIMEOUT), Ok);
        let http = http.map_err(|error| AccessError::refusal(format!("{error:#}"), CURE))?;
        let get = || {
            http.json(&["connectors", &self.name, what])?
                .with_context(|| format!("{} has no connector {:?}", http.url, self.name))
        };
        let answer = get().map_err(|error| AccessError {
            is_refusal: error.is::<Refused>(),
            ..AccessError::transient(format!("{error:#}"), CURE)
        })?;
        self.http = Some(http);
        Ok(answer)
    }

    /// Debezium's version. The status has it from Kafka 4.1 on. Before that a worker has only one version of each
    /// plug-in.
    fn version(&mut self, class: Option<&String>) -> Result<Option<String>, AccessError> {
        let running = self.get("status")?["connector"]["version"].as_str().map(str::to_owned);
        let installed = || {
            let plugins = self.http.as_ref()?.json(&["connector-plugins"]).ok()??;
            let is_of_class =
                |plugin: &&Value| plugin["class"].as_str().zip(class).is_some_and(|(name, class)| name.contains(class));
            Some(plugins.as_array()?.iter().find(is_of_class)?["version"].as_str()?.to_owned())
        };
        Ok(running.or_else(installed))
    }
}

impl Probe for ConnectProbe {
    type Found = Connector;

    fn read(&mut self, input: &ProbeInput) -> Result<Reading<Connector>, AccessError> {
        let settings = settings_from_json(&self.get("config")?);
        if self.reads.is_multiple_of(READS_PER_VERSION) {
            // A connector that has just been made has no status yet.
            self.version = self.version(settings.get("connector.class")).ok().flatten().or(self.version.take());
        }
        self.reads = self.reads.wrapping_add(1);
        Ok(Reading {
            found: Arc::new(Connector::new(settings, self.version.as_deref())),
            covers_ms: input.heartbeat_ms,
        })
    }
}
