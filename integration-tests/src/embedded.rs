use rdkafka::{mocking::MockCluster, producer::DefaultProducerContext};

use crate::{Deployment, Node, Pod};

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

    /// That broker answers a fetch only once the wait has passed.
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
}
