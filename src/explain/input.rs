//! Reads Kafka records from files in the common forms: our JSON Lines, `kcat -J`, a console consumer's keys and values,
//! or bare values, on one line or many.

use std::{
    borrow::Cow,
    io::{BufRead, BufReader, Read},
};

use anyhow::{Context, Result, anyhow, bail};
use base64::{Engine, engine::general_purpose::STANDARD};
use fenceline_invalidator::decode::text_of;
use serde_json::{Value, value::RawValue};

use super::avro_json;

/// A JSON object whose values are left as they were written, so that no digit is lost.
type Object<'a> = std::collections::HashMap<String, &'a RawValue>;

/// One record of the input.
#[derive(Debug, Default)]
pub struct Sample {
    /// The line on which it starts.
    pub line: usize,
    /// `None` for a bare value.
    pub topic: Option<String>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, Vec<u8>)>,
}

/// Calls `visit` as soon as a record is complete, so that the input can be a pipe.
pub fn read(input: impl Read, mut visit: impl FnMut(Sample) -> Result<()>) -> Result<()> {
    // A bare object that is no change is a key if a change or a null follows, and else an unwrapped row.
    let mut undecided: Option<Sample> = None;
    for_each_value(input, |line, text| {
        let text = &*avro_json::plain(text);
        let bare = Sample { line, value: Some(text.into()), ..Sample::default() };
        let Some(object) = serde_json::from_str::<Option<Object<'_>>>(text)
            .map_err(|_| anyhow!("line {line} is not a JSON object; {FORMS}"))?
        else {
            // A console consumer prints a missing key as null too.
            let lone = Sample { key: undecided.take().and_then(|key| key.value), value: None, ..bare };
            return if lone.key.is_some() { visit(lone) } else { Ok(()) };
        };
        if is_change(&object) {
            return visit(Sample { key: undecided.take().and_then(|key| key.value), ..bare });
        }
        undecided.take().map_or(Ok(()), &mut visit)?;
        if object.contains_key("topic")
            && ["value", "value_base64", "payload"].iter().any(|name| object.contains_key(*name))
        {
            return visit(record(line, &object).with_context(|| format!("line {line} is not a Kafka record"))?);
        }
        undecided = Some(bare);
        Ok(())
    })?;
    undecided.map_or(Ok(()), visit)
}

const FORMS: &str = "give records with topic, key and value, the output of `kcat -J`, or Debezium's values";

fn is_change(object: &Object<'_>) -> bool {
    let payload = || serde_json::from_str(object.get("payload").filter(|_| !object.contains_key("topic"))?.get()).ok();
    let has = |name: &str| object.contains_key(name);
    (has("op") && (has("source") || has("after")))
        || has("specversion")
        || has("__op")
        || has("__deleted")
        || has("data_collections")
        || payload().is_some_and(|payload| is_change(&payload))
}

fn record(line: usize, object: &Object<'_>) -> Result<Sample> {
    let get = |name: &str| object.get(name).map(|raw| raw.get()).filter(|&text| text != "null");
    let side = |name: &str, alias: &str| match (get(&format!("{name}_base64")), get(name).or(get(alias))) {
        (Some(base64), _) => {
            Ok(Some(STANDARD.decode(serde_json::from_str::<String>(base64)?).context("its base64 is damaged")?))
        }
        // Text that holds JSON, or the JSON itself.
        (None, text) => {
            anyhow::Ok(text.map(|text| serde_json::from_str(text).unwrap_or_else(|_| text.to_owned()).into_bytes()))
        }
    };
    let bytes = |value: &Value| text_of(value).into_bytes();
    let headers = match get("headers").map_or(Ok(Value::Null), serde_json::from_str)? {
        Value::Object(headers) => headers.iter().map(|(name, value)| (name.clone(), bytes(value))).collect(),
        // kcat lists names and values in turn.
        Value::Array(items) => {
            items.chunks_exact(2).filter_map(|pair| Some((pair[0].as_str()?.to_owned(), bytes(&pair[1])))).collect()
        }
        _ => Vec::new(),
    };
    let topic = get("topic").map(serde_json::from_str).transpose().context("its topic is not text")?;
    Ok(Sample { line, topic, key: side("key", "key")?, value: side("value", "payload")?, headers })
}

/// Visits each JSON value, with the line that it starts on. An array stands for its items, and comments between values
/// are skipped. The input is UTF-8, or what its byte-order mark announces.
fn for_each_value(input: impl Read, mut visit: impl FnMut(usize, &str) -> Result<()>) -> Result<()> {
    let input = encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
    let (mut pending, mut first_line, mut in_comment) = (String::new(), 0, false);
    for (number, line) in (1..).zip(BufReader::new(input).lines()) {
        let line = line.with_context(|| format!("line {number} cannot be read; save the file as UTF-8"))?;
        if pending.is_empty() {
            let start = line.trim_start();
            in_comment |= start.starts_with("/*");
            if in_comment
                || start.starts_with(['#', '%'])
                || start.starts_with("//")
                || start.starts_with("Processed a total of")
            {
                in_comment &= !line.contains("*/");
                continue;
            }
            first_line = number;
        }
        let line = &*if pending.is_empty() { without_separator(&line) } else { line.as_str().into() };
        let continues = !pending.is_empty() && line.starts_with([' ', '\t']);
        pending.push_str(line);
        pending.push('\n');
        // Trying at every indented line of a long value would take quadratic time.
        if !continues {
            drain(&mut pending, &mut first_line, &mut visit)?;
        }
    }
    drain(&mut pending, &mut first_line, &mut visit)?;
    if !pending.is_empty() {
        bail!("the JSON that starts on line {first_line} is cut off; mend or remove it");
    }
    Ok(())
}

/// A console consumer puts its `key.separator`, which may be any text, between a key and a value.
fn without_separator(line: &str) -> Cow<'_, str> {
    let mut values = serde_json::Deserializer::from_str(line).into_iter::<&RawValue>();
    let key_end = if line.starts_with("null") {
        Some(4)
    } else {
        values.next().and_then(Result::ok).map(|_| values.byte_offset())
    };
    let split = key_end.filter(|_| line.starts_with(['{', 'n'])).and_then(|key_end| {
        let (key, rest) = line.split_at(key_end);
        let value =
            rest.find('{').map(|start| &rest[start..]).or(rest.trim_end().ends_with("null").then_some("null"))?;
        Some(format!("{key} {value}"))
    });
    split.map_or(line.into(), Cow::Owned)
}

/// Visits the complete values in `pending`, and leaves only the start of an unfinished one.
fn drain(
    pending: &mut String,
    first_line: &mut usize,
    visit: &mut impl FnMut(usize, &str) -> Result<()>,
) -> Result<()> {
    let mut values = serde_json::Deserializer::from_str(pending).into_iter::<&RawValue>();
    let (mut done, mut line) = (0, *first_line);
    let mut line_at = |offset: usize| {
        line += pending[done..offset].matches('\n').count();
        done = offset;
        line
    };
    for value in values.by_ref() {
        match value {
            Ok(value) => {
                for item in serde_json::from_str::<Vec<&RawValue>>(value.get()).unwrap_or_else(|_| vec![value]) {
                    visit(line_at(item.get().as_ptr().addr() - pending.as_ptr().addr()), item.get())?;
                }
            }
            Err(error) if error.is_eof() => break,
            Err(error) => {
                let text = pending.lines().nth(error.line() - 1).unwrap_or_default();
                bail!("line {} is not JSON{}; {FORMS}", *first_line + error.line() - 1, invisible_character(text))
            }
        }
    }
    let rest = pending.len() - pending[values.byte_offset()..].trim_start().len();
    *first_line = line_at(rest);
    pending.drain(..rest);
    Ok(())
}

/// For an error message: names a character that an editor would not show, such as the byte-order mark of a joined file.
fn invisible_character(line: &str) -> String {
    let found = line.chars().find(|&c| c == '\u{feff}' || (c.is_control() && !c.is_whitespace()));
    found.map(|c| format!(": it holds the invisible character U+{:04X}", u32::from(c))).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_cannot_be_read_is_refused_with_its_cause() {
        let inputs: [(&[u8], &str); 4] = [
            (b"{}\n\xef\xbb\xbf{}\n", "line 2 is not JSON: it holds the invisible character U+FEFF"),
            (b"{}\n\x1a", "line 2 is not JSON: it holds the invisible character U+001A"),
            (b"{\0}\0", "line 1 is not JSON: it holds the invisible character U+0000"),
            (b"{}\n{\"a\": \"\xe9\"}\n", "line 2 cannot be read; save the file as UTF-8"),
        ];
        for (input, expected) in inputs {
            let error = read(input, |_| Ok(())).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
        read(&b"\xef\xbb\xbf{}\r\n"[..], |_| Ok(())).unwrap();
    }
}
