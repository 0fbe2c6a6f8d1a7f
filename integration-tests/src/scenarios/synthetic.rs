//! A source whose change events the test writes itself.

use std::{sync::Arc, thread, time::Duration};

use fenceline_service::{Stop, unix_ms};
use serde_json::json;

use crate::{
    fenceline::deployment::Deployment,
    servers::{kafka::Broker, stack::Stack, topics::Topics},
};

/// A source with no database: its changes and heartbeats are written straight to Kafka.
/// Its one rule maps `public.branch` to `ref:{repo_id}/{name}`.
pub struct SyntheticSource {
    pub topics: Arc<Topics>,
    pub deployment: Deployment,
    pub branch_topic: String,
    pub heartbeat_topic: String,
    heartbeats: Option<(Stop, thread::JoinHandle<()>)>,
}

impl SyntheticSource {
    /// `source` is added to the `[[source]]`, and `config` to the file.
    pub fn new(stack: &Stack, binary: &str, name: &str, source: &str, config: &str) -> SyntheticSource {
        SyntheticSource::on(&stack.kafka, stack, binary, name, source, config)
    }

    /// Like `new`, on another Kafka cluster.
    pub fn on(kafka: &Broker, stack: &Stack, binary: &str, name: &str, source: &str, config: &str) -> SyntheticSource {
        let topics = Arc::new(Topics::new(&kafka.address));
        let [branch_topic, heartbeat_topic] = ["branch", "heartbeat"].map(|table| format!("{name}.public.{table}"));
        topics.create(&branch_topic, 1);
        topics.create(&heartbeat_topic, 1);
        let config = format!(
            "[kafka]\nbrokers = '{}'\nbus = '{name}.bus'\n
             [[source]]\nname = '{name}'\ntopic_prefix = '{name}'\nheartbeat_table = 'public.heartbeat'\nproof = 'heartbeat'\n{source}\n
             [[rule]]\nsource = '{name}'\ntable = 'public.branch'\nkey = 'ref:{{repo_id}}/{{name}}'\nversion = 'version'\nold_row = 'full'\n
             [[namespace]]\nprefix = 'ref:'\nttl = '1h'\n{config}",
            kafka.address
        );
        let deployment = Deployment::new(binary, &config, Some(stack.logs.join(name)));
        SyntheticSource { topics, deployment, branch_topic, heartbeat_topic, heartbeats: None }
    }

    /// Writes a heartbeat four times a second, dated `behind` ago, until `stop_heartbeats` or for ten minutes.
    pub fn start_heartbeats(&mut self, behind: Duration) {
        self.stop_heartbeats();
        let (stop, topics, topic) = (Stop::default(), self.topics.clone(), self.heartbeat_topic.clone());
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            for _ in (0..2400).take_while(|_| stopped.sleep(Duration::from_millis(250))) {
                topics.produce(&topic, 0, "{}", &SyntheticSource::heartbeat(unix_ms() - behind.as_millis() as i64));
            }
        });
        self.heartbeats = Some((stop, thread));
    }

    pub fn stop_heartbeats(&mut self) {
        if let Some((stop, thread)) = self.heartbeats.take() {
            stop.request();
            let _ = thread.join();
        }
    }

    /// The value of a heartbeat's change event.
    pub fn heartbeat(committed_ms: i64) -> Vec<u8> {
        json!({"op": "u", "after": {"id": 1}, "source": {"ts_ms": committed_ms}}).to_string().into_bytes()
    }

    /// The key and the value of an insert of `ref:1/<name>`.
    pub fn insert(name: &str) -> (&'static str, Vec<u8>) {
        (
            r#"{"id":1}"#,
            format!(r#"{{"op":"c","before":null,"after":{{"id":1,"repo_id":1,"name":"{name}","version":1}}}}"#)
                .into_bytes(),
        )
    }

    /// Writes an insert of `ref:1/<name>` to this partition.
    pub fn write(&self, partition: i32, name: &str) {
        let (key, value) = SyntheticSource::insert(name);
        self.topics.produce(&self.branch_topic, partition, key, &value);
    }
}

impl Drop for SyntheticSource {
    fn drop(&mut self) {
        self.stop_heartbeats();
    }
}
