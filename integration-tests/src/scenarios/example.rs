//! The example of compose/, set up on the stack for one test.

use crate::{
    checkout,
    fenceline::{deployment::Deployment, node::Node, pod::Pod},
    http,
    servers::{backend::in_containers, connect::Connect, stack::Stack, topics::Topics},
};

/// How an `Example` differs from compose/.
#[derive(Clone, Copy)]
pub struct ExampleOptions<'a> {
    /// Added to the example configuration.
    pub config: &'a str,
    /// Replaces the configuration's `connect_url` line.
    pub proof: Option<&'a str>,
    /// Whether the invalidator has a `database_url`.
    pub reads_catalog: bool,
    /// Overrides of the example connector.
    pub connector: &'a [(&'a str, &'a str)],
    /// Tables whose topics are created beforehand. A topic that appears later widens, which could hide a missed change.
    pub tables: &'a [&'a str],
    /// A Connect worker to use in place of the stack's.
    pub connect: Option<&'a Connect>,
}

impl Default for ExampleOptions<'_> {
    fn default() -> Self {
        ExampleOptions {
            config: "",
            proof: None,
            reads_catalog: true,
            connector: &[],
            tables: &["branch", "tag"],
            connect: None,
        }
    }
}

/// The text of compose/fenceline.toml, with this `database_url` or with none.
pub fn example_config(database_url: Option<&str>) -> String {
    let line = database_url.map(|url| format!("database_url = '{url}'")).unwrap_or_default();
    checkout::read("compose/fenceline.toml").replace("database_url = { env = \"DATABASE_URL\" }", &line)
}

/// The example in compose/, with a database, a connector, topics and a bus of its own, all called `name`.
pub struct Example {
    pub name: String,
    pub database: postgres::Client,
    pub topics: Topics,
    pub deployment: Deployment,
    connect_url: String,
}

impl Example {
    pub fn new(stack: &Stack, binary: &str, name: &str, options: ExampleOptions<'_>) -> Example {
        let database = stack.postgres.create_database(name);
        let topics = Topics::new(&stack.kafka.address);
        for table in options.tables {
            topics.create(&format!("{name}.public.{table}"), 3);
        }
        let connect = options.connect.unwrap_or(&stack.connect);
        connect.add_postgres(name, stack.postgres.port, options.connector);
        topics.end_offsets(&format!("{name}.public.heartbeat"));

        let connect_line = format!("connect_url = \"{}\"", connect.url);
        let config = example_config(options.reads_catalog.then(|| stack.postgres.url(name)).as_deref())
            .replace("127.0.0.1:9092\"", &format!("{}\"\nbus = \"{name}.bus\"", stack.kafka.address))
            .replace("connect_url = \"http://127.0.0.1:8083\"", options.proof.unwrap_or(&connect_line))
            .replace("\"vcs\"", &format!("\"{name}\""));
        // Long TTLs, so that expiry cannot hide a missed invalidation.
        let config = format!(
            "{config}\n{}\n[[namespace]]\nprefix = \"\"\nttl = \"1h\"\n[[namespace]]\nprefix = \"ref:\"\nttl = \"1h\"\n",
            options.config
        );
        let deployment = Deployment::new(binary, &config, Some(stack.logs.join(name)));
        Example { name: name.to_owned(), database, topics, deployment, connect_url: connect.url.clone() }
    }

    pub fn start<const PODS: usize>(&self) -> (Node, [Pod; PODS]) {
        self.deployment.start_all()
    }

    #[track_caller]
    pub fn sql(&mut self, statements: &str) {
        self.database.batch_execute(statements).expect("the SQL runs");
    }

    pub fn topic(&self, table: &str) -> String {
        format!("{}.public.{table}", self.name)
    }

    /// The PID of the backend that streams the log to the connector, if there is one.
    pub fn wal_sender(&mut self) -> Option<u32> {
        assert!(!in_containers(), "a container's PIDs are not ours; this needs FENCELINE_TEST_BACKEND=native");
        let slot =
            self.database.query_opt("select active_pid from pg_replication_slots where slot_name = $1", &[&self.name]);
        slot.expect("the query runs")?.get::<_, Option<i32>>(0).map(i32::cast_unsigned)
    }
}

impl Drop for Example {
    fn drop(&mut self) {
        // A connector that is left running would slow the tests that follow.
        let _ = http::agent().delete(format!("{}/connectors/{}", self.connect_url, self.name)).call();
    }
}
