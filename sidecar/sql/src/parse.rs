//! Turns a shape into a syntax tree, within fixed limits.
//!
//! `sqlparser` reads the SQL of many databases, so it is shown only the keywords that ours have, and takes any other
//! word for a name. Each slot reaches it as a number, which is the slot's index.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fenceline_schemas::{coverage::Schema, engine::Engine};
use sqlparser::{
    ast::{Expr, Query},
    dialect::{Dialect, MySqlDialect, PostgreSqlDialect, Precedence},
    keywords::Keyword,
    parser::{Parser, ParserError},
    tokenizer::{Token, Word},
};

use crate::{
    builtins::{self, Function, Words},
    input::Session,
    refusal::Refusal,
    shape::{self, Lexeme, near},
};

const MAX_LEXEMES: usize = 8192;
/// Expressions, queries and tables within each other.
const MAX_DEPTH: usize = 64;
/// Joins can nest without parentheses, which `sqlparser` does not count as depth.
const MAX_JOINS: usize = 64;
/// PostgreSQL cuts longer names.
const MAX_NAME_BYTES: usize = 63;

static KEYWORDS: Words = Words::new(
    "all and any as asc between both by case cast ceil char character collate cross current date day desc distinct
     double else end escape except exists extract false fetch filter first floor following for from full group groups
     having hour in inner integer intersect interval is join last lateral leading left like limit minute month natural
     next not null nulls offset on or order outer over partition position preceding precision range recursive right row
     rows second select some substr substring then ties time timestamp trailing trim true unbounded union unknown using
     values varying when where window with within year only",
);
static POSTGRES_KEYWORDS: Words =
    Words::new("at cube grouping ilike materialized overlay placing rollup sets similar to without zone");
static MYSQL_KEYWORDS: Words = Words::new(
    "convert force ignore index key microsecond quarter regexp rlike rollup signed straight_join unsigned
     use week",
);

pub fn query(shape: &str, schema: &Schema, session: &Session) -> Result<Box<Query>, Refusal> {
    let lexemes = shape::lexemes(shape);
    let lexemes = lexemes.strip_suffix(&[Lexeme::Symbol(";")]).unwrap_or(&lexemes);
    let first = lexemes.iter().find(|lexeme| **lexeme != Lexeme::Symbol("("));
    if !first.is_some_and(|first| first.is_any(&["select", "with", "values", "table"])) {
        return Err(Refusal::NotARead);
    }
    if lexemes.len() > MAX_LEXEMES || lexemes.iter().filter(|lexeme| lexeme.is("join")).count() > MAX_JOINS {
        return Err(Refusal::TooLarge);
    }
    let mut slots = 0..;
    let tokens = (0..lexemes.len()).map(|at| {
        let (before, after) = (near(lexemes, at, -1), near(lexemes, at, 1));
        // By name, since `sqlparser` has nodes of its own for some calls.
        if let (Some(name), Lexeme::Symbol("(")) = (lexemes[at].name(), after)
            && schema.user_functions.contains(&name.to_lowercase())
        {
            return Err(Refusal::Function(name.into()));
        }
        match lexemes[at] {
            Lexeme::Slot => Ok(Token::Number(slots.next().unwrap_or(usize::MAX).to_string(), false)),
            Lexeme::Symbol(text) => symbol(text, schema.engine, session),
            Lexeme::Quoted(text) => name(text, true, schema.engine),
            Lexeme::Word(text) if before == Lexeme::Symbol(".") => name(text, false, schema.engine),
            Lexeme::Word(text) => word(text, (before, after), schema.engine),
        }
    });
    let tokens = tokens.collect::<Result<_, _>>()?;
    let grammar = Grammar { engine: schema.engine, fuel: AtomicUsize::new(2 * lexemes.len() + 64) };
    let mut parser = Parser::new(&grammar).with_recursion_limit(MAX_DEPTH).with_tokens(tokens);
    match parser.parse_query() {
        Err(ParserError::RecursionLimitExceeded) => Err(Refusal::TooLarge),
        _ if !grammar.spend() => Err(Refusal::TooLarge),
        Ok(query) if parser.peek_token_ref().token == Token::EOF => Ok(query),
        _ => Err(Refusal::Unparsable),
    }
}

/// Refuses words that `sqlparser` could take for a column or an alias, wherever they stand.
fn word(text: &str, (before, after): (Lexeme, Lexeme), engine: Engine) -> Result<Token, Refusal> {
    let (lower, is_mysql) = (text.to_ascii_lowercase(), engine == Engine::MySql);
    let is_call = after == Lexeme::Symbol("(");
    match builtins::bare_function(engine, &lower).filter(|_| !before.is("as")) {
        Some(Function::Clock) => return Err(Refusal::Clock(lower)),
        Some(_) => return Err(Refusal::Volatile(lower)),
        None => {}
    }
    match lower.as_str() {
        "for" if after.is_any(&["update", "share", "no", "key"]) => Err(Refusal::LockingRead),
        "lock" if is_mysql => Err(Refusal::LockingRead),
        "for" if after.is("system_time") => Err(Refusal::Unsupported("a temporal clause")),
        "into" => Err(Refusal::NotARead),
        "update" | "delete" if matches!(before, Lexeme::Symbol("(" | ")")) => Err(Refusal::NotARead),
        "table" => Err(Refusal::Unsupported("TABLE in place of SELECT")),
        "tablesample" if !before.is("as") => Err(Refusal::Volatile(lower)),
        "sql_calc_found_rows" | "sql_no_cache" if is_mysql => Err(Refusal::Volatile(lower)),
        // `sqlparser` binds it tighter than AND.
        "xor" if is_mysql => Err(Refusal::Unsupported("XOR")),
        // `sqlparser` would apply it to all that follows, OR included. Any other prefix does as well here.
        "binary" if is_mysql && !before.is("as") && after != Lexeme::Symbol(")") => Ok(Token::Tilde),
        "separator" if is_mysql => Ok(Token::Comma),
        "div" if is_mysql => Ok(Token::Div),
        "mod" if is_mysql && !is_call => Ok(Token::Mod),
        "array" if !is_mysql && (is_call || after == Lexeme::Symbol("[")) => Ok(Token::make_word(&lower, None)),
        _ if after != Lexeme::Symbol(".")
            && (KEYWORDS.has(text) || if is_mysql { &MYSQL_KEYWORDS } else { &POSTGRES_KEYWORDS }.has(text)) =>
        {
            Ok(Token::make_word(if is_mysql { text } else { &lower }, None))
        }
        _ => name(text, false, engine),
    }
}

/// A name as the database stores it.
fn name(text: &str, is_quoted: bool, engine: Engine) -> Result<Token, Refusal> {
    let mut value = text.to_owned();
    if engine == Engine::Postgres {
        let may_be_folded = |c: char| !is_quoted && !c.is_ascii() && c.is_uppercase();
        if text.contains(may_be_folded) || (text.len() > MAX_NAME_BYTES && !text.is_ascii()) {
            return Err(Refusal::Unsupported("a name whose spelling depends on the server's encoding"));
        }
        value.truncate(MAX_NAME_BYTES);
        if !is_quoted {
            value.make_ascii_lowercase();
        }
    }
    // In some places `sqlparser` takes a name in double quotes for a string.
    Ok(Token::Word(Word { value, quote_style: is_quoted.then_some('`'), keyword: Keyword::NoKeyword }))
}

fn symbol(text: &str, engine: Engine, session: &Session) -> Result<Token, Refusal> {
    let is_mysql = engine == Engine::MySql;
    Ok(match text {
        "(" => Token::LParen,
        ")" => Token::RParen,
        "," => Token::Comma,
        "." => Token::Period,
        "[" if !is_mysql => Token::LBracket,
        "]" if !is_mysql => Token::RBracket,
        ":" if !is_mysql => Token::Colon,
        "::" => Token::DoubleColon,
        ";" => return Err(Refusal::NotARead),
        "@" if is_mysql => return Err(Refusal::Volatile("a variable".into())),
        _ if !builtins::is_operator(engine, text) => return Err(Refusal::Operator(text.into())),
        "&&" if is_mysql => Token::make_keyword("AND"),
        "||" if is_mysql && !session.has_mode("PIPES_AS_CONCAT") => Token::make_keyword("OR"),
        "=" => Token::Eq,
        "<>" | "!=" => Token::Neq,
        "<" => Token::Lt,
        "<=" => Token::LtEq,
        ">" => Token::Gt,
        ">=" => Token::GtEq,
        "+" => Token::Plus,
        "-" => Token::Minus,
        "*" => Token::Mul,
        "~" => Token::Tilde,
        // All that matters of their precedence is that it is above that of AND.
        _ => Token::CustomBinaryOperator(text.into()),
    })
}

/// The parts of a dialect that are needed here, and a limit on the parser's backtracking.
#[derive(Debug)]
struct Grammar {
    engine: Engine,
    /// One is spent on each attempt at an operand or a table.
    fuel: AtomicUsize,
}

impl Grammar {
    fn base(&self) -> &'static dyn Dialect {
        if self.engine == Engine::Postgres { &PostgreSqlDialect {} } else { &MySqlDialect {} }
    }

    fn spend(&self) -> bool {
        self.fuel.fetch_update(Relaxed, Relaxed, |fuel| fuel.checked_sub(1)).is_ok()
    }
}

macro_rules! as_in_base {
    ($($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $method(&self, $($argument: $type),*) -> $result { self.base().$method($($argument),*) })*
    };
}

impl Dialect for Grammar {
    as_in_base! {
        get_next_precedence(parser: &Parser) -> Option<Result<u8, ParserError>>;
        is_identifier_part(character: char) -> bool;
        is_identifier_start(character: char) -> bool;
        is_interval_qualifier(keyword: Keyword) -> bool;
        is_reserved_for_identifier(keyword: Keyword) -> bool;
        is_table_factor_alias(is_explicit: bool, keyword: &Keyword, parser: &mut Parser) -> bool;
        prec_value(precedence: Precedence) -> u8;
        require_interval_qualifier() -> bool;
        supports_array_typedef_with_brackets() -> bool;
        supports_cross_join_constraint() -> bool;
        supports_cte_materialization() -> bool;
        supports_filter_during_aggregation() -> bool;
        supports_group_by_expr() -> bool;
        supports_group_by_with_modifier() -> bool;
        supports_left_associative_joins_without_parens() -> bool;
        supports_limit_comma() -> bool;
        supports_table_hints() -> bool;
        supports_table_inheritance_markers() -> bool;
        supports_table_partitions() -> bool;
    }

    fn allow_extract_custom(&self) -> bool {
        true
    }

    fn parse_prefix(&self, _: &mut Parser) -> Option<Result<Expr, ParserError>> {
        (!self.spend()).then_some(Err(ParserError::RecursionLimitExceeded))
    }

    fn is_table_factor(&self, keyword: &Keyword, parser: &mut Parser) -> bool {
        self.spend() && self.base().is_table_factor(keyword, parser)
    }
}
