//! Reads columns' types and defaults from Kafka Connect's schemas.

use std::rc::Rc;

use fenceline_config::{ColumnType, TimeUnit};
use serde_json::Value;

use super::{
    cell::{Cell, Field, Shape},
    json_cells,
};

/// The shape of a struct's schema, as Kafka Connect's JSON converter writes it.
pub fn shape_of(schema: &Value) -> Option<Rc<Shape>> {
    let fields = schema["fields"].as_array()?.iter().map(|field| Field {
        name: field["field"].as_str().unwrap_or_default().to_owned(),
        kind: column_type(
            field["type"].as_str().unwrap_or_default(),
            field["name"].as_str(),
            scale(&field["parameters"]),
        ),
        stands_for_null: default_cell(&field["default"]).filter(|_| field["optional"] == true),
        nested: shape_of(field),
    });
    Some(Rc::new(Shape { fields: fields.collect() }))
}

pub fn scale(parameters: &Value) -> Option<i32> {
    let scale = &parameters["scale"];
    scale.as_str().map_or_else(|| scale.as_i64()?.try_into().ok(), |text| text.parse().ok())
}

pub fn default_cell(default: &Value) -> Option<Cell<'static>> {
    let text = (!default.is_null()).then(|| default.to_string())?;
    json_cells::cell(&text).map(Cell::into_owned)
}

/// A column's type, from Connect's name for its encoding and the logical type's name if there is one.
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
