//! Writes the settings of a Debezium connector that meets the conditions of `proof = "order"`.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    address::Address,
    capture::Captured,
    names::{MARK, Name},
};
use crate::{
    judge::PINNED,
    profile::catalog::{Engine, Table},
};

pub type Settings = BTreeMap<String, String>;

pub const MARK_SETTING: &str = "fenceline.origin";
pub const PASSWORD_SETTING: &str = "database.password";
/// It stands in the file, and the password takes its place on the way to Connect.
pub const NO_PASSWORD: &str = "(taken from --database)";

const FIXED: [(&str, &str); 20] = [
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

pub fn class(engine: Engine, is_mariadb: bool) -> &'static str {
    match engine {
        Engine::Postgres => "io.debezium.connector.postgresql.PostgresConnector",
        Engine::MySql if is_mariadb => "io.debezium.connector.mariadb.MariaDbConnector",
        Engine::MySql => "io.debezium.connector.mysql.MySqlConnector",
    }
}

pub struct Wanted<'a> {
    pub engine: Engine,
    pub class: &'a str,
    pub name: &'a Name,
    pub address: &'a Address,
    pub brokers: &'a str,
    pub heartbeat: &'a Table,
    pub captured: &'a [Captured<'a>],
}

pub fn settings(Wanted { engine, class, name, address, brokers, heartbeat, captured }: Wanted<'_>) -> Settings {
    let tables = || captured.iter().map(|own| own.table).chain([heartbeat]);
    let columns = captured.iter().flat_map(|own| own.columns.iter().map(move |&column| (own.table, column)));
    let columns = columns.chain([(heartbeat, "id"), (heartbeat, "at")]);
    let mut own = vec![
        (MARK_SETTING, MARK.to_owned()),
        ("connector.class", class.to_owned()),
        ("database.hostname", address.host.clone()),
        ("database.port", address.port.to_string()),
        ("database.user", address.user.clone()),
        (PASSWORD_SETTING, NO_PASSWORD.to_owned()),
        ("topic.prefix", name.0.clone()),
        ("table.include.list", list(tables().map(Table::full_name))),
        ("column.include.list", list(columns.map(|(table, column)| format!("{}.{column}", table.full_name())))),
        // Debezium's own heartbeats have another prefix, and stay out of the topic.
        ("transforms.route.regex", format!(r"{}\..*", name.0)),
        ("transforms.route.replacement", name.topic("changes")),
    ];
    match engine {
        Engine::Postgres => own.extend([
            ("database.dbname", address.database.clone()),
            ("database.sslmode", if address.needs_tls { "require" } else { "prefer" }.to_owned()),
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
        Engine::MySql => own.extend([
            ("database.server.id", name.server_id().to_string()),
            ("database.include.list", list(tables().map(|table| table.schema.clone()))),
            ("snapshot.locking.mode", "none".to_owned()),
            ("include.schema.changes", "false".to_owned()),
            ("schema.history.internal.kafka.bootstrap.servers", brokers.to_owned()),
            ("schema.history.internal.kafka.topic", name.topic("history")),
        ]),
    }
    let fixed = FIXED.into_iter().chain(PINNED).map(|(key, value)| (key, value.to_owned()));
    fixed.chain(own).map(|(key, value)| (key.to_owned(), value)).collect()
}

/// Regular expressions that match just these names. A sign is written in hex, since Debezium cuts the list at commas
/// and trims spaces, and Connect expands `${...}`.
fn list(names: impl Iterator<Item = String>) -> String {
    let escape = |c: char| match c {
        '.' => r"\.".to_owned(),
        _ if c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii() => c.to_string(),
        _ => format!(r"\x{:02x}", u32::from(c)),
    };
    let each: BTreeSet<String> = names.map(|name| name.chars().map(escape).collect()).collect();
    Vec::from_iter(each).join(",")
}
