//! How Debezium writes each type of column, under each of its handling modes.

use fenceline_config::{ColumnType, TimeUnit};
use fenceline_schemas::coverage::Spelling;

use crate::{
    database::Engine,
    profile::{Connector, catalog::Column},
    rules::{Coding, ColumnForm, Doubt},
};

/// The value arrives, but applications print it in different ways.
const NO_AGREED_FORM: &str = "is of a type that has no one printed form";
const NOT_READ: &str = "is of a type that Debezium leaves out, or sends as raw bytes";
const CUT_TO_MILLIS: &str = "is cut to milliseconds by time.precision.mode=connect";
const OTHER_MODE: &str = "is sent in a time.precision.mode that is not known here";
const ROUNDED: &str = "is rounded by decimal.handling.mode=double";

type Form = (ColumnType, Coding, Doubt);

fn plain(kind: ColumnType) -> Form {
    (kind, Coding::default(), Doubt::None)
}

fn unknown(why: &'static str) -> Form {
    (ColumnType::Plain, Coding::default(), Doubt::All(why))
}

/// How a column's values arrive. With no connector known, pass `Connector::default()`, which has Debezium's defaults.
pub fn form_of(engine: Engine, column: &Column, connector: &Connector) -> ColumnForm {
    let (kind, coding, doubt) = match engine {
        _ if column.is_unlogged => unknown("is generated, and the log does not hold it"),
        Engine::Postgres => postgres(column, connector),
        Engine::MySql => mysql(column, connector),
    };
    ColumnForm {
        name: column.name.clone(),
        kind,
        coding,
        doubt,
        nullable: column.nullable,
        spelling: Spelling::Unknown,
    }
}

/// How the column's values are spelt in keys. `form` must already reflect the connector's masks and the rule's `types`,
/// and `declared` is what those `types` say.
pub fn spelling_of(column: &Column, form: &ColumnForm, declared: Option<ColumnType>) -> Spelling {
    const TEXTS: [&str; 11] =
        ["text", "varchar", "char", "name", "citext", "ltree", "enum", "set", "tinytext", "mediumtext", "longtext"];
    match form.kind {
        // Each change widens to the text before the column, however that is spelt.
        _ if matches!(form.doubt, Doubt::All(_)) => Spelling::Text,
        ColumnType::Plain if column.kind == "bpchar" => column
            .precision
            .filter(|_| !column.ignores_case)
            .map_or(Spelling::Unknown, |n| Spelling::Padded(n.cast_unsigned())),
        ColumnType::Plain if !TEXTS.contains(&column.kind.as_str()) => Spelling::Unknown,
        ColumnType::Plain if column.ignores_case => Spelling::Caseless,
        ColumnType::Plain => Spelling::Text,
        ColumnType::Decimal { .. } if column.scale.is_none() && column.kind == "numeric" => {
            if declared == Some(ColumnType::Integer) { Spelling::Integer } else { Spelling::Number }
        }
        ColumnType::Decimal { scale: scale @ 1.. } => Spelling::Decimal(scale.cast_unsigned()),
        ColumnType::Integer | ColumnType::Unsigned | ColumnType::Decimal { .. } => Spelling::Integer,
        ColumnType::Boolean => Spelling::Boolean,
        ColumnType::Uuid => Spelling::Uuid,
        ColumnType::Bytes if form.doubt == Doubt::MayBeUuid => Spelling::UuidOrHex,
        ColumnType::Bytes => Spelling::Hex,
        ColumnType::Date => Spelling::Date,
        ColumnType::Time(_) => Spelling::Time,
        ColumnType::Timestamp(_) => Spelling::Timestamp,
    }
}

/// Whether two values of the column can arrive as the same one.
pub fn is_lossy(column: &Column, form: &ColumnForm) -> bool {
    match form.doubt {
        Doubt::All(why) => why != NO_AGREED_FORM && !column.is_unlogged,
        _ => form.coding == Coding::Double && column.precision.is_none_or(|digits| digits > 15),
    }
}

fn postgres(column: &Column, connector: &Connector) -> Form {
    let decimals = column.precision.unwrap_or(6);
    match column.kind.as_str() {
        "int2" | "int4" | "int8" | "oid" => plain(ColumnType::Integer),
        "bool" => plain(ColumnType::Boolean),
        "bit" if column.precision == Some(1) => plain(ColumnType::Boolean),
        "uuid" => plain(ColumnType::Uuid),
        "text" | "varchar" | "bpchar" | "char" | "name" | "citext" | "enum" | "inet" | "cidr" | "macaddr"
        | "macaddr8" | "ltree" | "json" | "jsonb" | "xml" | "int4range" | "int8range" | "numrange" | "daterange"
        | "tsrange" => plain(ColumnType::Plain),
        "bytea" => bytes(connector),
        "numeric" => decimal(column.scale, connector),
        "money" => decimal(connector.choice("money.fraction.digits", "2").parse().ok(), connector),
        "date" => plain(ColumnType::Date),
        "time" => time(
            ColumnType::Time,
            decimals,
            connector.choice("time.precision.mode", "adaptive") != "adaptive",
            connector,
        ),
        "timestamp" => time(ColumnType::Timestamp, decimals, false, connector),
        "timestamptz" => plain(ColumnType::Timestamp(TimeUnit::Micros)),
        "float4" | "float8" | "interval" | "timetz" | "tstzrange" | "bit" | "varbit" | "array" | "point" | "hstore"
        | "geometry" | "geography" => unknown(NO_AGREED_FORM),
        _ => unknown(NOT_READ),
    }
}

fn mysql(column: &Column, connector: &Connector) -> Form {
    let or_zero_date = |(kind, coding, doubt): Form| match doubt {
        Doubt::All(_) => (kind, coding, doubt),
        _ => (kind, coding, Doubt::ZeroDate(column.default_day.clone())),
    };
    let decimals = column.precision.unwrap_or(0);
    match column.kind.as_str() {
        "bigint unsigned" if connector.choice("bigint.unsigned.handling.mode", "long") == "precise" => {
            plain(ColumnType::Decimal { scale: 0 })
        }
        "bigint unsigned" => plain(ColumnType::Unsigned),
        "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "year" => plain(ColumnType::Integer),
        "bit" if column.precision == Some(1) => plain(ColumnType::Boolean),
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" | "enum" | "set" => {
            plain(ColumnType::Plain)
        }
        "uuid" => plain(ColumnType::Uuid),
        "binary" if column.precision == Some(16) => (ColumnType::Bytes, bytes(connector).1, Doubt::MayBeUuid),
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => bytes(connector),
        "decimal" => decimal(column.scale, connector),
        "date" => or_zero_date(plain(ColumnType::Date)),
        "time" => time(ColumnType::Time, decimals, true, connector),
        "datetime" => or_zero_date(time(ColumnType::Timestamp, decimals, false, connector)),
        "timestamp" => or_zero_date(plain(ColumnType::Timestamp(TimeUnit::Micros))),
        "float" | "double" | "bit" | "json" => unknown(NO_AGREED_FORM),
        _ => unknown(NOT_READ),
    }
}

fn bytes(connector: &Connector) -> Form {
    let is_hex = connector.choice("binary.handling.mode", "bytes") == "hex";
    (ColumnType::Bytes, if is_hex { Coding::Hex } else { Coding::Base64 }, Doubt::None)
}

/// A decimal's form. With no `scale`, each value carries its own.
fn decimal(scale: Option<i32>, connector: &Connector) -> Form {
    match (connector.choice("decimal.handling.mode", "precise").as_str(), scale) {
        ("string", Some(scale)) => (ColumnType::Decimal { scale }, Coding::Digits, Doubt::None),
        ("string", None) => plain(ColumnType::Plain),
        ("double", Some(scale)) => (ColumnType::Decimal { scale }, Coding::Double, Doubt::None),
        ("double", None) => unknown(ROUNDED),
        (_, scale) => plain(ColumnType::Decimal { scale: scale.unwrap_or(0) }),
    }
}

/// A time's form. `is_always_fine` says that the adaptive modes send microseconds whatever the column's precision.
fn time(kind: fn(TimeUnit) -> ColumnType, decimals: i32, is_always_fine: bool, connector: &Connector) -> Form {
    match connector.choice("time.precision.mode", "adaptive").as_str() {
        "connect" if decimals > 3 => (kind(TimeUnit::Millis), Coding::default(), Doubt::All(CUT_TO_MILLIS)),
        "connect" => plain(kind(TimeUnit::Millis)),
        "nanoseconds" => plain(kind(TimeUnit::Nanos)),
        "microseconds" | "isostring" => plain(kind(TimeUnit::Micros)),
        mode if !mode.starts_with("adaptive") => unknown(OTHER_MODE),
        _ if decimals > 3 || is_always_fine => plain(kind(TimeUnit::Micros)),
        _ => plain(kind(TimeUnit::Millis)),
    }
}
