//! Splits a statement where the database would, and takes its constants out. It runs for every statement.
//!
//! `sqlparser`'s tokeniser is not used: it knows no `sql_mode`, and it copies every token.

use std::ops::Range;

use fenceline_schemas::engine::Engine;

use crate::{
    input::{Parameter, Session},
    refusal::Refusal,
    shape::{END, QUOTED, SLOT, starts_word},
};

/// A longer statement is refused unread.
pub const MAX_STATEMENT_BYTES: usize = 64 << 10;
/// How much of a longer one is scanned, so that people can tell which it was.
const START_BYTES: usize = 512;

/// The settings that decide where a string ends.
#[derive(Clone, Copy)]
pub struct Quoting {
    pub engine: Engine,
    pub backslash_escapes: bool,
    pub double_quotes_name: bool,
}

impl Quoting {
    pub fn of(engine: Engine, session: &Session) -> Quoting {
        let is_mysql = engine == Engine::MySql;
        Quoting {
            engine,
            backslash_escapes: is_mysql && !session.has_mode("NO_BACKSLASH_ESCAPES"),
            double_quotes_name: !is_mysql || session.has_mode("ANSI_QUOTES") || session.has_mode("ANSI"),
        }
    }
}

/// A literal or a parameter.
#[derive(Clone, Copy)]
pub enum Constant<'a> {
    Null,
    Integer(i128),
    /// As it is written, with its escapes.
    Text(&'a [u8]),
    Other,
}

pub struct Scanned<'a> {
    pub shape: String,
    /// Why the shape cannot be trusted.
    pub fault: Option<Refusal>,
    /// A quote is never closed, so the database would not run the statement.
    pub is_unclosed: bool,
    constants: Vec<Constant<'a>>,
    /// The constants of each of the shape's slots.
    slots: Vec<Range<usize>>,
    has_numeric_escape: bool,
    placeholders: usize,
    parameters: &'a [Parameter],
    quoting: Quoting,
    sql: &'a str,
    at: usize,
}

pub fn scan<'a>(sql: &'a [u8], quoting: Quoting, parameters: &'a [Parameter]) -> Scanned<'a> {
    let (sql, fault) = match sql.len() {
        ..=MAX_STATEMENT_BYTES => (sql, None),
        _ => (&sql[..START_BYTES], Some(Refusal::TooLarge)),
    };
    let (sql, fault) = match str::from_utf8(sql) {
        Ok(sql) => (sql, fault),
        Err(_) => (sql.utf8_chunks().next().map_or("", |chunk| chunk.valid()), fault.or(Some(Refusal::Unparsable))),
    };
    let is_whole = fault.is_none();
    let mut scanned = Scanned {
        shape: String::with_capacity(sql.len() + sql.len() / 2),
        fault,
        is_unclosed: false,
        constants: Vec::new(),
        slots: Vec::new(),
        has_numeric_escape: false,
        placeholders: 0,
        parameters,
        quoting,
        sql,
        at: 0,
    };
    while scanned.at < sql.len() {
        if let Err(refusal) = scanned.lexeme() {
            scanned.fault.get_or_insert(refusal);
            break;
        }
    }
    scanned.is_unclosed &= is_whole;
    scanned
}

impl<'a> Scanned<'a> {
    pub fn slot(&self, slot: usize) -> Option<&[Constant<'a>]> {
        self.constants.get(self.slots.get(slot)?.clone())
    }

    /// The refusals that the shape does not show.
    pub fn check_constants(&self) -> Result<(), Refusal> {
        if self.placeholders != self.parameters.len() {
            return Err(Refusal::Parameters);
        }
        if self.has_numeric_escape {
            return Err(Refusal::Unsupported("a string with a numeric escape"));
        }
        let literals = self.constants.iter().filter_map(|constant| match constant {
            Constant::Text(text) => Some(*text),
            Constant::Null | Constant::Integer(_) | Constant::Other => None,
        });
        // A parameter may be used many times, and is searched once.
        let mut texts: Vec<&[u8]> = literals.filter(|_| !self.is_mysql()).collect();
        texts.sort_unstable_by_key(|text| text.as_ptr());
        texts.dedup_by(|a, b| std::ptr::eq(*a, *b));
        match texts.into_iter().any(names_a_moment) {
            true => Err(Refusal::Clock("a word in a string, which PostgreSQL may read as a date,".into())),
            false => Ok(()),
        }
    }

    fn is_mysql(&self) -> bool {
        self.quoting.engine == Engine::MySql
    }

    fn rest(&self) -> &'a [u8] {
        &self.sql.as_bytes()[self.at..]
    }

    /// `is_part` must say the same of all bytes that are not ASCII.
    fn take_while(&mut self, is_part: impl Fn(u8) -> bool) -> &'a str {
        self.take(self.rest().iter().take_while(|byte| is_part(**byte)).count())
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        self.at += bytes;
        &self.sql[self.at - bytes..self.at]
    }

    fn push(&mut self, lexeme: &str) {
        self.shape.push_str(lexeme);
        self.shape.push(END);
    }

    /// Whether the shape ends with these lexemes, which begin with the end of the one before.
    fn follows(&self, lexemes: &str) -> bool {
        let start = self.shape.len().saturating_sub(lexemes.len());
        self.shape.as_bytes()[start..].eq_ignore_ascii_case(lexemes.as_bytes())
    }

    fn lexeme(&mut self) -> Result<(), Refusal> {
        let is_mysql = self.is_mysql();
        match *self.rest() {
            [b' ' | b'\t'..=b'\r', ..] => self.at += 1,
            [b'"', ..] if self.quoting.double_quotes_name => self.name(b'"')?,
            [b'`', ..] if is_mysql => self.name(b'`')?,
            [quote @ (b'\'' | b'"'), ..] => {
                let text = self.quoted(quote, self.quoting.backslash_escapes)?;
                self.constant(Constant::Text(text.as_bytes()));
            }
            [first, ..] if starts_word(first) => self.word()?,
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => self.number(),
            [b'?', ..] if is_mysql => {
                self.at += 1;
                self.parameter(self.placeholders + 1);
            }
            [b'$', b'0'..=b'9', ..] if !is_mysql => {
                self.at += 1;
                let number = self.take_while(|byte| byte.is_ascii_digit()).parse().ok().filter(|number| *number > 0);
                self.parameter(number.unwrap_or(usize::MAX));
            }
            [b'$', ..] if !is_mysql => self.dollar_quoted()?,
            [b'#', ..] | [b'-', b'-'] | [b'-', b'-', ..=b' ' | 0x7f, ..] if is_mysql => {
                self.take_while(|byte| !matches!(byte, b'\n' | 0));
            }
            [b'-', b'-', ..] if !is_mysql => {
                self.take_while(|byte| !matches!(byte, b'\n' | b'\r' | 0));
            }
            [b'/', b'*', b'!' | b'+', ..] | [b'/', b'*', b'M', b'!', ..] if is_mysql => {
                return Err(Refusal::Unsupported("an executable comment or a hint"));
            }
            [b'/', b'*', ..] => self.comment()?,
            [..b' ' | b'$' | b'\\' | b'{' | b'}' | 0x7f, ..] => return Err(Refusal::Unparsable),
            _ => {
                let symbol = self.take(if is_mysql { mysql_symbol(self.rest()) } else { postgres_symbol(self.rest()) });
                self.push(symbol);
            }
        }
        Ok(())
    }

    fn word(&mut self) -> Result<(), Refusal> {
        let word = self.take_while(continues_word);
        let is_string_prefix = match word {
            "b" | "B" | "x" | "X" | "n" | "N" => true,
            "e" | "E" => !self.is_mysql(),
            "_binary" | "_utf8" | "_utf8mb3" | "_utf8mb4" | "_latin1" | "_ascii" => self.is_mysql(),
            _ => false,
        };
        match self.rest() {
            [b'\'', ..] if is_string_prefix => {
                let is_escaped = word.eq_ignore_ascii_case("e");
                let text = self.quoted(b'\'', is_escaped || self.quoting.backslash_escapes)?.as_bytes();
                self.has_numeric_escape |= is_escaped && has_numeric_escape(text);
                let is_text = !self.is_mysql() && (is_escaped || word.eq_ignore_ascii_case("n"));
                self.constant(if is_text { Constant::Text(text) } else { Constant::Other });
            }
            [b'&', b'\'' | b'"', ..] if !self.is_mysql() && word.eq_ignore_ascii_case("u") => {
                return Err(Refusal::Unsupported("Unicode escapes"));
            }
            _ if (word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false"))
                && !["\0is\0", "\0is\0not\0", "\0.\0", "\0as\0"].iter().any(|before| self.follows(before)) =>
            {
                self.constant(Constant::Other);
            }
            _ => self.push(word),
        }
        Ok(())
    }

    fn name(&mut self, quote: u8) -> Result<(), Refusal> {
        let name = self.quoted(quote, false)?;
        if name.contains(END) {
            return Err(Refusal::Unparsable);
        }
        self.shape.push(QUOTED);
        match quote {
            _ if !name.as_bytes().contains(&quote) => self.push(name),
            b'`' => self.push(&name.replace("``", "`")),
            _ => self.push(&name.replace("\"\"", "\"")),
        }
        Ok(())
    }

    fn quoted(&mut self, quote: u8, has_escapes: bool) -> Result<&'a str, Refusal> {
        let (rest, mut end) = (self.rest(), 1);
        while let Some(&byte) = rest.get(end) {
            if byte == quote && rest.get(end + 1) != Some(&quote) {
                return Ok(&self.take(end + 1)[1..end]);
            }
            end += if byte == quote || (byte == b'\\' && has_escapes) { 2 } else { 1 };
        }
        self.is_unclosed = true;
        Err(Refusal::Unparsable)
    }

    fn dollar_quoted(&mut self) -> Result<(), Refusal> {
        let name = self.rest()[1..].iter().take_while(|byte| continues_word(**byte) && **byte != b'$').count();
        if self.rest().get(name + 1) != Some(&b'$') {
            return Err(Refusal::Unparsable);
        }
        let delimiter = self.take(name + 2);
        let text = self.take(self.sql[self.at..].find(delimiter).ok_or(Refusal::Unparsable)?);
        self.at += delimiter.len();
        self.constant(Constant::Text(text.as_bytes()));
        Ok(())
    }

    /// PostgreSQL's comments nest. MySQL's do in some places and versions.
    fn comment(&mut self) -> Result<(), Refusal> {
        let mut depth = 0;
        loop {
            match self.rest() {
                [b'/', b'*', ..] if depth > 0 && self.is_mysql() => {
                    return Err(Refusal::Unsupported("a nested comment"));
                }
                [b'/', b'*', ..] => (depth, self.at) = (depth + 1, self.at + 2),
                [b'*', b'/', ..] => (depth, self.at) = (depth - 1, self.at + 2),
                [] | [0, ..] => return Err(Refusal::Unparsable),
                _ => self.at += 1,
            }
            if depth == 0 {
                return Ok(());
            }
        }
    }

    fn number(&mut self) {
        let start = self.at;
        if let [b'0', b'x', digit, ..] = self.rest()
            && digit.is_ascii_hexdigit()
        {
            self.at += 2;
            self.take_while(|byte| byte.is_ascii_hexdigit());
            return self.constant(Constant::Other);
        }
        self.take_while(|byte| byte.is_ascii_digit() || byte == b'.');
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] = self.rest() {
            self.at += 2;
            self.take_while(|byte| byte.is_ascii_digit());
        }
        self.constant(self.sql[start..self.at].parse().map_or(Constant::Other, Constant::Integer));
    }

    /// The first is number 1.
    fn parameter(&mut self, number: usize) {
        self.placeholders = self.placeholders.max(number);
        self.constant(match self.parameters.get(number - 1) {
            Some(Parameter::Null) => Constant::Null,
            Some(Parameter::Integer(integer)) => Constant::Integer(*integer),
            Some(Parameter::Text(text)) => Constant::Text(text),
            Some(Parameter::Other) | None => Constant::Other,
        });
    }

    fn constant(&mut self, constant: Constant<'a>) {
        // Strings side by side are one string, `1a` is a name in MySQL, and `'it's` is a quote gone wrong.
        if self.follows("\0'\0") || self.rest().first().is_some_and(|byte| continues_word(*byte)) {
            self.fault.get_or_insert(Refusal::Unparsable);
        }
        self.constants.push(constant);
        // The constants at the start of a list share a slot, so that lists of any length have one shape.
        let is_in_list = self.follows("\0in\0(\0'\0,\0") || self.follows("\0array\0[\0'\0,\0");
        if let Some(slot) = self.slots.last_mut().filter(|_| is_in_list) {
            slot.end += 1;
            self.shape.truncate(self.shape.len() - ",\0".len());
        } else {
            self.slots.push(self.constants.len() - 1..self.constants.len());
            self.push(SLOT);
        }
    }
}

fn continues_word(byte: u8) -> bool {
    starts_word(byte) || byte.is_ascii_digit() || byte == b'$'
}

/// The length of the symbol at the start.
fn mysql_symbol(rest: &[u8]) -> usize {
    const LONG: [&str; 12] = ["<=>", "->>", "->", "<=", ">=", "<>", "!=", "<<", ">>", "&&", "||", ":="];
    LONG.iter().find(|symbol| rest.starts_with(symbol.as_bytes())).map_or(1, |symbol| symbol.len())
}

/// An operator is as long as can be, but it stops at a comment, and only an unusual one can end with a sign.
fn postgres_symbol(rest: &[u8]) -> usize {
    const UNUSUAL: &[u8] = b"~!@#%^&|`?";
    const MAX_OPERATOR_BYTES: usize = 64;
    let is_part = |at: &usize| match rest[*at..] {
        [b'-', b'-', ..] | [b'/', b'*', ..] | [] => false,
        [byte, ..] => b"+-*/<>=".contains(&byte) || UNUSUAL.contains(&byte),
    };
    let operator = &rest[..(0..MAX_OPERATOR_BYTES).take_while(is_part).count()];
    match operator {
        [] if rest.starts_with(b"::") => 2,
        _ if operator.iter().any(|byte| UNUSUAL.contains(byte)) => operator.len(),
        _ => operator.iter().rposition(|byte| !matches!(byte, b'+' | b'-')).map_or(1, |last| last + 1),
    }
}

/// Such an escape could spell any word.
fn has_numeric_escape(text: &[u8]) -> bool {
    let mut bytes = text.iter();
    while bytes.any(|byte| *byte == b'\\') {
        if matches!(bytes.next(), Some(b'0'..=b'9' | b'x' | b'u' | b'U')) {
            return true;
        }
    }
    false
}

/// Whether the text has a word such as `now`. Arrays, ranges and rows may have quotes and backslashes within it.
fn names_a_moment(text: &[u8]) -> bool {
    let is_at = |start: usize, word: &str| {
        let mut letters = text.iter().enumerate().skip(start).filter(|(_, byte)| !matches!(byte, b'"' | b'\\'));
        let mut end = start;
        word.bytes().all(|letter| {
            letters.next().inspect(|(at, _)| end = at + 1).is_some_and(|(_, byte)| byte.to_ascii_lowercase() == letter)
        }) && !text.get(end).is_some_and(u8::is_ascii_alphabetic)
    };
    (0..text.len()).any(|start| {
        // After a backslash, a letter may stand for white space.
        let starts_word =
            matches!(text[..start], [.., b'\\', _]) || !text[..start].last().is_some_and(u8::is_ascii_alphabetic);
        starts_word
            && text[start].is_ascii_alphabetic()
            && ["now", "today", "tomorrow", "yesterday"].iter().any(|word| is_at(start, word))
    })
}
