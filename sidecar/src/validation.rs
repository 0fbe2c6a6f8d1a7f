//! Checks a value before it is stored, so that one bad writer cannot poison a namespace.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use fenceline_config::read_text;
use fenceline_core::{Namespace, Namespaces, Refusal};

use crate::{
    loaders::is_named_by,
    telemetry::degraded::{Degraded, Setting},
};

pub struct Validators {
    /// The JSON Schemas, by `Namespace::index`.
    schemas: Vec<Option<jsonschema::Validator>>,
    /// The most that a value may take once it is parsed.
    max_tree_bytes: usize,
}

impl Validators {
    /// A schema that cannot be used is replaced by one that rejects every value.
    pub fn new(namespaces: &Namespaces, max_tree_bytes: usize, degraded: &mut Vec<Degraded>) -> Validators {
        let schemas = namespaces.all().iter().map(|namespace| {
            let path = namespace.checks.schema.as_deref()?;
            Some(compile(path).unwrap_or_else(|error| {
                let subject = format!("cannot use {} as the `value_schema` of {}", path.display(), namespace.label);
                degraded.push(Setting::ValueSchema.unmet(error.context(subject)));
                jsonschema::validator_for(&false.into()).expect("`false` is a schema")
            }))
        });
        Validators { schemas: schemas.collect(), max_tree_bytes }
    }

    pub fn check(&self, key: &[u8], namespace: &Namespace, value: &[u8]) -> Result<(), Refusal> {
        let breaks =
            |schema: &jsonschema::Validator| !serde_json::from_slice(value).is_ok_and(|json| schema.is_valid(&json));
        let schema = self.schemas[namespace.index].as_ref();
        if value.len() > namespace.max_value_bytes || (schema.is_some() && tree_bytes(value) > self.max_tree_bytes) {
            Err(Refusal::TooLarge)
        } else if value.len() < namespace.checks.min_bytes {
            Err(Refusal::TooSmall)
        } else if namespace.is_named_by_hash(key) && !is_named_by(key, value) {
            Err(Refusal::WrongHash)
        } else if namespace.checks.pattern.as_ref().is_some_and(|pattern| !pattern.is_match(value)) {
            Err(Refusal::WrongPattern)
        } else if schema.is_some_and(breaks) {
            Err(Refusal::WrongSchema)
        } else {
            Ok(())
        }
    }
}

/// About the most memory that the JSON takes as a tree. Each `0,` of an array becomes a node of 32 bytes, in a vector
/// that grows by doubling, and an object begins with room for eleven members.
fn tree_bytes(json: &[u8]) -> usize {
    let (mut bytes, mut is_in_text, mut is_escaped) = (json.len(), false, false);
    for &byte in json {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'"' => is_in_text = !is_in_text,
            _ if is_in_text => is_escaped = byte == b'\\',
            b',' | b':' => bytes += 64,
            b'[' => bytes += 144,
            b'{' => bytes += 640,
            _ => {}
        }
    }
    bytes
}

fn compile(path: &Path) -> Result<jsonschema::Validator> {
    let text =
        read_text(path).map_err(|fault| anyhow!("{}; give the path of a JSON Schema in UTF-8", fault.problem))?;
    let schema = serde_json::from_str(&text).context("it is not JSON")?;
    jsonschema::validator_for(&schema).map_err(|error| {
        anyhow!("it is not a JSON Schema that stands alone, with no reference to other files: {error}")
    })
}
