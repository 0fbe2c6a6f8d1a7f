//! `fenceline explain`: the invalidator's core, run on a file of records.

mod input;

use std::{
    collections::{BTreeMap, HashMap},
    io::{Read, Write},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use fenceline_schemas::{Invalidation, config::Config};
use input::Sample;
use serde::Serialize;

use crate::{
    decode::{Decoder, Message, Schemas, TableName},
    plan::SourcePlan,
    registry::{Registry, SchemaFile},
    stream::{Seen, Stream},
    widening::Outcome,
};

#[derive(Default)]
pub struct Options {
    /// The table of bare values, in place of the one that they name.
    pub table: Option<String>,
    /// A JSON object from ids to Avro schemas, in place of the registry.
    pub schemas: Option<String>,
}

/// What was left out, for a note beside the results.
#[derive(Debug, Default)]
pub struct Summary {
    pub records: usize,
    /// Topics and tables that no rule is for, with their counts of records.
    pub without_rule: BTreeMap<String, usize>,
}

#[derive(Serialize, Default)]
struct Line<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<i64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    deleted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<&'a str>,
    /// Counts the records of the input from 1.
    record: usize,
}

struct Explainer {
    plans: Vec<Arc<SourcePlan>>,
    schemas: Vec<Box<dyn Schemas>>,
    streams: HashMap<(usize, String), Stream>,
    given_table: Option<TableName>,
    /// That of the last bare value that named one, for the null that follows a delete.
    last_table: Option<TableName>,
    summary: Summary,
}

/// Writes one JSON line for each invalidation.
pub fn explain(config: &Config, options: &Options, input: impl Read, mut output: impl Write) -> Result<Summary> {
    let schemas = config.sources.iter().map(|source| -> Result<Box<dyn Schemas>> {
        Ok(match &options.schemas {
            Some(text) => {
                Box::new(SchemaFile::parse(text).context("--schemas must be a JSON object from ids to Avro schemas")?)
            }
            None => Box::new(Registry::patient(source)?),
        })
    });
    let mut explainer = Explainer {
        plans: SourcePlan::all(config),
        schemas: schemas.collect::<Result<_>>()?,
        streams: HashMap::new(),
        given_table: options.table.as_deref().map(TableName::parse),
        last_table: None,
        summary: Summary::default(),
    };
    input::read(input, |sample| {
        for outcome in explainer.take(&sample)? {
            writeln!(output, "{}", serde_json::to_string(&line(outcome, explainer.summary.records))?)?;
        }
        Ok(())
    })?;
    Ok(explainer.summary)
}

impl Explainer {
    fn take(&mut self, sample: &Sample) -> Result<Vec<Outcome>> {
        self.summary.records += 1;
        let headers =
            |name: &str| sample.headers.iter().rfind(|(own, _)| own == name).map(|(_, value)| value.as_slice());
        let message = Message { key: sample.key.as_deref(), value: sample.value.as_deref(), headers: &headers };
        let (subject, routes) = match &sample.topic {
            Some(topic) => {
                let plans = self.plans.iter().filter(|plan| plan.reads(topic));
                (format!("topic {topic}"), plans.map(|plan| (plan.index, topic.clone())).collect())
            }
            None => self.route_bare(message).with_context(|| format!("line {}", sample.line))?,
        };
        let (mut outcomes, mut has_rule) = (Vec::new(), false);
        for (source, topic) in routes {
            let stream = self
                .streams
                .entry((source, topic))
                .or_insert_with_key(|(_, topic)| Stream::of_samples(self.plans[source].clone(), topic));
            match stream.take(message, &mut *self.schemas[source], &mut outcomes) {
                Seen::NotYet(why) => {
                    bail!("line {} needs a schema: {why}; start the registry, or give --schemas", sample.line)
                }
                seen => has_rule |= seen != Seen::OtherTable,
            }
        }
        if !has_rule {
            *self.summary.without_rule.entry(subject).or_default() += 1;
        }
        Ok(outcomes)
    }

    /// A bare value goes to the topics of the rules for the table that it names.
    fn route_bare(&mut self, message: Message<'_>) -> Result<(String, Vec<(usize, String)>)> {
        let plan = self.plans.first().context("the configuration has no [[source]]")?;
        let change = Decoder::new(plan.source.format).decode(message, &mut *self.schemas[0]).ok();
        let origin = change.map(|change| change.origin());
        let named = origin.as_ref().and_then(|origin| origin.table());
        let mut tables = self.plans.iter().flat_map(|plan| plan.rules()).map(|rule| &rule.table);
        let only_table =
            tables.next().filter(|first| tables.all(|table| table == *first)).map(|table| TableName::parse(table));
        self.last_table = named.clone().or(self.last_table.take());
        let table = self
            .given_table
            .clone()
            .or(named)
            .or(self.last_table.clone().filter(|_| message.value.is_none()))
            .or(only_table);
        let table = table.context("the value does not name its table; give --table")?;

        let server = origin.and_then(|origin| origin.server());
        let of_server = self.plans.iter().find(|plan| Some(&plan.source.topic_prefix) == server.as_ref());
        let plans = of_server.map_or(&self.plans[..], std::slice::from_ref);
        let mut routes = Vec::new();
        for (plan, rule) in plans.iter().flat_map(|plan| plan.rules().map(move |rule| (plan, rule))) {
            // A pattern matches itself, so it serves as the name of its topics.
            let is_covered = |(source, topic): &(usize, String)| {
                *source == plan.index && plan.rules_of(topic).any(|own| Arc::ptr_eq(own, rule))
            };
            if table.may_match(&rule.table) && !routes.iter().any(is_covered) {
                routes.push((plan.index, rule.topic.clone()));
            }
        }
        Ok((format!("table {table}"), routes))
    }
}

fn line(Outcome { invalidation, widened }: Outcome, record: usize) -> Line<'static> {
    let target = Some(String::from_utf8_lossy(invalidation.target()).into_owned());
    match invalidation {
        Invalidation::Changed { version, .. } => {
            Line { key: target, version: version.map(|version| version.0), record, ..Line::default() }
        }
        Invalidation::Deleted { .. } => Line { key: target, deleted: true, record, ..Line::default() },
        Invalidation::Prefix { .. } => {
            let cause = widened.as_ref().map(|(cause, _)| cause.name());
            let reason = widened.map_or_else(|| "the rule names a prefix".to_owned(), |(_, detail)| detail);
            Line { prefix: target, reason: Some(reason), cause, record, ..Line::default() }
        }
    }
}
