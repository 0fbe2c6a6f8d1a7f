//! The types of settings that hold one value: how each is parsed, and how the JSON Schema describes it.
//!
//! Every value is parsed from text, so the file, an environment variable and the default all take the same path.

use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

use serde_json::{Value as Json, json};
use toml::de::DeValue;

/// The cap keeps a sum of a few durations within 64 bits of nanoseconds.
const MAX_DURATION: Duration = Duration::from_secs(365 * 86_400);

/// Parses a value, or says why it is not valid.
type Parser<T> = Box<dyn Fn(&str) -> Result<T, String>>;

/// The type of a setting.
pub(crate) struct Scalar<T> {
    pub schema: Json,
    /// Completes the cure "write ...".
    pub expected: String,
    pub parse: Parser<T>,
    pub limit: Option<Limit<T>>,
}

/// A condition on a value that parses, with a message of its own.
pub(crate) struct Limit<T> {
    pub allows: fn(&T) -> bool,
    pub problem: &'static str,
    pub cure: &'static str,
}

impl<T> Scalar<T> {
    fn with_schema(self, schema: Json) -> Self {
        Scalar { schema, ..self }
    }

    pub fn limited(self, allows: fn(&T) -> bool, problem: &'static str, cure: &'static str) -> Self {
        Scalar { limit: Some(Limit { allows, problem, cure }), ..self }
    }
}

/// A string with a syntax of its own.
pub(crate) fn string<T>(expected: impl Into<String>, parse: impl Fn(&str) -> Result<T, String> + 'static) -> Scalar<T> {
    Scalar { schema: json!({"type": "string"}), expected: expected.into(), parse: Box::new(parse), limit: None }
}

/// A string that is not empty and has no white space around it.
pub(crate) fn name() -> Scalar<String> {
    trimmed()
}

pub(crate) fn path() -> Scalar<PathBuf> {
    trimmed()
}

fn trimmed<T: From<String>>() -> Scalar<T> {
    string("a name in quotes, with no space around it", |text| match text {
        "" => Err("it is empty".to_owned()),
        _ if text.trim() != text => Err(format!("{text:?} begins or ends with a space")),
        _ => Ok(text.to_owned().into()),
    })
}

pub(crate) fn choice<T: Clone + 'static, const N: usize>(choices: [(&'static str, T); N]) -> Scalar<T> {
    let names = choices.each_ref().map(|(name, _)| *name);
    let parse = move |text: &str| {
        let choice = choices.iter().find(|(name, _)| *name == text);
        choice.map(|(_, value)| value.clone()).ok_or_else(|| format!("{text:?} is not one of its values"))
    };
    string(names.map(|name| format!("{name:?}")).join(" or "), parse).with_schema(json!({"enum": names[..]}))
}

pub(crate) fn flag() -> Scalar<bool> {
    string("true or false", |text| text.parse().map_err(|_| format!("{text:?} is neither")))
        .with_schema(json!({"type": "boolean"}))
}

pub(crate) fn count() -> Scalar<u32> {
    Scalar { expected: "a whole number, such as 1000".to_owned(), ..count_within(0..=u32::MAX) }
}

pub(crate) fn count_within(range: RangeInclusive<u32>) -> Scalar<u32> {
    let (min, max) = (*range.start(), *range.end());
    let parse = move |text: &str| {
        text.parse().ok().filter(|count| range.contains(count)).ok_or_else(|| format!("{text:?} is not one"))
    };
    string(format!("a whole number from {min} to {max}"), parse)
        .with_schema(json!({"type": "integer", "minimum": min, "maximum": max}))
}

/// A number from zero to `max`, which may have a fraction.
pub(crate) fn number_up_to(max: u32, expected: &str) -> Scalar<f64> {
    let parse = move |text: &str| {
        let number = text.parse().ok().filter(|number| (0.0..=f64::from(max)).contains(number));
        number.ok_or_else(|| format!("{text:?} is out of range"))
    };
    string(expected, parse).with_schema(json!({"type": "number", "minimum": 0, "maximum": max}))
}

pub(crate) fn duration() -> Scalar<Duration> {
    let parse = |text: &str| {
        // `humantime` reads `M` as months, where a person means minutes.
        let duration = humantime::parse_duration(text).ok().filter(|_| !text.contains('M'));
        match duration.ok_or_else(|| format!("{text:?} is not a duration"))? {
            duration if duration > MAX_DURATION => Err("it is longer than a year".to_owned()),
            duration => Ok(duration),
        }
    };
    string("a duration with its unit, such as \"30s\" or \"50ms\"", parse)
        .with_schema(json!({"type": "string", "examples": ["30s", "50ms"]}))
}

pub(crate) fn positive_duration() -> Scalar<Duration> {
    duration().limited(
        |duration| !duration.is_zero(),
        "is zero",
        "give a longer time, or remove the key for its default",
    )
}

/// A number of bytes.
pub(crate) fn size() -> Scalar<usize> {
    let parse = |text: &str| {
        let size = text.parse::<bytesize::ByteSize>().ok().and_then(|size| usize::try_from(size.as_u64()).ok());
        size.ok_or_else(|| format!("{text:?} is not a size"))
    };
    string("a size such as \"256MiB\" or \"64KiB\"", parse)
        .with_schema(json!({"type": ["string", "integer"], "examples": ["256MiB"]}))
}

/// The text of a TOML string, number or boolean. `None` for any other value.
pub(crate) fn text_of(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string()),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        _ => None,
    }
}
