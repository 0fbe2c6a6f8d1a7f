use crate::{Connect, Deployment, Node, Pod, Stack, Topics};

#[derive(Clone, Copy)]
pub struct Settings<'a> {
    /// Added to the example configuration.
    pub config: &'a str,
    /// Replaces its `connect_url` line.
    pub proof: Option<&'a str>,
    /// Whether the invalidator has a `database_url`.
    pub reads_catalog: bool,
    /// Overrides of the example connector.
    pub connector: &'a [(&'a str, &'a str)],
    /// Topics made beforehand. One that appears later widens, which could hide a missed change.
    pub tables: &'a [&'a str],
    /// In place of the stack's own.
    pub connect: Option<&'a Connect>,
}

impl Default for Settings<'_> {
    fn default() -> Self {
        Settings {
            config: "",
            proof: None,
            reads_catalog: true,
            connector: &[],
            tables: &["branch", "tag"],
            connect: None,
        }
    }
}

/// compose/fenceline.toml, for this database or for none.
pub fn example_config(database_url: Option<&str>) -> String {
    let line = database_url.map(|url| format!("database_url = '{url}'")).unwrap_or_default();
    crate::read("compose/fenceline.toml").replace("database_url = { env = \"DATABASE_URL\" }", &line)
}

/// The example in compose/, with a database, a connector, topics and a bus of its own, all called `name`.
pub struct Scene {
    pub name: String,
    pub database: postgres::Client,
    pub topics: Topics,
    pub deployment: Deployment,
    connect_url: String,
}

impl Scene {
    pub fn new(stack: &Stack, binary: &str, name: &str, settings: Settings<'_>) -> Scene {
        let database = stack.postgres.create_database(name);
        let topics = Topics::new(&stack.kafka.address);
        for table in settings.tables {
            topics.create(&format!("{name}.public.{table}"), 3);
        }
        let connect = settings.connect.unwrap_or(&stack.connect);
        connect.add_postgres(name, stack.postgres.port, settings.connector);
        topics.end_offsets(&format!("{name}.public.heartbeat"));

        let connect_line = format!("connect_url = \"{}\"", connect.url);
        let config = example_config(settings.reads_catalog.then(|| stack.postgres.url(name)).as_deref())
            .replace("127.0.0.1:9092\"", &format!("{}\"\nbus = \"{name}.bus\"", stack.kafka.address))
            .replace("connect_url = \"http://127.0.0.1:8083\"", settings.proof.unwrap_or(&connect_line))
            .replace("\"vcs\"", &format!("\"{name}\""));
        // No TTL hides a missed invalidation.
        let config = format!(
            "{config}\n{}\n[[namespace]]\nprefix = \"\"\nttl = \"1h\"\n[[namespace]]\nprefix = \"ref:\"\nttl = \"1h\"\n",
            settings.config
        );
        let deployment = Deployment::new(binary, &config, Some(stack.logs.join(name)));
        Scene { name: name.to_owned(), database, topics, deployment, connect_url: connect.url.clone() }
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

    /// The backend that streams the log to the connector, if one does.
    pub fn wal_sender(&mut self) -> Option<u32> {
        assert!(
            !crate::server::in_containers(),
            "a container's PIDs are not ours; this needs FENCELINE_TEST_BACKEND=native"
        );
        let slot =
            self.database.query_opt("select active_pid from pg_replication_slots where slot_name = $1", &[&self.name]);
        slot.expect("the query runs")?.get::<_, Option<i32>>(0).map(i32::cast_unsigned)
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        // Left running, it would only slow the tests that follow.
        let _ = crate::http().delete(format!("{}/connectors/{}", self.connect_url, self.name)).call();
    }
}
