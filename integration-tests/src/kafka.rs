use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use fenceline_bus::{Admin, Client, Clients, Cluster, Logging};
use fenceline_config::Kafka;
use futures_executor::block_on;
use rdkafka::{
    Message,
    admin::{AdminClient, AdminOptions, AlterConfig, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication},
    consumer::{BaseConsumer, Consumer},
    producer::{BaseProducer, BaseRecord, DefaultProducerContext, FutureProducer, FutureRecord, Producer},
};

use crate::{Process, Proxy, Signal, eventually, free_port, issuer, repository, server::Server};

/// Of the user `fenceline`, for PLAIN and for SCRAM, and of `sidecar` and `invalidator`, who begin with no rights.
pub const SASL_PASSWORD: &str = "correct-horse";
const CLUSTER_ID: &str = "fenceline-test-cluster";

pub(crate) fn java(main_class: &str) -> Command {
    java_from("kafka", main_class)
}

pub(crate) fn java_from(folder: &str, main_class: &str) -> Command {
    let jars = repository(".stack/jars").join(folder);
    assert!(jars.exists(), "Kafka's jars are missing; run `integration-tests/stack/install.sh stack`");
    let mut java = Process::command("java");
    // The quick compiler alone, and one collector thread: the whole stack may have two cores.
    java.args([
        "-Xms256m",
        "-Xmx1g",
        "-XX:TieredStopAtLevel=1",
        "-XX:+UseSerialGC",
        "-Dorg.slf4j.simpleLogger.showDateTime=true",
    ]);
    java.arg(format!("-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={}", issuer::keys_url()));
    java.arg("-cp").arg(jars.join("*")).arg(main_class);
    java
}

/// Broker 1 is also the controller.
pub struct Broker {
    pub address: String,
    /// TLS with SASL, under this self-signed certificate.
    pub secure_address: String,
    pub certificate: PathBuf,
    /// Ways in that can be cut. A client that comes by one goes to every broker by the same.
    pub links: [Proxy; 3],
    properties: PathBuf,
    log: PathBuf,
    server: Option<Server>,
}

impl Broker {
    pub(crate) fn launch(data: &Path, logs: &Path, id: u32, port: u16, controller_port: u16) -> Broker {
        let address = format!("127.0.0.1:{port}");
        let (roles, controller) = if id == 1 {
            ("broker,controller", format!(",CONTROLLER://127.0.0.1:{controller_port}"))
        } else {
            ("broker", String::new())
        };
        let secure_address = format!("127.0.0.1:{}", free_port());
        let linked_ports = [(); 3].map(|()| free_port());
        let links = linked_ports.map(Proxy::to);
        let listeners =
            |ports: [u16; 3]| [0, 1, 2].map(|index| format!("LINK{index}://127.0.0.1:{}", ports[index])).join(",");
        let (linked, advertised) = (listeners(linked_ports), listeners(links.each_ref().map(|link| link.port)));
        let (certificate, keystore) = self_signed(data, logs, id);
        let properties = data.join(format!("kafka-{id}.properties"));
        let text = format!(
            "node.id={id}
             process.roles={roles}
             listeners=PLAINTEXT://{address},SASL_SSL://{secure_address},{linked}{controller}
             advertised.listeners=PLAINTEXT://{address},SASL_SSL://{secure_address},{advertised}
             ssl.keystore.type=PEM
             ssl.keystore.location={}
             sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512,OAUTHBEARER
             {oauth}.sasl.jaas.config={security}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub=\"broker\";
             {oauth}.sasl.server.callback.handler.class={security}.oauthbearer.OAuthBearerValidatorCallbackHandler
             {oauth}.connections.max.reauth.ms=3600000
             sasl.oauthbearer.jwks.endpoint.url={}
             sasl.oauthbearer.expected.audience=kafka
             sasl.oauthbearer.expected.issuer=tests
             sasl.oauthbearer.clock.skew.seconds=0
             listener.name.sasl_ssl.plain.sasl.jaas.config={security}.plain.PlainLoginModule required {users};
             authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
             create.topic.policy.class.name=Serverless
             super.users=User:ANONYMOUS;User:fenceline
             listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config={security}.scram.ScramLoginModule required;
             listener.security.protocol.map=PLAINTEXT:PLAINTEXT,LINK0:PLAINTEXT,LINK1:PLAINTEXT,LINK2:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT
             controller.listener.names=CONTROLLER
             controller.quorum.voters=1@127.0.0.1:{controller_port}
             log.dirs={}/kafka-{id}
             offsets.topic.replication.factor=1
             offsets.topic.num.partitions=1
             transaction.state.log.replication.factor=1
             transaction.state.log.min.isr=1
             transaction.state.log.num.partitions=1
             leader.imbalance.check.interval.seconds=1
             group.initial.rebalance.delay.ms=0
             log.cleaner.backoff.ms=500
             log.cleaner.dedupe.buffer.size=8388608\n",
            keystore.display(),
            issuer::keys_url(),
            data.display(),
            users = ["fenceline", "sidecar", "invalidator"]
                .map(|user| format!("user_{user}=\"{SASL_PASSWORD}\""))
                .join(" "),
            oauth = "listener.name.sasl_ssl.oauthbearer",
            security = "org.apache.kafka.common.security"
        );
        fs::write(&properties, text).expect("the data folder is writable");
        let mut broker = Broker {
            address,
            secure_address,
            certificate,
            links,
            properties,
            log: logs.join(format!("kafka-{id}.log")),
            server: None,
        };
        let mut format = java("kafka.tools.StorageTool");
        format.args(["format", "--cluster-id", CLUSTER_ID, "--config"]).arg(&broker.properties);
        format.args(["--add-scram", &format!("SCRAM-SHA-512=[name=fenceline,password={SASL_PASSWORD}]")]);
        Process::run(format, &broker.log);
        broker.start();
        broker
    }

    pub fn start(&mut self) {
        let mut kafka = java("kafka.Kafka");
        kafka.arg(&self.properties);
        let mut server = Server::java(kafka, &self.log);
        server.until("Kafka listens", || std::net::TcpStream::connect(&self.address));
        let topics = Topics::new(&self.address);
        server.until("Kafka answers", || topics.cluster().describe_one("any"));
        self.server = Some(server);
    }

    pub fn process(&self) -> &Process {
        self.server.as_ref().expect("the broker runs").process()
    }

    /// What the topic's first partition takes on disk, which is what a consumer is sent.
    pub fn log_bytes(&self, topic: &str) -> u64 {
        let files = fs::read_dir(self.properties.with_extension("").join(format!("{topic}-0")))
            .expect("the topic is here")
            .flatten();
        files
            .filter(|file| file.path().extension().is_some_and(|kind| kind == "log"))
            .filter_map(|file| Some(file.metadata().ok()?.len()))
            .sum()
    }

    pub fn stop(&mut self) {
        self.end(Signal::TERM);
    }

    pub fn end(&mut self, signal: Signal) {
        self.server.take().expect("the broker runs").stop(signal);
    }
}

/// The certificate, and a file with its key and itself.
fn self_signed(data: &Path, logs: &Path, id: u32) -> (PathBuf, PathBuf) {
    let (certificate, keystore) = (data.join(format!("kafka-{id}.crt")), data.join(format!("kafka-{id}.pem")));
    let mut openssl = Process::command("openssl");
    openssl.args([
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=kafka",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]);
    openssl.arg("-out").arg(&certificate).arg("-keyout").arg(&keystore);
    Process::run(openssl, &logs.join("openssl.log"));
    let both = [&keystore, &certificate].map(|path| fs::read(path).expect("openssl wrote it")).concat();
    fs::write(&keystore, both).expect("the data folder is writable");
    (certificate, keystore)
}

/// What tests do to topics.
pub struct Topics {
    pub clients: Clients,
    admin: Client<AdminClient<Logging>>,
    consumer: Client<BaseConsumer<Logging>>,
    producer: Client<FutureProducer<Logging>>,
}

impl Topics {
    pub fn new(brokers: &str) -> Topics {
        let clients = Clients::new(&Kafka {
            brokers: brokers.to_owned(),
            bus: String::new(),
            properties: Vec::new(),
            oauth: None,
        })
        .expect("the settings are valid");
        Topics {
            admin: clients.create(Logging, &[], &[]).expect("a client can be made"),
            consumer: clients
                .create(Logging, &[], &[("isolation.level", "read_uncommitted")])
                .expect("a client can be made"),
            producer: clients
                .create(Logging, &[("linger.ms", "0"), ("topic.metadata.refresh.interval.ms", "500")], &[])
                .expect("a client can be made"),
            clients,
        }
    }

    pub fn cluster(&self) -> Cluster<'_, Logging> {
        Cluster(&self.consumer)
    }

    pub fn create(&self, name: &str, partitions: i32) {
        self.create_as(&NewTopic::new(name, partitions, TopicReplication::Fixed(1)));
    }

    pub fn create_as(&self, topic: &NewTopic<'_>) {
        eventually("the topic is created", || {
            block_on(self.admin.create_topics([topic], &options())).expect("Kafka answers").remove(0)
        });
        self.end_offsets(topic.name);
    }

    /// Kafka's controller answers before a broker knows. So this and the other changes wait until one shows theirs.
    pub fn delete(&self, name: &str) {
        let id = || eventually("Kafka answers", || self.cluster().describe_one(name)).map(|topic| topic.id);
        let old = eventually("the topic exists", || id().ok_or(name));
        block_on(self.admin.delete_topics(&[name], &options()))
            .expect("Kafka answers")
            .remove(0)
            .expect("the topic exists");
        // An invalidator or a producer may have made it again.
        eventually("the topic is gone", || (id() != Some(old)).then_some(()).ok_or(name));
    }

    pub fn grow(&self, name: &str, partitions: usize) {
        let grown = block_on(self.admin.create_partitions(&[NewPartitions::new(name, partitions)], &options()));
        grown.expect("Kafka answers").remove(0).expect("the topic has fewer");
        eventually("the topic has grown", || (self.end_offsets(name).len() == partitions).then_some(()).ok_or(name));
    }

    /// Replaces the topic's settings by this one. It keeps `min.insync.replicas`, without which no rule would be verified.
    pub fn configure(&self, name: &str, key: &str, value: &str) {
        let in_sync = self.setting(name, "min.insync.replicas");
        let settings = AlterConfig::new(ResourceSpecifier::Topic(name)).set("min.insync.replicas", &in_sync);
        let altered = block_on(self.admin.alter_configs(&[settings.set(key, value)], &options()));
        altered.expect("Kafka answers").remove(0).expect("the setting is valid");
        eventually("the topic has the setting", || (self.setting(name, key) == value).then_some(()).ok_or(key));
    }

    pub fn setting(&self, name: &str, key: &str) -> String {
        let admin = Admin::new(&self.clients).expect("a client can be made");
        let mut settings = admin.topic_settings(&[name]).expect("Kafka answers").remove(0);
        settings.remove(key).expect("the topic has that setting")
    }

    /// Removes every record, as retention would.
    pub fn expire(&self, name: &str) {
        let mut offsets = rdkafka::TopicPartitionList::new();
        for (index, end) in (0..).zip(self.end_offsets(name)) {
            offsets.add_partition_offset(name, index, rdkafka::Offset::Offset(end)).expect("the offset is valid");
        }
        block_on(self.admin.delete_records(&offsets, &options())).expect("Kafka answers");
    }

    /// Waits until the topic exists.
    pub fn end_offsets(&self, name: &str) -> Vec<i64> {
        eventually("the topic has offsets", || {
            let topic = self.cluster().describe_one(name)?.ok_or_else(|| anyhow::anyhow!("{name} does not exist"))?;
            let partitions: Vec<_> = topic.partitions(name).collect();
            self.cluster().end_offsets(&partitions)
        })
    }

    /// Writes many records of a key and a value, and waits until Kafka has them all.
    pub fn produce_all<K: AsRef<[u8]>, V: AsRef<[u8]>>(&self, topic: &str, records: impl Iterator<Item = (K, V)>) {
        let producer: Client<BaseProducer> = self
            .clients
            .create(DefaultProducerContext, &[("linger.ms", "20"), ("enable.idempotence", "true")], &[])
            .expect("a client can be made");
        for (key, value) in records {
            while producer.send(BaseRecord::to(topic).key(key.as_ref()).payload(value.as_ref())).is_err() {
                producer.poll(Duration::from_millis(10));
            }
        }
        producer.flush(crate::PATIENCE).expect("Kafka takes the records");
    }

    /// Each list of keys and values goes to the first partition in a transaction of its own.
    pub fn produce_in_transactions(&self, topic: &str, transactions: impl Iterator<Item = Vec<(String, Vec<u8>)>>) {
        let producer: Client<BaseProducer> = self
            .clients
            .create(DefaultProducerContext, &[("transactional.id", topic)], &[])
            .expect("a client can be made");
        producer.init_transactions(crate::PATIENCE).expect("Kafka has a coordinator");
        for records in transactions {
            producer.begin_transaction().expect("none is open");
            for (key, value) in &records {
                producer.send(BaseRecord::to(topic).partition(0).key(key).payload(value)).expect("the queue has room");
            }
            producer.commit_transaction(crate::PATIENCE).expect("Kafka takes the records");
        }
    }

    /// The offsets of the records that the first partition still has.
    pub fn record_offsets(&self, name: &str) -> Vec<i64> {
        self.read(name, |record| record.offset())
    }

    pub fn values(&self, name: &str) -> Vec<Vec<u8>> {
        self.read(name, |record| record.payload().unwrap_or_default().to_vec())
    }

    fn read<T>(&self, name: &str, part: impl Fn(rdkafka::message::BorrowedMessage<'_>) -> T) -> Vec<T> {
        let settings = [("group.id", "reader"), ("enable.partition.eof", "true"), ("enable.auto.commit", "false")];
        let consumer: Client<BaseConsumer<Logging>> =
            self.clients.create(Logging, &[], &settings).expect("a client can be made");
        let mut assignment = rdkafka::TopicPartitionList::new();
        assignment.add_partition_offset(name, 0, rdkafka::Offset::Beginning).expect("the offset is valid");
        consumer.assign(&assignment).expect("the partition is valid");
        std::iter::from_fn(|| consumer.poll(crate::PATIENCE)?.ok().map(&part)).collect()
    }

    pub fn produce(&self, topic: &str, partition: i32, key: &str, value: &[u8]) {
        eventually("the record is written", || {
            let delivery =
                self.producer.send_result(FutureRecord::to(topic).partition(partition).key(key).payload(value));
            block_on(delivery.map_err(|(error, _)| error)?).expect("the producer lives").map_err(|(error, _)| error)
        });
    }
}

fn options() -> AdminOptions {
    AdminOptions::new().operation_timeout(Some(Duration::from_secs(20)))
}
