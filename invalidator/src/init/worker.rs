//! What `init` asks of Kafka Connect. Nothing here touches a connector that `init` did not make.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use fenceline_schemas::config::Source;
use serde_json::{Value, json};

use super::{
    connector::{MARK_SETTING, NO_PASSWORD, PASSWORD_SETTING, Settings},
    names::MARK,
    patience::retry,
};
use crate::http::Http;

/// The worker connects to the database before it answers.
const TIMEOUT: Duration = Duration::from_secs(60);
/// These say what a connector reads. A namesake that differs in one belongs to another run of `init`.
const PLACE: [&str; 3] = ["database.hostname", "database.port", "database.dbname"];

/// It holds a password, so it has no `Debug`.
pub struct Worker<'a> {
    http: Http,
    name: &'a str,
    password: &'a str,
}

impl<'a> Worker<'a> {
    pub fn new(source: &'a Source, password: &'a str) -> Result<Worker<'a>> {
        let endpoint =
            source.connect.as_ref().context("the source has no `connect_url`; put it back into fenceline.toml")?;
        Ok(Worker { http: Http::new(endpoint, TIMEOUT)?, name: &source.connector, password })
    }

    fn get(&self, segments: &[&str]) -> Result<Option<Value>> {
        self.http
            .json(segments)
            .context("Kafka Connect cannot be read; mend --connect, or `connect_auth` in fenceline.toml")
    }

    fn complete(&self, settings: &Settings) -> Value {
        let mut settings = json!(settings);
        settings["name"] = self.name.into();
        if settings[PASSWORD_SETTING] == NO_PASSWORD {
            settings[PASSWORD_SETTING] = self.password.into();
        }
        settings
    }

    /// The connector's settings, if it exists. One that someone else made is an error.
    fn own(&self, wanted: &Settings) -> Result<Option<Value>> {
        let Some(found) = self.get(&["connectors", self.name, "config"])? else { return Ok(None) };
        ensure!(
            found[MARK_SETTING] == MARK,
            "a connector {} exists, which this command did not make; choose another --name",
            self.name
        );
        ensure!(
            PLACE.iter().all(|&key| found[key].as_str() == wanted.get(key).map(String::as_str)),
            "the connector {} reads another database or host; choose another --name, or delete it if that database has moved",
            self.name
        );
        Ok(Some(found))
    }

    pub fn has_connector(&self, wanted: &Settings) -> Result<bool> {
        Ok(self.own(wanted)?.is_some())
    }

    /// Whether the connector must be made or changed. The worker first tries the settings, which changes nothing.
    pub fn lacks(&self, wanted: &Settings) -> Result<bool> {
        let (class, complete) = (wanted.get("connector.class").map_or("", String::as_str), self.complete(wanted));
        if self.own(wanted)?.as_ref() == Some(&complete) {
            return Ok(false);
        }
        let plugins = self.get(&["connector-plugins"])?.context("that is no Kafka Connect worker; mend --connect")?;
        ensure!(
            plugins.as_array().into_iter().flatten().any(|plugin| plugin["class"] == class),
            "the worker at {} lacks the plug-in {class}; unpack that connector of Debezium 3.4 or later into its plugin.path, and restart it",
            self.http.url
        );
        let answer = self.http.send("PUT", &["connector-plugins", class, "config", "validate"], Some(&complete))?;
        let values = answer["configs"].as_array().into_iter().flatten().map(|setting| &setting["value"]);
        let errors = values.flat_map(|value| {
            let each = value["errors"].as_array().into_iter().flatten().filter_map(Value::as_str);
            each.map(move |error| format!("{}: {error}", value["name"].as_str().unwrap_or_default()))
        });
        let errors = errors.collect::<Vec<_>>().join("; ");
        ensure!(
            errors.is_empty(),
            "the worker refuses the connector: {errors}; mend that in connector.json, for example if the worker knows the database by another host"
        );
        Ok(true)
    }

    pub fn put(&self, wanted: &Settings) -> Result<()> {
        // The worker answers 409 while its group rebalances.
        retry(|| self.http.send("PUT", &["connectors", self.name, "config"], Some(&self.complete(wanted)))).map(drop)
    }

    /// Fails with the cause if the connector or its task has.
    pub fn require_no_failure(&self) -> Result<()> {
        let status = self.get(&["connectors", self.name, "status"]).ok().flatten().unwrap_or_default();
        let mut parts = status["tasks"].as_array().into_iter().flatten().chain([&status["connector"]]);
        let Some(failed) = parts.find(|part| part["state"] == "FAILED") else { return Ok(()) };
        let causes = failed["trace"].as_str().unwrap_or_default().lines().filter(|line| !line.starts_with('\t'));
        bail!(
            "the connector has failed: {}\nMend that and run this again, or remove everything with --undo --apply",
            causes.collect::<Vec<_>>().join("\n")
        )
    }

    pub fn restart_if_failed(&self) -> Result<()> {
        if self.require_no_failure().is_err() {
            // A worker before Kafka 3.0 would ignore a query that asks for the tasks too.
            self.http.send("POST", &["connectors", self.name, "restart"], None)?;
            let _ = self.http.send("POST", &["connectors", self.name, "tasks", "0", "restart"], None);
        }
        Ok(())
    }

    /// With its stored offset, from which a later namesake would try to go on. Returns whether that was removed.
    pub fn delete(&self) -> Result<bool> {
        let forgot = self.http.send("PUT", &["connectors", self.name, "stop"], None).is_ok()
            && retry(|| self.http.send("DELETE", &["connectors", self.name, "offsets"], None)).is_ok();
        retry(|| self.http.send("DELETE", &["connectors", self.name], None))?;
        Ok(forgot)
    }
}
