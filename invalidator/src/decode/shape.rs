//! What a record's schema says about its columns.

use std::rc::Rc;

use fenceline_config::{ColumnType, TimeUnit};
use serde_json::Value;

use super::{Cell, json_cells};

#[derive(Debug, Default, PartialEq)]
pub struct Shape {
    pub fields: Vec<Field>,
}

#[derive(Debug, PartialEq)]
pub struct Field {
    pub name: String,
    /// Absent for a type that applications do not print in one agreed way, such as a float.
    pub kind: Option<ColumnType>,
    /// The default of a nullable column. Converters write it in place of NULL.
    pub stands_for_null: Option<Cell<'static>>,
    pub nested: Option<Rc<Shape>>,
}

impl Shape {
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| same(&field.name, name))
    }

    /// From a struct's schema as Kafka Connect's JSON converter writes it.
    pub fn from_connect(schema: &Value) -> Option<Rc<Shape>> {
        let fields = schema["fields"].as_array()?.iter().map(|field| Field {
            name: field["field"].as_str().unwrap_or_default().to_owned(),
            kind: column_type(
                field["type"].as_str().unwrap_or_default(),
                field["name"].as_str(),
                scale(&field["parameters"]),
            ),
            stands_for_null: default_cell(&field["default"]).filter(|_| field["optional"] == true),
            nested: Shape::from_connect(field),
        });
        Some(Rc::new(Shape { fields: fields.collect() }))
    }
}

/// Names are short, and most differ in length or at once, so this beats a call of `memcmp`.
#[inline]
pub fn same(a: &str, b: &str) -> bool {
    a.len() == b.len() && a.bytes().zip(b.bytes()).all(|(a, b)| a == b)
}

pub fn scale(parameters: &Value) -> Option<i32> {
    let scale = &parameters["scale"];
    scale.as_str().map_or_else(|| scale.as_i64()?.try_into().ok(), |text| text.parse().ok())
}

pub fn default_cell(default: &Value) -> Option<Cell<'static>> {
    let text = (!default.is_null()).then(|| default.to_string())?;
    json_cells::cell(&text).map(Cell::into_owned)
}

/// From Connect's name for the encoding, and the logical type's name if there is one.
pub fn column_type(encoding: &str, logical: Option<&str>, scale: Option<i32>) -> Option<ColumnType> {
    let logical =
        logical.and_then(|name| name.strip_prefix("io.debezium.").or(name.strip_prefix("org.apache.kafka.connect.")));
    Some(match (logical.unwrap_or_default(), encoding) {
        ("data.Decimal", _) => ColumnType::Decimal { scale: scale? },
        // Each value brings its own scale.
        ("data.VariableScaleDecimal", _) => ColumnType::Decimal { scale: 0 },
        ("data.Uuid", _) => ColumnType::Uuid,
        ("time.Date" | "data.Date" | "time.IsoDate", _) => ColumnType::Date,
        ("time.Time" | "data.Time", _) => ColumnType::Time(TimeUnit::Millis),
        ("time.MicroTime" | "time.IsoTime", _) => ColumnType::Time(TimeUnit::Micros),
        ("time.NanoTime", _) => ColumnType::Time(TimeUnit::Nanos),
        ("time.Timestamp" | "data.Timestamp", _) => ColumnType::Timestamp(TimeUnit::Millis),
        ("time.MicroTimestamp" | "time.ZonedTimestamp" | "time.IsoTimestamp", _) => {
            ColumnType::Timestamp(TimeUnit::Micros)
        }
        ("time.NanoTimestamp", _) => ColumnType::Timestamp(TimeUnit::Nanos),
        ("time.MicroDuration" | "time.NanoDuration" | "data.Bits", _) => return None,
        (_, "bytes") => ColumnType::Bytes,
        (_, "string" | "boolean" | "int8" | "int16" | "int32" | "int64") => ColumnType::Plain,
        _ => return None,
    })
}
