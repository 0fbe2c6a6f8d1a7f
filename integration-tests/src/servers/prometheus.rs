//! A Prometheus with the alerts of deploy/, which scrapes every second.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use crate::{
    checkout::repository,
    http,
    process::{Process, free_port},
};

/// A running Prometheus.
pub struct Prometheus {
    pub url: String,
    _process: Process,
    _dir: TempDir,
}

impl Prometheus {
    pub fn start(targets: &[&str]) -> Prometheus {
        let (dir, address) =
            (tempfile::tempdir().expect("there is a temporary folder"), format!("127.0.0.1:{}", free_port()));
        let config = format!(
            "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\nrule_files: [{:?}]\n\
             scrape_configs: [{{job_name: fenceline, static_configs: [{{targets: {targets:?}}}]}}]\n",
            repository("deploy/alerts.yaml")
        );
        fs::write(dir.path().join("prometheus.yaml"), config).expect("the folder is writable");
        let mut command = Process::command("prometheus");
        command.args(["--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--web.listen-address", &address]);
        command.current_dir(&dir);
        let mut process = Process::start(command, &dir.path().join("log"));
        process.until("Prometheus answers", || {
            let status =
                http::agent().get(format!("http://{address}/-/ready")).call().map(|response| response.status());
            if status.as_ref().is_ok_and(|status| status.is_success()) { Ok(()) } else { Err(status) }
        });
        Prometheus { url: format!("http://{address}"), _process: process, _dir: dir }
    }

    /// The labels and the value of each series.
    #[track_caller]
    pub fn query(&self, query: &str) -> Vec<(Value, f64)> {
        let response = http::agent().get(format!("{}/api/v1/query", self.url)).query("query", query).call();
        let text = response.and_then(|mut response| response.body_mut().read_to_string()).expect("Prometheus answers");
        let answer: Value = serde_json::from_str(&text).expect("it is JSON");
        let series = answer["data"]["result"].as_array().unwrap_or_else(|| panic!("{query}: {text}"));
        let value = |series: &Value| series["value"][1].as_str().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN);
        series.iter().map(|series| (series["metric"].clone(), value(series))).collect()
    }
}
