//! Compiles an Avro schema for `avro`.
//!
//! The `apache-avro` crate's parser is not used: it drops the `connect.*` attributes of primitive types, which say what
//! a column is.

use std::{collections::HashMap, rc::Rc};

use fenceline_config::{ColumnType, TimeUnit};
use serde_json::Value;

use super::{
    cell::{Cell, Field, Node, RecordType, Shape},
    connect_schema::{column_type, default_cell, scale},
    error::Undecodable,
};

/// The schema that a record was written with.
#[derive(Debug)]
pub enum WriterSchema {
    Avro(Node),
    /// The body is plain JSON.
    Json,
}

impl WriterSchema {
    /// Compiles the last of `texts`. The others are the schemas that it refers to, each ahead of its users.
    pub fn from_avro(texts: &[String]) -> Result<WriterSchema, Undecodable> {
        let mut compiler = Compiler::default();
        let mut root = Node::Null;
        for text in texts {
            let schema = serde_json::from_str(text).map_err(|_| match text.trim_start() {
                text if text.starts_with("syntax") || text.contains("message ") => PROTOBUF,
                _ => "the record's schema is not Avro",
            })?;
            root = compiler
                .node(&schema, "")
                .ok_or("the record's schema is not Avro, is recursive, or uses a type that it does not define")?;
        }
        Ok(WriterSchema::Avro(root))
    }

    /// `kind` is the registry's name for the type of schema.
    pub fn of_type(kind: &str, texts: &[String]) -> Result<WriterSchema, Undecodable> {
        match kind {
            "AVRO" => WriterSchema::from_avro(texts),
            "JSON" => Ok(WriterSchema::Json),
            "PROTOBUF" => Err(PROTOBUF.into()),
            _ => Err("the record's schema is of a type that is not read; use JSON or Avro".into()),
        }
    }
}

const PROTOBUF: &str = "the record is Protobuf, which is not read; use JSON or Avro";

#[derive(Default)]
struct Compiler {
    named: HashMap<String, Node>,
}

impl Compiler {
    fn node(&mut self, schema: &Value, namespace: &str) -> Option<Node> {
        if let Value::Array(branches) = schema {
            return branches.iter().map(|branch| self.node(branch, namespace)).collect::<Option<_>>().map(Node::Union);
        }
        let Some(kind) = type_name(schema) else { return self.node(schema.get("type")?, namespace) };
        Some(match kind {
            "null" => Node::Null,
            "boolean" => Node::Boolean,
            "int" | "long" => Node::Integer,
            "float" => Node::Float(4),
            "double" => Node::Float(8),
            "bytes" => Node::Bytes,
            "string" => Node::String,
            "array" => Node::Blocks { keyed: false, item: self.node(&schema["items"], namespace)?.into() },
            "map" => Node::Blocks { keyed: true, item: self.node(&schema["values"], namespace)?.into() },
            "record" | "enum" | "fixed" => self.define(kind, schema, namespace)?,
            name => self.named.get(&full_name(name, namespace)).or_else(|| self.named.get(name))?.clone(),
        })
    }

    fn define(&mut self, kind: &str, schema: &Value, outer: &str) -> Option<Node> {
        let name = full_name(schema["name"].as_str()?, schema["namespace"].as_str().unwrap_or(outer));
        let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
        let node = match kind {
            "fixed" => Node::Fixed(schema["size"].as_u64()?.try_into().ok()?),
            "enum" => Node::Enum(
                schema["symbols"]
                    .as_array()?
                    .iter()
                    .map(|symbol| Some(symbol.as_str()?.to_owned()))
                    .collect::<Option<_>>()?,
            ),
            _ => {
                let fields = schema["fields"].as_array()?.iter().map(|field| {
                    let node = self.node(&field["type"], namespace)?;
                    let field = describe(field["name"].as_str()?, &field["type"], &node);
                    Some((node, field))
                });
                let (nodes, fields) = fields.collect::<Option<(Vec<_>, Vec<_>)>>()?;
                Node::Record(Rc::new(RecordType { fields: nodes, shape: Rc::new(Shape { fields }) }))
            }
        };
        self.named.insert(name, node.clone());
        Some(node)
    }
}

fn type_name(schema: &Value) -> Option<&str> {
    schema.as_str().or_else(|| schema["type"].as_str())
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") }
}

fn describe(name: &str, schema: &Value, node: &Node) -> Field {
    let (nullable, schema, node) = match (schema.as_array().map(Vec::as_slice), node) {
        (Some([first, second]), Node::Union(nodes)) => match nodes.as_slice() {
            [Node::Null, node] => (true, second, node),
            [node, Node::Null] => (true, first, node),
            _ => (false, schema, node),
        },
        _ => (false, schema, node),
    };
    let encoding = match node {
        Node::Boolean | Node::Integer | Node::String | Node::Enum(_) => "string",
        Node::Bytes | Node::Fixed(_) => "bytes",
        _ => "",
    };
    // A record that was defined earlier is only named here.
    let logical = schema["connect.name"].as_str().or(schema.as_str());
    let kind = match schema["logicalType"].as_str().filter(|_| logical.is_none()) {
        Some("decimal") => Some(ColumnType::Decimal { scale: scale(schema).unwrap_or(0) }),
        Some("uuid") => Some(ColumnType::Uuid),
        Some("date") => Some(ColumnType::Date),
        Some("time-millis") => Some(ColumnType::Time(TimeUnit::Millis)),
        Some("time-micros") => Some(ColumnType::Time(TimeUnit::Micros)),
        Some("timestamp-millis") => Some(ColumnType::Timestamp(TimeUnit::Millis)),
        Some("timestamp-micros") => Some(ColumnType::Timestamp(TimeUnit::Micros)),
        Some(_) => None,
        None => column_type(encoding, logical, scale(&schema["connect.parameters"]).or(scale(schema))),
    };
    let default = match (&schema["connect.default"], node) {
        // Avro's JSON writes each byte as one character.
        (Value::String(text), Node::Bytes) => Some(Cell::Bytes(text.chars().map(|c| c as u8).collect())),
        (default, _) => default_cell(default),
    };
    Field { name: name.to_owned(), kind, stands_for_null: default.filter(|_| nullable), nested: None }
}
