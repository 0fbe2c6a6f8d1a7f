//! A source with a test's own tables, connector and rules.

use mysql::prelude::Queryable;
use postgres::SimpleQueryMessage;

use crate::{
    checkout::release,
    fenceline::deployment::Deployment,
    http,
    servers::{connect::Connect, mariadb::MariaDb, stack::Stack, topics::Topics},
};

/// What a `Setup` is made from. In each text, `$name` stands for the set-up's name.
#[derive(Clone, Copy, Default)]
pub struct SetupOptions<'a> {
    /// SQL that runs after the heartbeat table is created, and before the connector starts.
    pub schema: &'a str,
    /// Overrides of the example connector.
    pub connector: &'a [(&'a str, &'a str)],
    /// Added to the `[[source]]`, whose `database_url` it may replace.
    pub source: &'a str,
    /// Rules and other sections.
    pub config: &'a str,
    /// Topics to create beforehand, without the topic prefix. A topic that appears later widens, which could hide a
    /// missed change.
    pub topics: &'a [&'a str],
    /// A server to use in place of PostgreSQL. The invalidator then writes the heartbeat.
    pub mariadb: Option<&'a MariaDb>,
    /// A Connect worker to use in place of the stack's.
    pub connect: Option<&'a Connect>,
}

enum Database {
    Postgres(Box<postgres::Client>),
    MariaDb(mysql::Conn),
}

/// A database, a connector and a deployment, all called `name`. TTLs are long, so that expiry cannot hide a missed
/// invalidation.
pub struct Setup {
    pub name: String,
    pub topics: Topics,
    pub deployment: Deployment,
    database: Database,
    connect_url: String,
}

impl Setup {
    pub fn new(stack: &Stack, binary: &str, name: &str, options: SetupOptions<'_>) -> Setup {
        let named = |text: &str| text.replace("$name", name);
        let (database, url, heartbeat) = match options.mariadb {
            None => (
                Database::Postgres(stack.postgres.create_empty_database(name).into()),
                stack.postgres.url(name),
                "'public.heartbeat'".to_owned(),
            ),
            Some(server) => (
                Database::MariaDb(server.create_empty_database(name)),
                server.url(name),
                format!("'{name}.heartbeat'\nwrite_heartbeat = true"),
            ),
        };
        let connect = options.connect.unwrap_or(&stack.connect);
        let defaults = [("database_url", &url), ("connect_url", &connect.url)]
            .into_iter()
            .filter(|(key, _)| !options.source.contains(key));
        let config = format!(
            "[kafka]\nbrokers = '{}'\nbus = '{name}.bus'\n[[namespace]]\nprefix = ''\nttl = '1h'\n\
             [[source]]\nname = '{name}'\ntopic_prefix = '{name}'\nheartbeat_table = {heartbeat}\n{}{}\n{}",
            stack.kafka.address,
            defaults.map(|(key, value)| format!("{key} = '{value}'\n")).collect::<String>(),
            options.source,
            options.config
        );
        let mut setup = Setup {
            name: name.to_owned(),
            topics: Topics::new(&stack.kafka.address),
            deployment: Deployment::new(binary, &named(&config), Some(stack.logs.join(name))),
            database,
            connect_url: connect.url.clone(),
        };
        let time = if options.mariadb.is_some() { "datetime(6)" } else { "timestamptz" };
        setup.sql(&format!("create table heartbeat (id integer primary key, at {time} not null); {}", options.schema));
        options.topics.iter().for_each(|topic| setup.topics.create(&named(&format!("{name}.{topic}")), 2));

        let values: Vec<_> = options.connector.iter().map(|(key, value)| (*key, named(value))).collect();
        let overrides: Vec<_> = values.iter().map(|(key, value)| (*key, value.as_str())).collect();
        let Some(server) = options.mariadb else {
            connect.add_postgres(name, stack.postgres.port, &overrides);
            setup.topics.end_offsets(&format!("{name}.public.heartbeat"));
            return setup;
        };
        let [port, id, history] =
            [server.port.to_string(), fastrand::u32(10..1 << 30).to_string(), format!("{name}-history")];
        let connection = [
            server.connector_class(),
            ("database.port", &*port),
            ("database.server.id", &id),
            ("database.include.list", name),
            ("schema.history.internal.kafka.bootstrap.servers", &stack.kafka.address),
            ("schema.history.internal.kafka.topic", &history),
        ];
        setup.topics.create(&format!("{name}.{name}.heartbeat"), 1);
        connect.add(name, "compose/connector-mariadb.json", &[&connection, &overrides[..]].concat());
        setup
    }

    /// The same configuration under the last release's binary, which `make compat` and `make bench` build.
    pub fn released(&self) -> Deployment {
        let config = std::fs::read_to_string(&self.deployment.config).expect("it was written");
        Deployment::new(&release(), &config, Some(self.deployment.logs.join("released")))
    }

    /// Runs the statements, and gives the first field of each row.
    #[track_caller]
    pub fn sql(&mut self, statements: &str) -> Vec<String> {
        let statements = statements.replace("$name", &self.name);
        match &mut self.database {
            Database::Postgres(client) => {
                let messages =
                    client.simple_query(&statements).unwrap_or_else(|error| panic!("{statements}: {error:?}"));
                let first = |message| {
                    if let SimpleQueryMessage::Row(row) = message { row.get(0).map(str::to_owned) } else { None }
                };
                messages.into_iter().filter_map(first).collect()
            }
            Database::MariaDb(connection) => {
                let (mut firsts, mut results) = (Vec::new(), connection.query_iter(&statements).expect("the SQL runs"));
                while let Some(rows) = results.iter() {
                    firsts.extend(rows.filter_map(|row| row.expect("the SQL runs").get::<Option<String>, _>(0)?));
                }
                firsts
            }
        }
    }
}

impl Drop for Setup {
    fn drop(&mut self) {
        // A connector that is left running would slow the tests that follow.
        let _ = http::agent().delete(format!("{}/connectors/{}", self.connect_url, self.name)).call();
    }
}
