//! The connector's settings, from Kafka Connect's REST API.

use std::sync::Arc;

use anyhow::{Context, Result};
use fenceline_config::{Endpoint, Source};
use serde_json::Value;

use super::{Before, Look, Probe};
use crate::{
    http::{Http, Refused, TIMEOUT},
    profile::{Connector, Trouble, settings_from_json},
};

/// An upgrade of the plug-in leaves the settings as they are, so its version is asked for again after so many looks.
const VERSION_LOOKS: u32 = 30;

pub struct ConnectProbe {
    endpoint: Endpoint,
    name: String,
    /// Made anew after a failure, so that rotated credentials are picked up.
    http: Option<Http>,
    version: Option<String>,
    looks: u32,
}

impl ConnectProbe {
    pub fn new(source: &Source) -> Option<ConnectProbe> {
        Some(ConnectProbe {
            endpoint: source.connect.clone()?,
            name: source.connector.clone(),
            http: None,
            version: None,
            looks: 0,
        })
    }

    /// `what` is `config` or `status`.
    pub fn get(&mut self, what: &str) -> Result<Value, Trouble> {
        const CURE: &str = "mend `connect_url`, `connect_auth` or `connector`";
        let http = self.http.take().map_or_else(|| Http::new(&self.endpoint, TIMEOUT), Ok);
        let http = http.map_err(|error| Trouble::refusal(format!("{error:#}"), CURE))?;
        let get = || {
            http.json(&["connectors", &self.name, what])?
                .with_context(|| format!("{} has no connector {:?}", http.url, self.name))
        };
        let answer = get().map_err(|error| Trouble {
            is_refusal: error.is::<Refused>(),
            ..Trouble::passing(format!("{error:#}"), CURE)
        })?;
        self.http = Some(http);
        Ok(answer)
    }

    /// The status has it from Kafka 4.1 on. Before, a worker has only one version of each plug-in.
    fn version(&mut self, class: Option<&String>) -> Result<Option<String>, Trouble> {
        let running = self.get("status")?["connector"]["version"].as_str().map(str::to_owned);
        let installed = || {
            let plugins = self.http.as_ref()?.json(&["connector-plugins"]).ok()??;
            let is_own =
                |plugin: &&Value| plugin["class"].as_str().zip(class).is_some_and(|(own, class)| own.contains(class));
            Some(plugins.as_array()?.iter().find(is_own)?["version"].as_str()?.to_owned())
        };
        Ok(running.or_else(installed))
    }
}

impl Probe for ConnectProbe {
    type Found = Connector;

    fn look(&mut self, before: &Before) -> Result<Look<Connector>, Trouble> {
        let settings = settings_from_json(&self.get("config")?);
        if self.looks.is_multiple_of(VERSION_LOOKS) {
            // A connector that has just been made has no status yet.
            self.version = self.version(settings.get("connector.class")).ok().flatten().or(self.version.take());
        }
        self.looks = self.looks.wrapping_add(1);
        Ok(Look { found: Arc::new(Connector::new(settings, self.version.as_deref())), covers_ms: before.heartbeat_ms })
    }
}
