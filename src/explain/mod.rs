//! `fenceline explain`: the invalidator's core, run on a file of records.

mod avro_json;
mod input;
mod output;

use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    io::{IsTerminal, Read, Write, stdin, stdout},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use fenceline_config::{Config, read_text};
use fenceline_invalidator::{
    decode::{Decoder, Message, Op, Schemas, TableName},
    profile::{judge::judge, saved},
    registry::{Registry, SchemaFile},
    rules::{plan::SourcePlan, widening::RuleOutput},
    stream::{RecordKind, Stream},
};
use fenceline_schemas::{RuleState, RuleStatus};
use input::Sample;

use crate::cli;

/// What the results leave out, for notes on standard error.
#[derive(Debug, Default)]
struct Summary {
    records: usize,
    /// Topics and tables that no rule is for, with their counts of records.
    without_rule: BTreeMap<String, usize>,
    /// The rules that the profile shows to be blind.
    blind: Vec<RuleStatus>,
}

/// Sends each record through the streams of the sources that read it.
struct Explainer {
    plans: Vec<Arc<SourcePlan>>,
    schemas: Vec<Box<dyn Schemas>>,
    streams: HashMap<(usize, String), Stream>,
    given_table: Option<TableName>,
    /// The table of the last bare value that named one, for the null that follows a delete.
    last_table: Option<TableName>,
    summary: Summary,
}

pub fn run(args: &cli::Explain) -> Result<()> {
    let config = cli::load(args.config.as_deref())?;
    ensure!(!config.rules.is_empty(), "the configuration has no [[rule]], so there is nothing to explain");
    let summary = explain(&config, args, stdout().lock())?;
    if summary.records == 0 {
        eprintln!("note: the input holds no record");
    }
    for rule in summary.blind {
        eprintln!("note: the rule {} of {} is blind: {}", rule.rule, rule.table, rule.cause.unwrap_or_default());
    }
    for (subject, count) in summary.without_rule {
        eprintln!("note: no rule is for the {subject} ({count} of {} records)", summary.records);
    }
    Ok(())
}

fn read_file(path: Option<&Path>) -> Result<Option<String>> {
    path.map(|path| read_text(path).map_err(|fault| anyhow!("{}: {}", path.display(), fault.problem))).transpose()
}

fn open_events(path: Option<&Path>) -> Result<Box<dyn Read>> {
    Ok(match path.filter(|path| *path != Path::new("-")) {
        Some(path) => Box::new(File::open(path).with_context(|| format!("cannot open {}", path.display()))?),
        None => {
            ensure!(!stdin().is_terminal(), "name a file of records, or pipe them in");
            Box::new(stdin())
        }
    })
}

/// Writes one JSON line for each invalidation.
fn explain(config: &Config, args: &cli::Explain, mut out: impl Write) -> Result<Summary> {
    let (schema_file, profile) = (read_file(args.schemas.as_deref())?, read_file(args.profile.as_deref())?);
    let input = open_events(args.events.as_deref())?;
    let schemas = config.sources.iter().map(|source| -> Result<Box<dyn Schemas>> {
        Ok(match &schema_file {
            Some(text) => {
                Box::new(SchemaFile::parse(text).context("--schemas must be a JSON object from ids to Avro schemas")?)
            }
            None => Box::new(Registry::blocking(source)?),
        })
    });
    let plans = plans(config, profile.as_deref())?;
    let statuses = plans.iter().flat_map(|plan| &plan.rules).map(|planned| &planned.status);
    let blind = statuses.filter(|status| status.state == RuleState::Blind).cloned().collect();
    let mut explainer = Explainer {
        plans,
        schemas: schemas.collect::<Result<_>>()?,
        streams: HashMap::new(),
        given_table: args.table.as_deref().map(TableName::parse),
        last_table: None,
        summary: Summary { blind, ..Summary::default() },
    };
    input::read(input, |sample| {
        let outputs = explainer.take(&sample)?;
        for line in outputs.iter().flat_map(|output| output::lines(output, explainer.summary.records)) {
            writeln!(out, "{}", serde_json::to_string(&line)?)?;
        }
        Ok(())
    })?;
    Ok(explainer.summary)
}

/// The sources' plans, under the text of a saved profile if there is one.
fn plans(config: &Config, profile: Option<&str>) -> Result<Vec<Arc<SourcePlan>>> {
    let Some(profile) = profile else { return Ok(SourcePlan::all(config)) };
    let profiles = saved::open(profile).context("--profile cannot be used")?;
    let plans = SourcePlan::all(config).into_iter().map(|plan| match profiles.get(&plan.source.name) {
        Some(profile) => Ok(judge(&plan, profile, &config.freshness).plan),
        None if plan.source.relay.is_some() => Ok(plan),
        None => bail!("--profile has no source {:?}; save it again with this configuration", plan.source.name),
    });
    plans.collect()
}

impl Explainer {
    fn take(&mut self, sample: &Sample) -> Result<Vec<RuleOutput>> {
        self.summary.records += 1;
        let headers =
            |name: &str| sample.headers.iter().rfind(|(header, _)| header == name).map(|(_, value)| value.as_slice());
        let message = Message { key: sample.key.as_deref(), value: sample.value.as_deref(), headers: &headers };
        let (subject, routes) = match &sample.topic {
            Some(topic) => {
                let plans = self.plans.iter().filter(|plan| plan.reads(topic));
                (format!("topic {topic}"), plans.map(|plan| (plan.index, topic.clone())).collect())
            }
            None => self.route_bare(message).with_context(|| format!("line {}", sample.line))?,
        };
        let (mut outputs, mut has_rule) = (Vec::new(), false);
        for (source, topic) in routes {
            let stream = self
                .streams
                .entry((source, topic))
                .or_insert_with_key(|(_, topic)| Stream::of_samples(self.plans[source].clone(), topic));
            match stream.process(message, &mut *self.schemas[source], &mut outputs) {
                RecordKind::NotYet(why) => {
                    bail!("line {} needs a schema: {why}; start the registry, or give --schemas", sample.line)
                }
                kind => has_rule |= kind != RecordKind::OtherTable,
            }
        }
        if !has_rule {
            *self.summary.without_rule.entry(subject).or_default() += 1;
        }
        Ok(outputs)
    }

    /// Routes a bare value to the topics of the rules for the table that it names. Returns the table's description, and
    /// each route as a source's index and a topic.
    fn route_bare(&mut self, message: Message<'_>) -> Result<(String, Vec<(usize, String)>)> {
        let plan = self.plans.first().context("the configuration has no [[source]]")?;
        let change = Decoder::new(plan.source.format).decode(message, &mut *self.schemas[0]).ok();
        if change.as_ref().is_some_and(|change| change.op == Op::Boundary) {
            return Ok(("beginnings and ends of transactions".to_owned(), Vec::new()));
        }
        let source = change.as_ref().map(|change| change.source());
        let named = source.as_ref().and_then(|source| source.table());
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

        let server = source.and_then(|source| source.server());
        let of_server = self.plans.iter().find(|plan| Some(&plan.source.topic_prefix) == server.as_ref());
        let plans = of_server.map_or(&self.plans[..], std::slice::from_ref);
        let mut routes = Vec::new();
        for (plan, rule) in plans.iter().flat_map(|plan| plan.rules.iter().map(move |rule| (plan, rule))) {
            // A pattern matches itself, so it serves as the name of its topics.
            let is_covered = |(source, topic): &(usize, String)| {
                *source == plan.index && plan.rules_of(topic).any(|reading| Arc::ptr_eq(reading, rule))
            };
            let is_part = |change| {
                rule.rule.is_rerouted && table.may_be_part_of(&rule.rule.table) && rule.may_stand_for(&table, change)
            };
            if (rule.names(&table) || change.as_ref().is_some_and(is_part)) && !routes.iter().any(is_covered) {
                routes.push((plan.index, rule.rule.topic.clone()));
            }
        }
        Ok((format!("table {table}"), routes))
    }
}
