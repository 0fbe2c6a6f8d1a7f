//! Three brokers, Connect, two invalidators, four sidecars and Redis, joined by links that can be cut.

use std::path::PathBuf;

use fenceline_integration_tests::{
    Broker, Connect, Deployment, Node, Pod, Ports, Proxy, RedisNode, Stack, Topics, eventually, example_config,
};
use rdkafka::admin::{NewTopic, TopicReplication};

use crate::workload::KEYS;

/// Indexes into each broker's `links`, by who connects through them.
pub const CONNECT: usize = 0;
pub const INVALIDATORS: usize = 1;
pub const SIDECARS: usize = 2;

/// A reader that waited for each of its own slow fills would read little, and cause no races.
const SHORT_WAITS: &str = "[sidecar]\nfill_wait = '1ms'";

/// The topic that carries all changes under `proof = "order"`.
pub const CHANGES: &str = "vcs.changes";
const ROUTED: [(&str, &str); 8] = [
    ("transforms", "route"),
    ("transforms.route.type", "org.apache.kafka.connect.transforms.RegexRouter"),
    ("transforms.route.regex", r"vcs\..*"),
    ("transforms.route.replacement", CHANGES),
    ("producer.override.acks", "all"),
    ("producer.override.max.in.flight.requests.per.connection", "1"),
    ("producer.override.retries", "2147483647"),
    ("producer.override.delivery.timeout.ms", "2147483647"),
];

/// Everything that a fault can be aimed at.
pub struct Rig {
    pub pods: Vec<Pod>,
    pub invalidators: Vec<Node>,
    pub deployment: Deployment,
    pub redis: RedisNode,
    pub connect: Connect,
    pub to_redis: Proxy,
    pub to_database: Proxy,
    pub to_connect: Proxy,
    more_brokers: [Broker; 2],
    pub stack: Stack,
}

impl Rig {
    pub fn start(binary: &str, max_lag_s: u32, by_order: bool) -> Rig {
        let mut stack = Stack::start("chaos", Ports::any());
        stack.connect.kill();
        let (more_brokers, topics, redis) =
            ([2, 3].map(|id| stack.add_broker(id)), Topics::new(&stack.kafka.address), RedisNode::start(""));
        // Broker 2 leads a partition of the branches. It also leads the tags and the order proof's topic, which accept
        // no write without it.
        for (name, replicas) in [
            ("vcs.public.branch", &[&[1, 2, 3][..], &[2, 3, 1], &[3, 1, 2]][..]),
            ("vcs.public.tag", &[&[2, 1], &[2, 1]]),
            ("vcs.public.heartbeat", &[&[1, 3, 2]]),
            (CHANGES, &[&[2, 1]]),
            ("fenceline.bus", &[&[3, 1, 2]]),
        ] {
            let topic = NewTopic::new(name, replicas.len() as i32, TopicReplication::Variable(replicas));
            topics.create_as(&topic.set("min.insync.replicas", "2"));
        }
        let rows = |table, first| {
            // Pad the rows, so that a limit on record size can reject every change and no heartbeat.
            let padding = format!("alter table {table} add padding text default repeat('x', 1200);");
            format!(
                "{}insert into {table} (repo_id, name, commit_id) select 1, n, 1 from generate_series({first}, {KEYS}, 2) n;",
                if by_order { &padding } else { "" }
            )
        };
        stack
            .postgres
            .create_database("vcs")
            .batch_execute(&(rows("branch", 0) + &rows("tag", 1)))
            .expect("the schema has the tables");

        let through = |link: usize| {
            [&stack.kafka, &more_brokers[0], &more_brokers[1]]
                .map(|broker| format!("127.0.0.1:{}", broker.links[link].port))
                .join(",")
        };
        let connect = stack.add_connect("chaos", &format!("bootstrap.servers={}", through(CONNECT)));
        let connect_port = connect.url.rsplit(':').next().and_then(|port| port.parse().ok()).expect("it has a port");
        let [to_redis, to_database, to_connect] = [redis.port, stack.postgres.port, connect_port].map(Proxy::to);
        let (routed, source) =
            if by_order { (&ROUTED[..], "[[source]]\nproof = 'order'") } else { (&[][..], "[[source]]") };
        connect.add_postgres(
            "vcs",
            to_database.port,
            &[&[("retriable.restart.connector.wait.ms", "1000")], routed].concat(),
        );
        let config = example_config(Some(&format!("postgres://postgres@127.0.0.1:{}/vcs", to_database.port)))
            .replace("[[source]]", source);
        let config = format!(
            "{}\n{SHORT_WAITS}\n[freshness]\nmax_lag = '{max_lag_s}s'\n[shared_tier]\nfill_lock = '5ms'\nnodes = ['redis://127.0.0.1:{}']\n{}",
            config.replace("127.0.0.1:9092", &through(INVALIDATORS)).replace(":8083", &format!(":{}", to_connect.port)),
            to_redis.port,
            ["ref:", "tag:"].map(|prefix| format!("[[namespace]]\nprefix = '{prefix}'\nttl = '1h'\n")).concat()
        );
        let deployment = Deployment::new(binary, &config, Some(stack.logs.clone()));
        let invalidators = vec![deployment.invalidator(), deployment.invalidator()];
        let mut rig = Rig {
            pods: Vec::new(),
            invalidators,
            deployment,
            redis,
            connect,
            to_redis,
            to_database,
            to_connect,
            more_brokers,
            stack,
        };
        rig.pods = (0..4).map(|index| rig.start_pod(index)).collect();
        rig.pods.iter_mut().for_each(Pod::catch_up);
        rig
    }

    /// Waits until every rule is verified. Otherwise values expire at `max_lag` anyway, and a fault would test nothing.
    pub fn until_verified(&mut self) {
        for pod in &mut self.pods {
            eventually("every rule is verified", || {
                let status = pod.status();
                let count = &status["coverage"]["vcs"];
                if count.is_number() && *count == status["rules"][0]["verified"] { Ok(()) } else { Err(status) }
            });
        }
    }

    pub fn brokers(&mut self) -> [&mut Broker; 3] {
        let [second, third] = &mut self.more_brokers;
        [&mut self.stack.kafka, second, third]
    }

    /// Starts a sidecar on the sockets and the snapshot of its predecessor at this index.
    pub fn start_pod(&mut self, index: usize) -> Pod {
        let dir: PathBuf = self.deployment.config.with_file_name(format!("sidecar-{index}"));
        let brokers = self.brokers().map(|broker| format!("127.0.0.1:{}", broker.links[SIDECARS].port)).join(",");
        let snapshots = dir.join("snapshots").display().to_string();
        self.deployment.pod_in_with(
            &dir,
            &[
                ("FENCELINE_KAFKA_BROKERS", &brokers),
                ("FENCELINE_SNAPSHOT_DIR", &snapshots),
                ("FENCELINE_SNAPSHOT_INTERVAL", "5s"),
            ],
        )
    }

    /// The PID of the backend that streams the log to the connector.
    pub fn wal_sender(&self) -> Option<u32> {
        let slot =
            self.stack.postgres.connect("vcs").query_opt("select active_pid from pg_replication_slots", &[]).ok()??;
        slot.get::<_, Option<i32>>(0).map(i32::cast_unsigned)
    }
}
