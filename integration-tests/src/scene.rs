use std::time::Duration;

use fenceline_bus::{Clients, Event, Tail, unix_ms};
use fenceline_schemas::{
    Invalidation,
    config::{Config, Surroundings},
};

use crate::{Connect, Deployment, Node, Pod, Stack, Topics, eventually};

#[derive(Clone, Copy)]
pub struct Settings<'a> {
    /// Added to the example configuration.
    pub config: &'a str,
    /// Replaces its `connect_url` line.
    pub proof: Option<&'a str>,
    /// Overrides of the example connector.
    pub connector: &'a [(&'a str, &'a str)],
    /// Topics made beforehand. One that appears later widens, which could hide a missed change.
    pub tables: &'a [&'a str],
    /// In place of the stack's own.
    pub connect: Option<&'a Connect>,
}

impl Default for Settings<'_> {
    fn default() -> Self {
        Settings { config: "", proof: None, connector: &[], tables: &["branch", "tag"], connect: None }
    }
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
        let config = crate::read("compose/fenceline.toml")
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

    /// Follows the bus from now on. Each call of the result gives the invalidations that have come since the last.
    pub fn watch_bus(&self) -> impl FnMut() -> Vec<Invalidation> + use<> {
        let config = Config::load(&self.deployment.config, Surroundings::EMPTY).expect("the configuration is valid");
        let mut tail = Tail::new(&Clients::new(&config.kafka).expect("the settings are valid"), unix_ms())
            .expect("a client can be made");
        eventually("the bus is read", || match tail.poll(Duration::from_millis(100)) {
            Some(Event::Started { .. }) => Ok(()),
            other => Err(other),
        });
        move || {
            let events = std::iter::from_fn(|| tail.poll(Duration::from_millis(200)));
            let records = events.filter_map(|event| match event {
                Event::Record { record, .. } => Some(record.expect("the record is readable")),
                Event::Gap { why } => panic!("the bus has a gap: {why}"),
                _ => None,
            });
            records.flat_map(|record| record.invalidations).collect()
        }
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        // Left running, it would only slow the tests that follow.
        let _ = crate::http().delete(format!("{}/connectors/{}", self.connect_url, self.name)).call();
    }
}
