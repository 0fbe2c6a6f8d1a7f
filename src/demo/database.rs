//! Stands in for PostgreSQL and Debezium: one `branch` row, and its changes in Debezium's format.

use std::{sync::Mutex, time::Duration};

use anyhow::Result;
use fenceline_bus::{Client, Clients, Logging};
use fenceline_config::Config;
use fenceline_service::{Stop, unix_ms};
use rdkafka::producer::{FutureProducer, FutureRecord};
use serde_json::{Value, json};

pub const BRANCH_TOPIC: &str = "vcs.public.branch";
pub const HEARTBEAT_TOPIC: &str = "vcs.public.heartbeat";
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);

struct State {
    commit: String,
    connector_runs: bool,
    /// Changes that are committed, and not yet sent to Kafka.
    log: Vec<(&'static str, Value)>,
}

pub struct Database {
    producer: Client<FutureProducer<Logging>>,
    state: Mutex<State>,
}

impl Database {
    pub fn new(config: &Config) -> Result<Database> {
        Ok(Database {
            producer: Clients::new(&config.kafka)?.create(
                Logging,
                &[("linger.ms", "0"), ("message.timeout.ms", "5000")],
                &[],
            )?,
            state: Mutex::new(State { commit: "a11ce00".to_owned(), connector_runs: true, log: Vec::new() }),
        })
    }

    /// The commit that `main` points to.
    pub fn read(&self) -> String {
        self.state().commit.clone()
    }

    pub fn push(&self, commit: &str) -> Result<()> {
        let row = |commit: &str| json!({"id": 1, "repo_id": 1, "name": "main", "commit_id": commit});
        let old = std::mem::replace(&mut self.state().commit, commit.to_owned());
        self.update(BRANCH_TOPIC, row(&old), row(commit))
    }

    pub fn set_connector_running(&self, runs: bool) {
        self.state().connector_runs = runs;
    }

    pub fn beat_until(&self, stop: &Stop) -> Result<()> {
        while stop.sleep(HEARTBEAT_INTERVAL) {
            self.update(HEARTBEAT_TOPIC, Value::Null, json!({"id": 1}))?;
        }
        Ok(())
    }

    /// Each record is acknowledged before the next is sent, so a heartbeat cannot overtake a change.
    fn update(&self, topic: &'static str, before: Value, after: Value) -> Result<()> {
        let source = json!({"connector": "postgresql", "ts_ms": unix_ms(), "snapshot": "false"});
        let mut state = self.state();
        state.log.push((topic, json!({"before": before, "after": after, "source": source, "op": "u"})));
        if state.connector_runs {
            for (topic, change) in state.log.drain(..) {
                let change = change.to_string();
                let delivery = self.producer.send_result(FutureRecord::to(topic).key(r#"{"id":1}"#).payload(&change));
                futures_executor::block_on(delivery.map_err(|(error, _)| error)?)?.map_err(|(error, _)| error)?;
            }
        }
        Ok(())
    }

    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the process")
    }
}
