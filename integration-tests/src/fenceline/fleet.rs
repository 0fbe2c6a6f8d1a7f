//! A small deployment that needs no external server.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use fenceline_bus::{Clients, Publisher};
use fenceline_config::{Config, ParseContext};
use fenceline_schemas::{Invalidation, Position, PublisherId, Record};
use rdkafka::{mocking::MockCluster, producer::DefaultProducerContext};

use crate::fenceline::{deployment::Deployment, node::Node, pod::Pod};

/// Two fresh pods and an invalidator with no source, on librdkafka's embedded broker.
pub struct Fleet {
    pub a: Pod,
    pub b: Pod,
    pub invalidator: Node,
    pub deployment: Deployment,
    _broker: MockCluster<'static, DefaultProducerContext>,
}

impl Fleet {
    pub fn new(binary: &str, config: &str) -> Fleet {
        Fleet::with_fetch_wait(binary, config, 10)
    }

    /// Sets `fetch.wait.max.ms`. The embedded broker answers a fetch only once that time has passed.
    pub fn with_fetch_wait(binary: &str, config: &str, wait_ms: u32) -> Fleet {
        let broker = MockCluster::new(1).expect("the broker starts");
        broker.create_topic("fenceline.bus", 1, 1).expect("the topic is new");
        let kafka = format!(
            "[kafka]\nbrokers = \"{}\"\nproperties = {{ fetch.wait.max.ms = {wait_ms} }}",
            broker.bootstrap_servers()
        );
        let deployment = Deployment::new(binary, &format!("{kafka}\n{config}"), None);
        let (invalidator, [a, b]) = deployment.start_all();
        Fleet { a, b, invalidator, deployment, _broker: broker }
    }

    /// Returns a function `(per_s, time, next)`, which publishes `per_s` invalidations a second for `time`, and calls
    /// `next` for each.
    pub fn invalidating(&mut self) -> impl Fn(usize, Duration, &dyn Fn() -> Invalidation) + Sync + use<> {
        let position = self.a.status()["position"].as_str().and_then(|text| text.parse::<Position>().ok());
        let bus = position.expect("the pod reads the bus").bus;
        let config = Config::load(&self.deployment.config, ParseContext::EMPTY).expect("it is valid");
        let publisher = Clients::new(&config.kafka).and_then(|clients| Publisher::new(&clients, PublisherId(1)));
        let publisher = publisher.expect("a client can be made");
        move |per_s, time, next| {
            let start = Instant::now();
            for due in (0..).map(|record| Duration::from_millis(10 * record)).take_while(|&due| due < time) {
                sleep(due.saturating_sub(start.elapsed()));
                let invalidations = (0..per_s / 100).map(|_| next()).collect();
                let mut record = Record { bus, jitter_ms: 50, invalidations, ..Record::default() };
                publisher.publish(&mut record, false).expect("the broker takes it");
            }
        }
    }
}

/// A change of the key's row, with no version.
pub fn changed(key: String) -> Invalidation {
    Invalidation::Changed { key: key.into(), version: None }
}
