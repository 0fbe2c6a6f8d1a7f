//! `fenceline explain`: the invalidator's core, run on a file of records.

mod avro_json;
mod input;

use std::{
    collections::{BTreeMap, HashMap},
    io::{Read, Write},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use fenceline_config::Config;
use fenceline_schemas::{Invalidation, RuleState, RuleStatus};
use input::Sample;
use serde::Serialize;

use crate::{
    decode::{Decoder, Message, Op, Schemas, TableName},
    judge::judge,
    profile,
    registry::{Registry, SchemaFile},
    rules::{plan::SourcePlan, widening::Outcome},
    stream::{Seen, Stream},
};

#[derive(Default)]
pub struct Options {
    /// The table of bare values, in place of the one that they name.
    pub table: Option<String>,
    /// A JSON object from ids to Avro schemas, in place of the registry.
    pub schemas: Option<String>,
    /// The text of a file from `check --save-profile`.
    pub profile: Option<String>,
}

/// What was left out, for a note beside the results.
#[derive(Debug, Default)]
pub struct Summary {
    pub records: usize,
    /// Topics and tables that no rule is for, with their counts of records.
    pub without_rule: BTreeMap<String, usize>,
    /// Those that the profile shows to be blind.
    pub blind: Vec<RuleStatus>,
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
    let plans = plans(config, options.profile.as_deref())?;
    let statuses = plans.iter().flat_map(|plan| &plan.rules).map(|planned| &planned.status);
    let blind = statuses.filter(|status| status.state == RuleState::Blind).cloned().collect();
    let mut explainer = Explainer {
        plans,
        schemas: schemas.collect::<Result<_>>()?,
        streams: HashMap::new(),
        given_table: options.table.as_deref().map(TableName::parse),
        last_table: None,
        summary: Summary { blind, ..Summary::default() },
    };
    input::read(input, |sample| {
        let outcomes = explainer.take(&sample)?;
        for line in outcomes.iter().flat_map(|outcome| lines(outcome, explainer.summary.records)) {
            writeln!(output, "{}", serde_json::to_string(&line)?)?;
        }
        Ok(())
    })?;
    Ok(explainer.summary)
}

fn plans(config: &Config, saved: Option<&str>) -> Result<Vec<Arc<SourcePlan>>> {
    let Some(saved) = saved else { return Ok(SourcePlan::all(config)) };
    let profiles = profile::open(saved).context("--profile cannot be used")?;
    let plans = SourcePlan::all(config).into_iter().map(|plan| match profiles.get(&plan.source.name) {
        Some(profile) => Ok(judge(&plan, profile, &config.freshness).plan),
        None if plan.source.relay.is_some() => Ok(plan),
        None => bail!("--profile has no source {:?}; save it again with this configuration", plan.source.name),
    });
    plans.collect()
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
        if change.as_ref().is_some_and(|change| change.op == Op::Boundary) {
            return Ok(("beginnings and ends of transactions".to_owned(), Vec::new()));
        }
        let origin = change.as_ref().map(|change| change.origin());
        let named = origin.as_ref().and_then(|origin| origin.table());
        let mut tables = self.plans.iter().flat_map(|plan| &plan.rules).map(|planned| &planned.rule.table);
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
        for (plan, rule) in plans.iter().flat_map(|plan| plan.rules.iter().map(move |rule| (plan, rule))) {
            // A pattern matches itself, so it serves as the name of its topics.
            let is_covered = |(source, topic): &(usize, String)| {
                *source == plan.index && plan.rules_of(topic).any(|own| Arc::ptr_eq(own, rule))
            };
            let is_part = |change| {
                rule.rule.routed && table.may_be_part_of(&rule.rule.table) && rule.may_stand_for(&table, change)
            };
            if (rule.names(&table) || change.as_ref().is_some_and(is_part)) && !routes.iter().any(is_covered) {
                routes.push((plan.index, rule.rule.topic.clone()));
            }
        }
        Ok((format!("table {table}"), routes))
    }
}

/// A widening in many parts gets one line, which says so.
fn lines(outcome: &Outcome, record: usize) -> Vec<Line<'static>> {
    const MAX_PARTS: usize = 32;
    let (reason, cause) = match &outcome.widened {
        Some((cause, detail)) => (detail.clone(), Some(cause.name())),
        None => ("the rule names a prefix".to_owned(), None),
    };
    let (parts, reason) = match outcome.published() {
        parts if parts.len() <= MAX_PARTS => (parts, reason),
        _ => (
            std::slice::from_ref(&outcome.invalidation),
            format!("{reason}; the namespaces that the rule cannot feed are spared"),
        ),
    };
    let lines = parts.iter().map(|invalidation| {
        let target = Some(String::from_utf8_lossy(invalidation.target()).into_owned());
        match invalidation {
            Invalidation::Changed { version, .. } => {
                Line { key: target, version: version.map(|version| version.0), record, ..Line::default() }
            }
            Invalidation::Deleted { .. } => Line { key: target, deleted: true, record, ..Line::default() },
            Invalidation::Prefix { .. } => {
                Line { prefix: target, reason: Some(reason.clone()), cause, record, ..Line::default() }
            }
        }
    });
    lines.collect()
}
