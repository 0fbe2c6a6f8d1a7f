//! Redis's replies, written out again in the protocol in which they came.

use fenceline_tier::{Error, Value};

use super::super::encode::Out;

pub fn failure(error: &Error) -> String {
    match error {
        Error::Unsent(why) => format!("ERR the shared tier cannot be reached, and nothing was done: {why}"),
        Error::Lost(why) => format!("ERR the shared tier did not answer, and may have carried this out: {why}"),
    }
}

impl Out<'_> {
    pub fn forwarded(&mut self, outcome: &Result<Value, Error>) {
        match outcome {
            Ok(reply) => self.reply(reply),
            Err(error) => self.error(&failure(error)),
        }
    }

    /// For the commands whose "nothing" is an array in RESP2, which the parser does not tell apart.
    pub fn forwarded_array(&mut self, outcome: &Result<Value, Error>) {
        match outcome {
            Ok(Value::Nil) if !self.resp3 => self.line(b'*', "-1"),
            other => self.forwarded(other),
        }
    }

    pub fn reply(&mut self, reply: &Value) {
        let all = |out: &mut Self, kind: u8, items: &[Value]| {
            out.length(kind, items.len());
            items.iter().for_each(|item| out.reply(item));
        };
        match reply {
            Value::Nil => self.nil(),
            Value::Okay => self.ok(),
            Value::Int(number) => self.integer(*number),
            Value::BulkString(bytes) => self.bulk(bytes),
            Value::SimpleString(text) => self.simple(text),
            Value::VerbatimString { text, .. } => self.bulk(text),
            Value::Array(items) => all(self, b'*', items),
            Value::Set(items) => all(self, b'~', items),
            Value::Map(pairs) => {
                self.map(pairs.len());
                pairs.iter().flat_map(|(key, value)| [key, value]).for_each(|item| self.reply(item));
            }
            Value::Double(number) => self.line(b',', &number.to_string().to_lowercase()),
            Value::Boolean(flag) => self.line(b'#', if *flag { "t" } else { "f" }),
            Value::BigNumber(digits) => self.line(b'(', &String::from_utf8_lossy(digits)),
            Value::Attribute { data, .. } => self.reply(data),
            Value::ServerError(error) => {
                self.error(format!("{} {}", error.code(), error.details().unwrap_or_default()).trim_end())
            }
            _ => self.error("ERR the shared tier gave a reply of an unknown kind"),
        }
    }
}
