//! Fetches a schema, and those that it refers to, from a Confluent or an Apicurio registry.

use anyhow::{Context, Result, ensure};
use fenceline_config::SchemaIdKind;
use serde_json::Value;

use crate::{
    decode::{SchemaId, text_of},
    http::Http,
};

const MAX_REFERENCES: usize = 64;

/// A schema as the registry gave it.
pub struct Fetched {
    pub kind: String,
    /// The referenced schemas, each ahead of those that use it, and then the schema itself.
    pub texts: Vec<String>,
}

/// A client of one registry.
#[derive(Clone)]
pub struct Api {
    http: Http,
    /// The version of Apicurio's own API. `None` for Confluent's, which Apicurio and others also offer.
    apicurio: Option<u8>,
    ids: SchemaIdKind,
}

impl Api {
    pub fn new(http: Http, ids: Option<SchemaIdKind>) -> Api {
        let apicurio = [2, 3].into_iter().find(|version| http.url.ends_with(&format!("/apis/registry/v{version}")));
        let default = if apicurio == Some(2) { SchemaIdKind::Global } else { SchemaIdKind::Content };
        Api { http, apicurio, ids: ids.unwrap_or(default) }
    }

    /// The inner error says why the registry will never have the schema. The outer error may be transient.
    pub fn fetch(&self, id: SchemaId) -> Result<Result<Fetched, String>> {
        let (number, kind) = (id.number.to_string(), id.kind.unwrap_or(self.ids));
        let mut fetched = Fetched { kind: "AVRO".to_owned(), texts: Vec::new() };
        let found = match (self.apicurio, kind) {
            (None, SchemaIdKind::Content) => self.confluent(&["schemas", "ids", &number], &mut fetched, &mut 0)?,
            (None, SchemaIdKind::Global) => {
                return Ok(Err(
                    "the record has an Apicurio global id; end `schema_registry` with /apis/registry/v2 or v3"
                        .to_owned(),
                ));
            }
            (Some(_), SchemaIdKind::Content) => self.apicurio(&["ids", "contentIds", &number], &mut fetched, &mut 0)?,
            (Some(_), SchemaIdKind::Global) => self.apicurio(&["ids", "globalIds", &number], &mut fetched, &mut 0)?,
        };
        Ok(if found { Ok(fetched) } else { Err(format!("the registry does not have the schema {number}")) })
    }

    fn confluent(&self, path: &[&str], fetched: &mut Fetched, followed: &mut usize) -> Result<bool> {
        let Some(body) = self.http.json(path)? else { return Ok(false) };
        for reference in counted(&body["references"], followed)? {
            if !self.confluent(
                &["subjects", &text_of(&reference["subject"]), "versions", &text_of(&reference["version"])],
                fetched,
                followed,
            )? {
                return Ok(false);
            }
        }
        fetched.kind = body["schemaType"].as_str().unwrap_or("AVRO").to_owned();
        fetched.texts.push(body["schema"].as_str().context("the registry's answer has no `schema`")?.to_owned());
        Ok(true)
    }

    fn apicurio(&self, path: &[&str], fetched: &mut Fetched, followed: &mut usize) -> Result<bool> {
        let suffix: &[&str] = if self.apicurio == Some(3) && path[0] == "groups" { &["content"] } else { &[] };
        let Some(schema) = self.http.text(&[path, suffix].concat())? else { return Ok(false) };
        let references = self.http.json(&[path, &["references"]].concat())?.unwrap_or_default();
        for reference in counted(&references, followed)? {
            let (artifact, version) = (text_of(&reference["artifactId"]), text_of(&reference["version"]));
            let group = reference["groupId"].as_str().unwrap_or("default");
            if !self.apicurio(&["groups", group, "artifacts", &artifact, "versions", &version], fetched, followed)? {
                return Ok(false);
            }
        }
        fetched.texts.push(schema);
        Ok(true)
    }
}

/// The references as a slice. They are counted against a cap, so that a cycle of them ends.
fn counted<'v>(references: &'v Value, followed: &mut usize) -> Result<&'v [Value]> {
    let references = references.as_array().map_or(&[][..], Vec::as_slice);
    *followed += references.len();
    ensure!(*followed <= MAX_REFERENCES, "a schema has over {MAX_REFERENCES} references");
    Ok(references)
}
