//! Writes the settings of a Debezium connector that meets the conditions of `proof = "order"`.

use std::collections::{BTreeMap, BTreeSet};

use fenceline_config::{ColumnType, sanitize_topic_name};
use fenceline_invalidator::{
    database::Engine,
    profile::{
        Connector,
        catalog::Table,
        judge::{PINNED, form_of},
    },
    rules::Doubt,
};

use super::{
    capture::Captured,
    names::{MARK, Name},
};

/// A connector's settings, by name.
pub type Settings = BTreeMap<String, String>;

/// Marks a connector as one that `init` made.
pub const MARK_SETTING: &str = "fenceline.origin";
pub const USER_SETTING: &str = "database.user";
pub const PASSWORD_SETTING: &str = "database.password";
/// One of these two stands in connector.json, and the real password replaces it on the way to Connect.
pub const GIVEN_PASSWORD: &str = "(taken from --database)";
pub const MADE_PASSWORD: &str = "(made by fenceline init)";
/// Keeps MySQL's connector from parsing the definitions of the other tables. It then stops if a table is swapped in by
/// renaming.
pub const ONLY_CAPTURED_SETTING: &str = "schema.history.internal.store.only.captured.tables.ddl";
const FAILOVER_SETTING: &str = "slot.failover";
/// Text and bytes are cut to this length, since a record that Kafka refuses stops the task. No key is this long, and a
/// hash of a value that may have been cut widens.
const LONGEST_VALUE: i32 = 4096;

const FIXED: [(&str, &str); 22] = [
    ("tasks.max", "1"),
    ("snapshot.mode", "no_data"),
    ("skipped.operations", "none"),
    // Debezium compares rows after it has dropped columns, so it would skip a change of one that no key holds.
    ("skip.messages.without.change", "false"),
    ("tombstones.on.delete", "false"),
    ("errors.tolerance", "none"),
    ("decimal.handling.mode", "string"),
    ("poll.interval.ms", "5"),
    ("producer.override.linger.ms", "0"),
    // Only one request is under way at a time, so a bulk change moves by one batch for each round trip to the broker.
    ("producer.override.batch.size", "262144"),
    ("producer.override.compression.type", "lz4"),
    ("key.converter", "org.apache.kafka.connect.json.JsonConverter"),
    ("key.converter.schemas.enable", "false"),
    ("value.converter", "org.apache.kafka.connect.json.JsonConverter"),
    ("value.converter.schemas.enable", "false"),
    ("value.converter.replace.null.with.default", "false"),
    ("transforms", "route"),
    ("transforms.route.type", "org.apache.kafka.connect.transforms.RegexRouter"),
    ("topic.creation.default.partitions", "1"),
    ("topic.creation.default.replication.factor", "-1"),
    ("topic.creation.default.cleanup.policy", "delete"),
    ("topic.creation.default.retention.ms", "86400000"),
];

/// Which of Debezium's connectors to use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavour {
    Postgres,
    MySql,
    MariaDb,
}

pub fn wants_failover(settings: &Settings) -> bool {
    settings.get(FAILOVER_SETTING).is_some_and(|value| value == "true")
}

/// What the connector's settings are made from.
pub struct ConnectorSpec<'a> {
    pub flavour: Flavour,
    pub name: &'a Name,
    pub database: &'a str,
    /// The user, and what stands for the password.
    pub login: (&'a str, &'a str),
    pub transport: Vec<(&'static str, String)>,
    pub brokers: &'a str,
    pub heartbeat: &'a Table,
    pub captured: &'a [Captured<'a>],
}

pub fn settings(
    ConnectorSpec { flavour, name, database, login, transport, brokers, heartbeat, captured }: ConnectorSpec<'_>,
) -> Settings {
    let (engine, class) = match flavour {
        Flavour::Postgres => (Engine::Postgres, "io.debezium.connector.postgresql.PostgresConnector"),
        Flavour::MySql => (Engine::MySql, "io.debezium.connector.mysql.MySqlConnector"),
        Flavour::MariaDb => (Engine::MySql, "io.debezium.connector.mariadb.MariaDbConnector"),
    };
    let tables = || captured.iter().map(|captured| captured.table).chain([heartbeat]);
    let [mut sent, mut cut] =
        [["id", "at"].map(|name| format!("{}.{name}", heartbeat.full_name())).to_vec(), Vec::new()];
    for Captured { table, columns, .. } in captured {
        for column in columns.iter().filter_map(|name| table.column(name)) {
            let (form, place) =
                (form_of(engine, column, &Connector::default()), format!("{}.{}", table.full_name(), column.name));
            // A column that cannot be printed is never read, and may be of any size.
            if !matches!(form.doubt, Doubt::All(_)) || table.primary_key.contains(&column.name) {
                let may_be_long = column.precision.is_none_or(|length| length > LONGEST_VALUE);
                let is_text = matches!(form.kind, ColumnType::Plain | ColumnType::Bytes) && form.doubt == Doubt::None;
                cut.extend((is_text && may_be_long).then(|| place.clone()));
                sent.push(place);
            }
        }
    }
    let mut specific = vec![
        (MARK_SETTING, MARK.to_owned()),
        ("connector.class", class.to_owned()),
        (USER_SETTING, login.0.to_owned()),
        (PASSWORD_SETTING, login.1.to_owned()),
        ("topic.prefix", name.0.clone()),
        ("table.include.list", list(tables().map(Table::full_name))),
        ("column.include.list", list(sent.into_iter())),
        // Debezium's own heartbeats have another prefix, and stay out of the topic.
        ("transforms.route.regex", format!(r"{}\..*", name.0)),
        ("transforms.route.replacement", name.topic("changes")),
    ];
    match engine {
        Engine::Postgres => specific.extend([
            ("database.dbname", database.to_owned()),
            // Any role can write a message of any size to the log.
            ("message.prefix.exclude.list", "(?s).*".to_owned()),
            // Debezium ignores this before PostgreSQL 17.
            (FAILOVER_SETTING, "true".to_owned()),
            ("plugin.name", "pgoutput".to_owned()),
            ("slot.name", name.0.clone()),
            ("publication.name", name.0.clone()),
            ("publication.autocreate.mode", "disabled".to_owned()),
            // The connector writes the heartbeat, so that its slot moves on while no invalidator runs.
            ("heartbeat.interval.ms", "1000".to_owned()),
            (
                "heartbeat.action.query",
                format!(
                    "insert into {} values (1, now()) on conflict (id) do update set at = excluded.at",
                    heartbeat.quoted(engine)
                ),
            ),
        ]),
        Engine::MySql => specific.extend([
            ("database.server.id", name.server_id().to_string()),
            ("database.include.list", list(tables().map(|table| table.schema.clone()))),
            ("snapshot.locking.mode", "none".to_owned()),
            ("include.schema.changes", "false".to_owned()),
            ("schema.history.internal.kafka.bootstrap.servers", brokers.to_owned()),
            ("schema.history.internal.kafka.topic", name.topic("history")),
            // With only the captured tables in its history, the connector would not know a table that is swapped in by
            // renaming.
            ("schema.history.internal.store.only.captured.databases.ddl", "true".to_owned()),
        ]),
    }
    specific.extend(without_keys(name, heartbeat, captured));
    let fixed = FIXED.into_iter().chain(PINNED).map(|(key, value)| (key, value.to_owned()));
    let cut = (!cut.is_empty()).then(|| (format!("column.truncate.to.{LONGEST_VALUE}.chars"), list(cut.into_iter())));
    fixed.chain(specific).chain(transport).map(|(key, value)| (key.to_owned(), value)).chain(cut).collect()
}

/// The transforms that keep primary keys out of Kafka, which Debezium sends whatever its list of columns says: as a
/// record's key, and in a header when an update changes it. They apply to every table that is not known to need its
/// key, so a key that a later migration gives a table stays out too.
fn without_keys(name: &Name, heartbeat: &Table, captured: &[Captured<'_>]) -> Vec<(&'static str, String)> {
    if captured.iter().all(|captured| captured.keeps_key) {
        return Vec::new();
    }
    let kept = captured.iter().filter(|captured| captured.keeps_key).map(|captured| captured.table.full_name());
    let topic = |table: String| sanitize_topic_name(&name.topic(&table)).replace('*', "_");
    let kept = list(kept.chain([heartbeat.full_name()]).map(topic)).replace(',', "|");
    let settings = [
        ("transforms", "key,headers,route"),
        ("transforms.key.type", "org.apache.kafka.connect.transforms.ReplaceField$Key"),
        // No column has this name, which is longer than either database allows.
        ("transforms.key.include", "no_column_of_the_key_is_sent_since_it_may_be_a_secret_such_as_a_session_id"),
        ("transforms.key.predicate", "keyed"),
        ("transforms.key.negate", "true"),
        ("transforms.headers.type", "org.apache.kafka.connect.transforms.DropHeaders"),
        ("transforms.headers.headers", "__debezium.oldkey,__debezium.newkey"),
        ("transforms.headers.predicate", "keyed"),
        ("transforms.headers.negate", "true"),
        ("predicates", "keyed"),
        ("predicates.keyed.type", "org.apache.kafka.connect.transforms.predicates.TopicNameMatches"),
        ("predicates.keyed.pattern", &kept),
    ];
    settings.map(|(key, value)| (key, value.to_owned())).into()
}

/// Regular expressions that match exactly these names. Punctuation is written in hex, since Debezium splits the list at
/// commas and trims spaces, and Connect expands `${...}`.
fn list(names: impl Iterator<Item = String>) -> String {
    let escape = |c: char| match c {
        '.' => r"\.".to_owned(),
        _ if c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii() => c.to_string(),
        _ => format!(r"\x{:02x}", u32::from(c)),
    };
    let patterns: BTreeSet<String> = names.map(|name| name.chars().map(escape).collect()).collect();
    Vec::from_iter(patterns).join(",")
}
