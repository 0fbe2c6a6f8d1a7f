//! One small schema, and a short spelling of what the analysis says.

use std::sync::Arc;

use fenceline_schemas::{
    coverage::{Changes, Relation, Schema, TagColumn, TagKind, TrackedTable, Tracking},
    engine::Engine,
};

use crate::{Analyzer, Parameter, Reads, Refusal, Session, Shape};

pub fn schema(engine: Engine) -> Schema {
    let relation = |schema: &str, name: &str, tracking| Relation {
        schema: schema.into(),
        name: name.into(),
        tracking,
        changes: match name {
            "a" => Changes::Tables(vec!["b".into()]),
            "v" | "triggered" => Changes::Any,
            _ => Changes::Tables(Vec::new()),
        },
    };
    let table = |schema: &str, name: &str| {
        let tag = |name: &str, kind| TagColumn { name: name.into(), kind };
        let table = TrackedTable {
            table: format!("{schema}.{name}"),
            columns: ["id", "k", "u", "n", "s", "at", "clock", "total"].map(String::from).into(),
            tag_columns: vec![tag("id", TagKind::Integer), tag("k", TagKind::Integer), tag("u", TagKind::Uuid)],
        };
        relation(schema, name, Tracking::Tracked(table))
    };
    let mut relations =
        Vec::from(["a", "b", "c", "Mixed", "pg_class", "tables", "triggered"].map(|name| table("app", name)));
    relations.extend([
        table("other", "a"),
        table("other", "d"),
        relation("app", "v", Tracking::View),
        relation("app", "untracked", Tracking::Untracked),
        relation("app", "unverified", Tracking::Unverified),
        relation("app", "secured", Tracking::RowSecurity),
        relation("app", "virtual", Tracking::VolatileColumn),
    ]);
    let user_functions = ["f", "total", "ceil", "reverse"].map(String::from).into();
    Schema { engine, relations, user_functions, ..Schema::default() }
}

pub struct Fixture {
    pub analyzer: Analyzer,
    pub schema: Arc<Schema>,
    pub session: Session,
}

impl Fixture {
    pub fn new(engine: Engine) -> Fixture {
        let path: &[&str] = if engine == Engine::Postgres { &["pg_catalog", "app", "other"] } else { &["app"] };
        let session =
            Session { search_path: path.iter().map(|schema| schema.to_string()).collect(), modes: Vec::new() };
        Fixture { analyzer: Analyzer::new(1 << 20), schema: schema(engine).into(), session }
    }

    pub fn reads(&mut self, sql: &str, parameters: &[Parameter]) -> (Shape, Result<Reads, Refusal>) {
        self.analyzer.reads(("s", &self.schema), &self.session, sql.as_bytes(), parameters)
    }

    /// The tags in order, as in `a:id=1 b:*`, or the refusal's name.
    pub fn verdict(&mut self, sql: &str, parameters: &[Parameter]) -> String {
        match self.reads(sql, parameters).1 {
            Ok(reads) => {
                let short = |tag: &Vec<u8>| String::from_utf8_lossy(tag).replace("fl:t:s:", "").replace("app.", "");
                let mut tags: Vec<_> = reads.tags.iter().map(short).collect();
                tags.sort();
                tags.join(" ")
            }
            Err(refusal) => refusal.name().into(),
        }
    }
}
