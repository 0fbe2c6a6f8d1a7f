//! `fenceline explain`: the invalidator's core, run on a file of records.

use std::{
    collections::{BTreeMap, HashMap},
    io::{BufRead, BufReader, Read, Write},
};

use anyhow::{Context, Result, anyhow};
use base64::{Engine, engine::general_purpose::STANDARD};
use fenceline_schemas::{Invalidation, config::Config};
use serde::{Deserialize, Serialize};

use crate::{decode::Message, plan::SourcePlan, stream::Stream, widening::Outcome};

#[derive(Deserialize)]
struct Record {
    topic: String,
    #[serde(default)]
    headers: BTreeMap<String, Option<String>>,
    key: Option<String>,
    value: Option<String>,
    key_base64: Option<String>,
    value_base64: Option<String>,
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
    line: usize,
}

/// What was left out, for a note beside the results.
#[derive(Debug, Default)]
pub struct Summary {
    pub records: usize,
    /// Topics that no rule reads, with their counts of records.
    pub unread_topics: BTreeMap<String, usize>,
}

/// Writes one JSON line for each invalidation.
pub fn explain(config: &Config, input: impl Read, mut output: impl Write) -> Result<Summary> {
    let plans = SourcePlan::all(config);
    let mut streams: HashMap<String, Stream> = HashMap::new();
    let mut summary = Summary::default();
    let input = encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
    for (number, text) in (1..).zip(BufReader::new(input).lines()) {
        let text = text.with_context(|| format!("line {number} cannot be read; save the file as UTF-8"))?;
        if text.trim().is_empty() {
            continue;
        }
        let record: Record = serde_json::from_str(&text).map_err(|error| {
            anyhow!("line {number} is not a record ({error}); give one JSON object a line, with topic, key and value")
        })?;
        summary.records += 1;
        let Some(plan) = plans.iter().find(|plan| plan.reads(&record.topic)) else {
            *summary.unread_topics.entry(record.topic).or_default() += 1;
            continue;
        };
        let stream = streams
            .entry(record.topic)
            .or_insert_with_key(|topic| Stream::new(plan.clone(), topic, None).without_heartbeats());
        let bytes = |text: Option<String>, base64: Option<String>| {
            let decoded = base64.map(|base64| STANDARD.decode(base64)).transpose();
            decoded
                .map(|decoded| decoded.or(text.map(String::into_bytes)))
                .with_context(|| format!("line {number} has bad base64"))
        };
        let (key, value) = (bytes(record.key, record.key_base64)?, bytes(record.value, record.value_base64)?);
        let headers = |name: &str| record.headers.get(name)?.clone().map(String::into_bytes);
        let mut outcomes = Vec::new();
        stream.take(Message { key: key.as_deref(), value: value.as_deref(), headers: &headers }, &mut outcomes);
        for outcome in outcomes {
            writeln!(output, "{}", serde_json::to_string(&line(outcome, number))?)?;
        }
    }
    output.flush()?;
    Ok(summary)
}

fn line(Outcome { invalidation, widened }: Outcome, line: usize) -> Line<'static> {
    let target = Some(String::from_utf8_lossy(invalidation.target()).into_owned());
    match invalidation {
        Invalidation::Changed { version, .. } => {
            Line { key: target, version: version.map(|version| version.0), line, ..Line::default() }
        }
        Invalidation::Deleted { .. } => Line { key: target, deleted: true, line, ..Line::default() },
        Invalidation::Prefix { .. } => {
            let cause = widened.as_ref().map(|(cause, _)| cause.name());
            let reason = widened.map_or_else(|| "the rule names a prefix".to_owned(), |(_, detail)| detail);
            Line { prefix: target, reason: Some(reason), cause, line, ..Line::default() }
        }
    }
}
