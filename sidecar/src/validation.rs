//! Checks a value before it is stored, so that one bad writer cannot poison a namespace.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use fenceline_config::read_text;
use fenceline_core::{Namespace, Namespaces, Refusal};

use crate::{
    loaders::is_named_by,
    telemetry::degraded::{Degraded, Setting},
};

/// The JSON Schemas, by `Namespace::index`.
pub struct Validators(Vec<Option<jsonschema::Validator>>);

impl Validators {
    /// A schema that cannot be used is replaced by one that rejects every value.
    pub fn new(namespaces: &Namespaces, degraded: &mut Vec<Degraded>) -> Validators {
        let schemas = namespaces.all().iter().map(|namespace| {
            let path = namespace.checks.schema.as_deref()?;
            Some(compile(path).unwrap_or_else(|error| {
                let subject = format!("cannot use {} as the `value_schema` of {}", path.display(), namespace.label);
                degraded.push(Setting::ValueSchema.unmet(error.context(subject)));
                jsonschema::validator_for(&false.into()).expect("`false` is a schema")
            }))
        });
        Validators(schemas.collect())
    }

    pub fn check(&self, key: &[u8], namespace: &Namespace, value: &[u8]) -> Result<(), Refusal> {
        let breaks =
            |schema: &jsonschema::Validator| !serde_json::from_slice(value).is_ok_and(|json| schema.is_valid(&json));
        if value.len() > namespace.max_value_bytes {
            Err(Refusal::TooLarge)
        } else if value.len() < namespace.checks.min_bytes {
            Err(Refusal::TooSmall)
        } else if namespace.is_named_by_hash(key) && !is_named_by(key, value) {
            Err(Refusal::WrongHash)
        } else if namespace.checks.pattern.as_ref().is_some_and(|pattern| !pattern.is_match(value)) {
            Err(Refusal::WrongPattern)
        } else if self.0[namespace.index].as_ref().is_some_and(breaks) {
            Err(Refusal::WrongSchema)
        } else {
            Ok(())
        }
    }
}

fn compile(path: &Path) -> Result<jsonschema::Validator> {
    let text =
        read_text(path).map_err(|fault| anyhow!("{}; give the path of a JSON Schema in UTF-8", fault.problem))?;
    let schema = serde_json::from_str(&text).context("it is not JSON")?;
    jsonschema::validator_for(&schema).map_err(|error| {
        anyhow!("it is not a JSON Schema that stands alone, with no reference to other files: {error}")
    })
}
