//! Key column types against connector modes and converters. The database's own printing says what each key must be.

use fenceline_integration_tests::{MariaDb, SchemaRegistry};
use fenceline_schemas::Invalidation;

use super::*;

/// A type, the SQL that prints a column `id` of that type, and values, in which each `#` becomes a random digit from 1
/// to 9.
type Column = (&'static str, &'static str, &'static [&'static str]);

const TEXT: &str = "format('%s', id)";
const JSON: &str = "to_json(id) #>> '{}'";
const TIMESTAMP: &str = "(to_json(id) #>> '{}') || case when isfinite(id) then 'Z' else '' end";
const POSTGRES_TYPES: &str = "create extension citext; create type mood as enum ('sad', 'Größe');
    create domain price as numeric(10,3); create domain net as price; create domain name_of as varchar(20);";
const POSTGRES: [Column; 30] = [
    ("smallint", TEXT, &["-32768", "####"]),
    ("integer", TEXT, &["-2147483648", "0", "#########"]),
    ("bigint", TEXT, &["9223372036854775807", "-##################"]),
    ("oid", TEXT, &["4294967295", "###"]),
    ("boolean", JSON, &["true", "false"]),
    ("text", TEXT, &["größe \"#\"/{id}", "AAAA", ""]),
    ("varchar(12)", TEXT, &["Main#", "####"]),
    ("char(6)", TEXT, &["ab#", "abcdef"]),
    ("citext", TEXT, &["Alice#"]),
    ("name_of", TEXT, &["Bob#"]),
    ("mood", TEXT, &["sad", "Größe"]),
    ("uuid", TEXT, &["0A1B2C3D-0000-4000-8000-########ABCD"]),
    ("inet", TEXT, &["192.0.2.#", "2001:db8::#/64"]),
    ("macaddr", TEXT, &["08:00:2b:01:02:##"]),
    ("bytea", "encode(id, 'hex')", &[r"\x00ff##", r"\xfbffbf", r"\x################################"]),
    ("numeric(12,0)", TEXT, &["1032", "-############", "0"]),
    ("numeric(12,2)", TEXT, &["12.5", "-0.0#", "##########.##"]),
    ("numeric(20,0)", TEXT, &["18446744073709551615", "####"]),
    ("numeric(9,8)", TEXT, &["0.0000000#", "#.########"]),
    ("numeric", TEXT, &["1.50", "###", "#00"]),
    ("net", TEXT, &["12.5", "-#######.###"]),
    ("money", "id::numeric", &["12.50", "-####.##"]),
    ("date", JSON, &["1970-01-01", "19##-0#-1#", "9999-12-31"]),
    ("time(3)", JSON, &["00:00:00", "1#:2#:3#.###"]),
    ("time", JSON, &["05:06:07.0000##", "23:59:59.5"]),
    ("timestamp(0)", TIMESTAMP, &["1969-12-31 23:59:5#", "20##-0#-1# 05:06:07"]),
    ("timestamp(3)", TIMESTAMP, &["20##-0#-1# 05:06:07.###", "2026-01-01"]),
    ("timestamp", TIMESTAMP, &["20##-0#-1# 05:06:07.0000##", "9999-12-31 23:59:59.999999", "infinity"]),
    (
        "timestamptz",
        "replace(to_json(id) #>> '{}', '+00:00', 'Z')",
        &["20##-0#-1# 05:06:07.5+02", "9999-12-31 23:59:59Z", "-infinity"],
    ),
    ("float8", TEXT, &["#.5"]),
];

const ID: &str = "id";
const DATETIME: &str = "concat(regexp_replace(date_format(id, '%Y-%m-%dT%H:%i:%s.%f'), '[.]?0*$', ''), 'Z')";
const TIME: &str = "regexp_replace(time_format(id, '%H:%i:%s.%f'), '[.]?0*$', '')";
const MARIADB: [Column; 26] = [
    ("tinyint", ID, &["-128", "##"]),
    ("boolean", ID, &["0", "1"]),
    ("tinyint unsigned", ID, &["255", "##"]),
    ("smallint unsigned", ID, &["65535"]),
    ("mediumint unsigned", ID, &["16777215"]),
    ("int", ID, &["-1", "#########"]),
    ("int unsigned", ID, &["4294967295", "###"]),
    ("bigint", ID, &["-9223372036854775808", "##################"]),
    ("bigint unsigned", ID, &["18446744073709551615", "9223372036854775808", "####"]),
    ("year", ID, &["19##", "2155"]),
    ("varchar(20)", ID, &["Größe#", "AAAA"]),
    ("varchar(20) character set latin1", ID, &["Größe#"]),
    ("char(6)", ID, &["ab#"]),
    ("enum('sad', 'Happy')", ID, &["sad", "Happy"]),
    ("set('a', 'b', 'c')", ID, &["a,c", "b"]),
    ("uuid", ID, &["0A1B2C3D-0000-4000-8000-########ABCD"]),
    ("binary(4)", "lower(hex(id))", &["a#", "abcd"]),
    ("binary(16)", "lower(hex(id))", &["################"]),
    ("varbinary(20)", "lower(hex(id))", &["ÿ?>#", "~~~"]),
    ("decimal(12,0)", ID, &["1032", "-############"]),
    ("decimal(12,2)", ID, &["12.5", "-0.0#"]),
    ("date", ID, &["19##-0#-1#", "9999-12-31"]),
    ("time(3)", TIME, &["1#:2#:3#.###", "00:00:01"]),
    ("datetime", DATETIME, &["20##-0#-1# 05:06:07"]),
    ("datetime(6)", DATETIME, &["20##-0#-1# 05:06:07.0000##"]),
    ("timestamp(6)", DATETIME, &["202#-0#-1# 05:06:07.0000##"]),
];

const CONNECT_JSON: &str = "org.apache.kafka.connect.json.JsonConverter";
const CONVERTERS: [(&str, &[(&str, &str)]); 5] = [
    ("json", &[("", CONNECT_JSON), (".schemas.enable", "false")]),
    ("json with schemas", &[("", CONNECT_JSON), (".schemas.enable", "true")]),
    ("json with numbers", &[("", CONNECT_JSON), (".schemas.enable", "false"), (".decimal.format", "NUMERIC")]),
    (
        "avro",
        &[("", "io.apicurio.registry.utils.converter.AvroConverter"), (".apicurio.registry.auto-register", "true")],
    ),
    ("unwrapped json", &[("", CONNECT_JSON), (".schemas.enable", "false")]),
];
const MODES: [(&str, &[&str]); 4] = [
    ("decimal.handling.mode", &["precise", "string", "double"]),
    ("binary.handling.mode", &["bytes", "base64", "base64-url-safe", "hex"]),
    (
        "time.precision.mode",
        &["adaptive_time_microseconds", "connect", "isostring", "microseconds", "nanoseconds", "adaptive"],
    ),
    ("bigint.unsigned.handling.mode", &["long", "precise"]),
];

#[derive(Default)]
struct Tally {
    combinations: usize,
    widened: Vec<String>,
    wrong: Vec<String>,
}

/// The settings of each connector. Every value of a mode comes up before any comes again.
fn connectors(
    random: &mut fastrand::Rng,
    count: usize,
    is_mariadb: bool,
) -> Vec<(usize, Vec<(&'static str, &'static str)>)> {
    let mut deal = |choices: usize| {
        let rounds = std::iter::repeat_with(|| {
            let mut round: Vec<_> = (0..choices).collect();
            random.shuffle(&mut round);
            round
        });
        rounds.flatten().take(count).collect::<Vec<_>>()
    };
    // MariaDB's connector refuses `adaptive`.
    let modes = MODES
        .map(|(key, values)| (key, values, deal(values.len() - usize::from(is_mariadb && key.starts_with("time")))));
    let converters = deal(CONVERTERS.len()).into_iter().enumerate();
    converters
        .map(|(turn, converter)| {
            (converter, modes.iter().map(|(key, values, dealt)| (*key, values[dealt[turn]])).collect())
        })
        .collect()
}

fn sweep_connector(
    (stack, mariadb): (&Stack, Option<&MariaDb>),
    name: &str,
    (converter, modes): (usize, Vec<(&str, &str)>),
    random: &mut fastrand::Rng,
    tally: &mut Tally,
) {
    let (columns, owner) = if mariadb.is_some() { (&MARIADB[..], "$name") } else { (&POSTGRES[..], "public") };
    let is_mysql = mariadb.is_some_and(|server| server.is_mysql);
    let columns: Vec<_> = columns.iter().filter(|column| !is_mysql || column.0 != "uuid").copied().collect();
    let (registry, (label, converter)) = (SchemaRegistry::start(None), CONVERTERS[converter]);
    let url = format!("{}/apis/registry/v2", registry.url);
    let converter = converter.iter().copied().chain([(".apicurio.registry.url", url.as_str())]);
    let sides: Vec<_> = converter
        .flat_map(|(key, value)| ["key", "value"].map(|side| (format!("{side}.converter{key}"), value)))
        .collect();
    // All in one topic, since so many topics would take longer to make than the rest.
    let mut connector = vec![
        ("transforms", if label.starts_with("unwrapped") { "route,unwrap" } else { "route" }),
        ("transforms.route.type", "org.apache.kafka.connect.transforms.RegexRouter"),
        ("transforms.route.regex", r".*\.t\d+"),
        ("transforms.route.replacement", "$name.all"),
        ("transforms.unwrap.type", "io.debezium.transforms.ExtractNewRecordState"),
        ("transforms.unwrap.delete.tombstone.handling.mode", "rewrite"),
        (
            "transforms.unwrap.add.fields",
            if mariadb.is_some() {
                "op,table,source.ts_ms,source.file,source.pos"
            } else {
                "op,table,source.ts_ms,source.sequence"
            },
        ),
        // A tombstone names no table, so on a shared topic it would go to every rule.
        ("tombstones.on.delete", "false"),
    ];
    connector.extend(modes.iter().copied().chain(sides.iter().map(|(key, value)| (key.as_str(), *value))));
    let per_column = |text: &dyn Fn(usize, &Column) -> String| {
        columns.iter().enumerate().map(|(index, column)| text(index, column)).collect::<String>()
    };
    let start = if mariadb.is_some() {
        "set time_zone = '+00:00';".to_owned()
    } else {
        format!("set time zone 'UTC'; {POSTGRES_TYPES}")
    };
    let schema =
        start + &per_column(&|index, (kind, ..)| format!("create table t{index} (id {kind} primary key, v int);"));
    let config = per_column(&|index, _| {
        format!("[[rule]]\ntable = '{owner}.t{index}'\ntopic = '$name.all'\nkey = 't{index}:{{id}}/'\n")
    });
    let source = format!("schema_registry = '{url}'");
    let options = SetupOptions {
        schema: &schema,
        connector: &connector,
        source: &source,
        config: &config,
        topics: &["all"],
        mariadb,
        connect: None,
    };
    let mut setup = Setup::new(stack, BINARY, name, options);
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    let mut published = setup.deployment.watch_bus();

    // Debezium's task fails on a time that has too many nanoseconds for its integer.
    let last_year = if modes.iter().any(|(_, mode)| *mode == "nanoseconds") { "2261-" } else { "9999-" };
    let mut digits =
        |value: &str| value.chars().map(|c| if c == '#' { random.char('1'..='9') } else { c }).collect::<String>();
    let keys = columns.iter().enumerate().map(|(index, (_, printed, values))| {
        let rows: Vec<_> =
            values.iter().map(|value| format!("('{}', 0)", digits(&value.replace("9999-", last_year)))).collect();
        let ids =
            setup.sql(&format!("insert into t{index} values {}; select {printed} from t{index}", rows.join(", ")));
        assert_eq!(ids.len(), values.len());
        ids.iter().map(|id| format!("t{index}:{id}/")).collect::<Vec<_>>()
    });
    let (keys, mut is_widened): (Vec<_>, _) = (keys.collect(), vec![false; columns.len()]);
    let modes: Vec<_> = modes.iter().map(|(_, mode)| *mode).collect();
    let combination = |index: usize| format!("{} with {label}, {}", columns[index].0, modes.join(", "));
    for write in ["", "update t$ set v = 1;", "delete from t$;"] {
        setup.sql(&(per_column(&|index, _| write.replace('$', &index.to_string())) + "select 1"));
        pod.catch_up();
        let (prefixes, exact): (Vec<_>, Vec<_>) =
            published().into_iter().partition(|invalidation| matches!(invalidation, Invalidation::Prefix { .. }));
        for (index, key) in keys.iter().enumerate().flat_map(|(index, keys)| keys.iter().map(move |key| (index, key))) {
            let start = format!("t{index}:");
            let is_of_table = |invalidation: &&Invalidation| invalidation.target().starts_with(start.as_bytes());
            is_widened[index] |= prefixes.iter().any(|invalidation| is_of_table(&invalidation));
            if !exact.iter().any(|invalidation| invalidation.target() == key.as_bytes())
                && !prefixes.iter().any(|invalidation| key.as_bytes().starts_with(invalidation.target()))
            {
                let found: Vec<_> = exact
                    .iter()
                    .filter(is_of_table)
                    .map(|invalidation| String::from_utf8_lossy(invalidation.target()))
                    .collect();
                tally.wrong.push(format!("{}: {write} {key} is not among {found:?}", combination(index)));
            }
        }
    }
    assert_eq!(
        invalidator.metric("fenceline_invalidator_rule_state", "\"verified"),
        columns.len() as f64,
        "{}",
        invalidator.process.log()
    );
    tally.combinations += columns.len();
    tally.widened.extend((0..columns.len()).filter(|&index| is_widened[index]).map(combination));
}

#[test]
fn no_key_is_wrong_and_nine_in_ten_are_exact_with_no_types() {
    let (stack, mut random, mut tally) = (Stack::shared(), seeded(), Tally::default());
    let mariadb = stack.add_mariadb();
    for (server, count) in [(None, 4), (Some(&mariadb), 2)] {
        let connectors = connectors(&mut random, if is_long() { 18 } else { count }, server.is_some());
        for (index, connector) in connectors.into_iter().enumerate() {
            let name = format!("types_{}_{index}", if server.is_some() { "mariadb" } else { "postgres" });
            sweep_connector((&stack, server), &name, connector, &mut random, &mut tally);
        }
    }
    let Tally { combinations, widened, wrong } = tally;
    println!(
        "widened:\n{}\n{combinations} combinations, {} exact, {} wrong keys",
        widened.join("\n"),
        combinations - widened.len(),
        wrong.len()
    );
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(combinations >= 150 && widened.len() * 10 <= combinations);
}
