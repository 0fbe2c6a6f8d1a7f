//! Kafka Connect, and the REST calls that manage its connectors.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::Value;

use crate::{
    checkout::{self, repository},
    http,
    process::Process,
    servers::{backend::Server, java::java},
    wait::eventually,
};

/// One distributed Kafka Connect worker.
pub struct Connect {
    pub url: String,
    properties: PathBuf,
    log: PathBuf,
    server: Option<Server>,
}

impl Connect {
    /// `extra` is added to the worker's properties.
    pub(crate) fn launch(data: &Path, logs: &Path, port: u16, brokers: &str, extra: &str) -> Connect {
        let (url, properties) = (format!("http://127.0.0.1:{port}"), data.join(format!("connect-{port}.properties")));
        let text = format!(
            "{}\nbootstrap.servers={brokers}\nlisteners={url}\nrest.advertised.host.name=127.0.0.1\nplugin.path={}\n{extra}\n",
            checkout::read("compose/connect-worker.properties"),
            repository(".stack/jars/plugins").display()
        );
        fs::write(&properties, text).expect("the data folder is writable");
        let mut connect = Connect { url, properties, log: logs.join(format!("connect-{port}.log")), server: None };
        connect.start();
        connect
    }

    pub fn start(&mut self) {
        let mut connect = java("org.apache.kafka.connect.cli.ConnectDistributed");
        connect.arg(&self.properties);
        let mut server = Server::java(connect, &self.log);
        server.until("Connect answers", || self.request("GET", "/health", &Value::Null));
        self.server = Some(server);
    }

    pub fn process(&self) -> &Process {
        self.server.as_ref().expect("Connect runs").process()
    }

    pub fn kill(&mut self) {
        self.server.take().expect("Connect runs").stop(Signal::KILL);
    }

    /// Restarts the worker with one more line in its properties.
    pub fn restart_with(&mut self, property: &str) {
        self.server.take().expect("Connect runs").stop(Signal::TERM);
        let text = fs::read_to_string(&self.properties).expect("it was written");
        fs::write(&self.properties, format!("{text}{property}\n")).expect("the data folder is writable");
        self.start();
    }

    /// Registers compose/connector.json for a database of the stack. All its names become `name`.
    pub fn add_postgres(&self, name: &str, port: u16, overrides: &[(&str, &str)]) {
        let port = port.to_string();
        let defaults = [("database.port", &*port), ("database.dbname", name), ("slot.name", name)];
        self.add(name, "compose/connector.json", &[&defaults, overrides].concat());
    }

    /// Registers a connector from a JSON file of the repository.
    pub fn add(&self, name: &str, file: &str, overrides: &[(&str, &str)]) {
        let mut config: Value = serde_json::from_str(&checkout::read(file)).expect("it is JSON");
        for (key, value) in [("database.hostname", "127.0.0.1"), ("topic.prefix", name)].iter().chain(overrides) {
            config[key] = (*value).into();
        }
        eventually("the connector is registered", || {
            self.request("PUT", &format!("/connectors/{name}/config"), &config)
        });
    }

    /// Sets the given settings, and removes those whose value is `None`. Connect then restarts the task.
    pub fn edit(&self, name: &str, changes: &[(&str, Option<&str>)]) {
        let path = format!("/connectors/{name}/config");
        let mut config = eventually("Connect gives the settings", || self.request("GET", &path, &Value::Null));
        let settings = config.as_object_mut().expect("they are an object");
        for &(key, value) in changes {
            settings.remove(key);
            settings.extend(value.map(|value| (key.to_owned(), value.into())));
        }
        eventually("the connector is changed", || self.request("PUT", &path, &config));
    }

    /// `action` is `pause`, `stop` or `resume`.
    pub fn control(&self, name: &str, action: &str) {
        eventually("Connect obeys", || self.request("PUT", &format!("/connectors/{name}/{action}"), &Value::Null));
    }

    /// Calls the REST API. A `Null` body sends none, and any status but 2xx is an error.
    pub fn request(&self, method: &str, path: &str, body: &Value) -> Result<Value> {
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let mut response = http::agent().run(request.header("Content-Type", "application/json").body(body)?)?;
        let text = response.body_mut().read_to_string()?;
        ensure!(response.status().is_success(), "{method} {path}: {} {text}", response.status());
        Ok(serde_json::from_str(&text).unwrap_or_default())
    }
}
