//! A statement's shape: its lexemes without constants and comments, each followed by a NUL.

use std::sync::Arc;

use fenceline_schemas::engine::Engine;
use xxhash_rust::xxh3::xxh3_64;

/// Ends each lexeme.
pub const END: char = '\0';
/// Stands for a constant, a parameter or a list of them.
pub const SLOT: &str = "'";
/// Comes before a quoted name.
pub const QUOTED: char = '"';

const MAX_TEXT_BYTES: usize = 2048;
/// A select list is cut at the first comma past this length.
const SELECT_LIST_BYTES: usize = 120;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lexeme<'a> {
    /// A keyword, or a name without quotes.
    Word(&'a str),
    Quoted(&'a str),
    Symbol(&'a str),
    Slot,
}

impl<'a> Lexeme<'a> {
    pub fn is(self, keyword: &str) -> bool {
        matches!(self, Lexeme::Word(word) if word.eq_ignore_ascii_case(keyword))
    }

    pub fn is_any(self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    pub fn name(self) -> Option<&'a str> {
        match self {
            Lexeme::Word(name) | Lexeme::Quoted(name) => Some(name),
            Lexeme::Symbol(_) | Lexeme::Slot => None,
        }
    }
}

pub fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

pub fn lexemes(shape: &str) -> Vec<Lexeme<'_>> {
    let lexeme = |text| match text {
        SLOT => Lexeme::Slot,
        _ if text.starts_with(QUOTED) => Lexeme::Quoted(&text[1..]),
        _ if text.bytes().next().is_some_and(starts_word) => Lexeme::Word(text),
        _ => Lexeme::Symbol(text),
    };
    shape.split_terminator(END).map(lexeme).collect()
}

/// The lexeme at some distance from another, or an empty symbol past either end.
pub fn near<'a>(lexemes: &[Lexeme<'a>], at: usize, distance: isize) -> Lexeme<'a> {
    at.checked_add_signed(distance).and_then(|at| lexemes.get(at)).copied().unwrap_or(Lexeme::Symbol(""))
}

/// A statement without its constants.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shape {
    /// A hash of the shape that is the same in every process.
    pub id: u64,
    /// For people, and at most 2 KiB. It holds no constant and no comment.
    pub text: Arc<str>,
}

impl Shape {
    pub(crate) fn of(shape: &str, engine: Engine) -> Shape {
        Shape { id: xxh3_64(shape.as_bytes()), text: text(&lexemes(shape), engine).into() }
    }

    /// For a statement that could not be scanned. Its quotes may be amiss, so any word after the first could be data.
    pub(crate) fn of_start(shape: &str, engine: Engine) -> Shape {
        let start = shape.split_terminator(END).take_while(|lexeme| *lexeme != SLOT);
        Shape::of(&start.chain(["…"]).flat_map(|lexeme| [lexeme, "\0"]).collect::<String>(), engine)
    }
}

fn text(lexemes: &[Lexeme], engine: Engine) -> String {
    use Lexeme::{Quoted, Slot, Symbol, Word};
    let (mut text, mut depth) = (String::new(), 0);
    // The depth of the select list that is being written and where it starts, and whether its rest is left out.
    let (mut list, mut is_cut) = (None, false);
    for (at, &lexeme) in lexemes.iter().enumerate() {
        let before = near(lexemes, at, -1);
        depth += i32::from(lexeme == Symbol("(")) - i32::from(lexeme == Symbol(")"));
        match list {
            None if lexeme.is("select") => list = Some((depth, text.len())),
            Some((level, _)) if depth < level || (depth == level && lexeme.is("from")) => {
                (list, is_cut) = (None, false)
            }
            Some((level, start)) if !is_cut && depth == level && lexeme == Symbol(",") => {
                is_cut = text.len() - start > SELECT_LIST_BYTES;
                text += if is_cut { ", …" } else { "" };
            }
            _ => {}
        }
        if is_cut {
            continue;
        }
        let is_call = lexeme == Symbol("(")
            && matches!(before, Word(_))
            && !before.is_any(&["and", "as", "exists", "from", "in", "join", "not", "on", "or", "select", "where"]);
        let is_joined = matches!(before, Symbol("" | "(" | "[" | "." | "::" | "@"))
            || matches!(lexeme, Symbol(")" | "[" | "]" | "." | "," | "::" | ";"));
        text += if is_call || is_joined { "" } else { " " };
        match lexeme {
            Word(word) | Symbol(word) => text += word,
            Quoted(name) => text += &engine.quote(name),
            Slot => text += "?",
        }
        if text.len() > MAX_TEXT_BYTES {
            let end = (0..=MAX_TEXT_BYTES - "…".len()).rfind(|end| text.is_char_boundary(*end));
            text.replace_range(end.unwrap_or(0).., "…");
            break;
        }
    }
    text.replace(char::is_control, " ")
}
