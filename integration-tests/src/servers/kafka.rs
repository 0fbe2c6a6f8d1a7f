//! A Kafka broker, with plain, TLS and proxied listeners.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rustix::process::Signal;

use crate::{
    process::{Process, free_port},
    servers::{backend::Server, issuer, java::java, proxy::Proxy, topics::Topics},
};

/// The password of the user `fenceline` (PLAIN and SCRAM), and of `sidecar` and `invalidator`, who start with no ACLs.
pub const SASL_PASSWORD: &str = "correct-horse";
const CLUSTER_ID: &str = "fenceline-test-cluster";

/// One broker. Broker 1 is also the controller.
pub struct Broker {
    pub address: String,
    /// The listener for SASL over TLS, which presents the self-signed `certificate`.
    pub secure_address: String,
    pub certificate: PathBuf,
    /// Proxied listeners that can be cut. A client that bootstraps through one index reaches every broker through that
    /// index.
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

    /// The size on disk of the topic's first partition, which is also what a consumer is sent.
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
        self.stop_with(Signal::TERM);
    }

    pub fn stop_with(&mut self, signal: Signal) {
        self.server.take().expect("the broker runs").stop(signal);
    }
}

/// Makes a certificate. Returns its path, and that of a keystore with both the key and the certificate.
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
