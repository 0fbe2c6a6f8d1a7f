//! What `init` asks of Kafka Connect. Nothing here touches a connector that `init` did not make.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use fenceline_config::Source;
use fenceline_invalidator::{http::Http, profile::settings_from_json};
use serde_json::{Value, json};

use super::{
    connector::{MARK_SETTING, Settings},
    names::MARK,
    retry::retry,
};

/// The worker connects to the database before it answers.
const TIMEOUT: Duration = Duration::from_secs(60);

/// A client of Kafka Connect's REST API, for one connector.
pub struct Worker<'a> {
    http: Http,
    name: &'a str,
}

/// Whether two connectors read one database. After a failover or an edit, a list of hosts may have another order.
fn is_same_place(one: &Settings, other: &Settings) -> bool {
    let hosts = |settings: &Settings| {
        let (host, ports) =
            (settings.get("database.hostname"), settings.get("database.port").or(settings.get("driver.port")));
        let list = format!("{}:{}", host.map_or("", String::as_str), ports.map_or("", String::as_str));
        Vec::from_iter(list.split(',').map(str::to_owned))
    };
    one.get("database.dbname") == other.get("database.dbname")
        && hosts(one).iter().any(|host| hosts(other).contains(host))
}

impl<'a> Worker<'a> {
    pub fn new(source: &'a Source) -> Result<Worker<'a>> {
        let endpoint =
            source.connect.as_ref().context("the source has no `connect_url`; put it back into fenceline.toml")?;
        Ok(Worker { http: Http::new(endpoint, TIMEOUT)?, name: &source.connector })
    }

    /// Retries, since the worker answers 500 while its group rebalances.
    fn get(&self, segments: &[&str]) -> Result<Option<Value>> {
        retry(|| self.http.json(segments))
            .context("Kafka Connect cannot be read; mend --connect, or `connect_auth` in fenceline.toml")
    }

    pub fn ping(&self) -> Result<()> {
        retry(|| self.http.json(&["connectors"])).map(drop)
    }

    fn named(&self, settings: &Settings) -> Value {
        let mut settings = json!(settings);
        settings["name"] = self.name.into();
        settings
    }

    /// The connector's settings, if it exists. One that someone else made is an error.
    pub fn existing(&self, wanted: &Settings) -> Result<Option<Settings>> {
        let Some(found) = self.get(&["connectors", self.name, "config"])? else { return Ok(None) };
        let mut found = settings_from_json(&found);
        found.remove("name");
        ensure!(
            found.get(MARK_SETTING).is_some_and(|mark| mark == MARK),
            "a connector {} exists, which this command did not make; choose another --name",
            self.name
        );
        ensure!(
            is_same_place(&found, wanted),
            "the connector {} reads another database or host; choose another --name, or if that database has moved, list its old host in the URL too or delete the connector",
            self.name
        );
        Ok(Some(found))
    }

    pub fn require_plugin(&self, wanted: &Settings) -> Result<()> {
        let (class, plugins) = (class_of(wanted), self.get(&["connector-plugins"])?);
        let plugins = plugins.context("that is no Kafka Connect worker; mend --connect")?;
        ensure!(
            plugins.as_array().into_iter().flatten().any(|plugin| plugin["class"] == class),
            "the worker at {} lacks the plug-in {class}; unpack that connector of Debezium 3.4 or later into its plugin.path, and restart it",
            self.http.url
        );
        Ok(())
    }

    /// Has the worker validate the settings, which changes nothing.
    pub fn validate(&self, wanted: &Settings) -> Result<()> {
        let answer = self.http.send(
            "PUT",
            &["connector-plugins", class_of(wanted), "config", "validate"],
            Some(&self.named(wanted)),
        )?;
        let values = answer["configs"].as_array().into_iter().flatten().map(|setting| &setting["value"]);
        let errors = values.flat_map(|value| {
            let errors = value["errors"].as_array().into_iter().flatten().filter_map(Value::as_str);
            errors.map(move |error| format!("{}: {error}", value["name"].as_str().unwrap_or_default()))
        });
        let errors = errors.collect::<Vec<_>>().join("; ");
        ensure!(
            errors.is_empty(),
            "the worker refuses the connector: {errors}; let its user log in from the worker, give the worker the files that connector.json names, \
             or mend that file, for example if the worker knows the database by another host"
        );
        Ok(())
    }

    pub fn put(&self, wanted: &Settings) -> Result<()> {
        // The worker answers 409 while its group rebalances.
        retry(|| self.http.send("PUT", &["connectors", self.name, "config"], Some(&self.named(wanted)))).map(drop)
    }

    fn status(&self) -> Value {
        self.get(&["connectors", self.name, "status"]).ok().flatten().unwrap_or_default()
    }

    /// Whether the connector and its task are running.
    pub fn runs(&self) -> bool {
        let status = self.status();
        [&status["connector"], &status["tasks"][0]].iter().all(|part| part["state"] == "RUNNING")
    }

    /// Fails with the cause if the connector or its task has failed.
    pub fn require_no_failure(&self) -> Result<()> {
        let status = self.status();
        let mut parts = status["tasks"].as_array().into_iter().flatten().chain([&status["connector"]]);
        let Some(failed) = parts.find(|part| part["state"] == "FAILED") else { return Ok(()) };
        let causes = failed["trace"].as_str().unwrap_or_default().lines().filter(|line| !line.starts_with('\t'));
        bail!(
            "the connector has failed: {}\nMend that and run this again, or remove everything with --undo --apply",
            causes.collect::<Vec<_>>().join("\n")
        )
    }

    /// Stops the connector, and deletes its stored offset. Returns `false` if this worker cannot do that.
    pub fn reset_offset(&self) -> bool {
        retry(|| self.http.send("PUT", &["connectors", self.name, "stop"], None)).is_ok()
            && retry(|| self.http.send("DELETE", &["connectors", self.name, "offsets"], None)).is_ok()
    }

    pub fn resume(&self) -> Result<()> {
        retry(|| self.http.send("PUT", &["connectors", self.name, "resume"], None)).map(drop)
    }

    /// Deletes the connector and its stored offset, from which a later connector of that name would resume. Returns
    /// whether the offset was deleted.
    pub fn delete(&self) -> Result<bool> {
        let was_reset = self.reset_offset();
        retry(|| self.http.send("DELETE", &["connectors", self.name], None))?;
        Ok(was_reset)
    }
}

fn class_of(settings: &Settings) -> &str {
    settings.get("connector.class").map_or("", String::as_str)
}
