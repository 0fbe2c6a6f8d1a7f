//! The tables that a statement can change. `None` means that it could be any.
//!
//! A write names its table right after its verb, so this reads lexemes and needs no syntax tree. That keeps a bulk
//! insert cheap, and a clause that no parser knows harmless.

use fenceline_schemas::{
    TableSet,
    coverage::{Changes, Schema},
    engine::Engine,
};

use crate::{
    builtins::{self, Words},
    scan::{self, Quoting},
    shape::{
        self, Lexeme,
        Lexeme::{Symbol, Word},
        near,
    },
};

/// Each costs a search of the schema.
const MAX_TARGETS: usize = 256;

/// The words before a parenthesis that are no function's name.
static SYNTAX: Words = Words::new(
    "against all and any array as between binary by case cast conflict convert cube distinct div else escape except
     exists extract filter from group having ilike in index insert intersect interval join key lateral like limit match
     materialized not of offset on only or over partition regexp returning rlike rollup select set sets some then
     union update using value values when where xor zone",
);
static TRANSACTION: Words = Words::new(
    "abort and begin chain commit committed consistent deferrable end isolation level no not only read release
     repeatable rollback serializable snapshot start transaction uncommitted with work write",
);

pub fn of(schema: &Schema, sql: &[u8]) -> Option<TableSet> {
    let (engine, mut changed) = (schema.engine, None);
    let is_mysql = engine == Engine::MySql;
    // The session's settings are not known, so every reading counts that they could lead to.
    let both_if = |may_differ: bool, usual: bool| [usual, !usual].into_iter().take(1 + usize::from(may_differ));
    for backslash_escapes in both_if(sql.contains(&b'\\'), is_mysql) {
        for double_quotes_name in both_if(is_mysql && sql.contains(&b'"'), !is_mysql) {
            let scanned = scan::scan(sql, Quoting { engine, backslash_escapes, double_quotes_name }, &[]);
            if scanned.is_unclosed && !sql.contains(&b';') {
                continue;
            }
            if scanned.fault.is_some() {
                return None;
            }
            let mut targets = Targets { schema, tables: changed.unwrap_or(TableSet::NONE), count: 0 };
            let lexemes = shape::lexemes(&scanned.shape);
            lexemes.split(|lexeme| *lexeme == Symbol(";")).try_for_each(|statement| targets.statement(statement))?;
            changed = Some(targets.tables);
        }
    }
    changed
}

struct Targets<'a> {
    schema: &'a Schema,
    tables: TableSet,
    count: usize,
}

impl Targets<'_> {
    fn statement(&mut self, lexemes: &[Lexeme]) -> Option<()> {
        let Some(first) = lexemes.iter().find(|lexeme| **lexeme != Symbol("(")) else { return Some(()) };
        let Word(verb) = first else { return None };
        let second = near(lexemes, 0, 1);
        match verb.to_ascii_lowercase().as_str() {
            "select" | "with" | "values" | "table" | "insert" | "replace" | "update" | "delete" | "merge" | "show" => {}
            // MariaDB's `SET STATEMENT ... FOR` runs any statement.
            "set" if !second.is("statement") => {}
            "savepoint" | "release" | "reset" | "use" | "discard" | "deallocate" | "lock" | "unlock" => return Some(()),
            "rollback" if lexemes.iter().any(|lexeme| lexeme.is("to")) => return Some(()),
            "truncate" if !lexemes.iter().any(|lexeme| lexeme.is("cascade")) => return self.list(&lexemes[1..]),
            _ => {
                let is_control = |lexeme: &Lexeme| matches!(lexeme, Word(word) if TRANSACTION.has(word));
                return lexemes.iter().all(|lexeme| is_control(lexeme) || *lexeme == Symbol(",")).then_some(());
            }
        }
        // The end of the last table's name, which a list of columns may follow.
        let mut target_end = 0;
        for at in 0..lexemes.len() {
            if at < target_end {
                continue;
            }
            if is_verb(lexemes, at) && !first.is("show") {
                target_end = at + 1 + self.write(lexemes[at], &lexemes[at + 1..])?;
            } else if self.may_write(lexemes, at) {
                return None;
            }
        }
        Some(())
    }

    /// Whether the lexeme runs code that is not known, or makes a table.
    fn may_write(&self, lexemes: &[Lexeme], at: usize) -> bool {
        let Schema { engine, user_functions, user_operators, user_casts, .. } = self.schema;
        let (lexeme, before, is_postgres) = (lexemes[at], near(lexemes, at, -1), *engine == Engine::Postgres);
        if (lexeme == Symbol("::") || lexeme.is("cast")) && !user_casts.is_empty() {
            return true;
        }
        let Some(name) = lexeme.name() else {
            return matches!(lexeme, Symbol(symbol) if user_operators.iter().any(|own| own == symbol));
        };
        let (is_call, is_qualified) = (near(lexemes, at, 1) == Symbol("("), before == Symbol("."));
        // PostgreSQL reads `t.f` as `f(t)`.
        if (is_call || (is_qualified && is_postgres)) && user_functions.contains(&name.to_lowercase()) {
            return true;
        }
        if !is_call {
            return is_postgres && lexeme.is("into") && !is_qualified;
        }
        let is_type_or_alias = before == Symbol("::") || before.is_any(&["as", "with", "recursive"]);
        let is_built_in = matches!(lexeme, Word(_))
            && (!is_qualified || (is_postgres && near(lexemes, at, -2).is("pg_catalog")))
            && (SYNTAX.has(name) || lexeme.is("varying") || builtins::function(*engine, name).is_some());
        !is_type_or_alias && !is_built_in
    }

    /// Adds the tables that follow a verb. Gives the number of lexemes that need no further look.
    fn write(&mut self, verb: Lexeme, rest: &[Lexeme]) -> Option<usize> {
        let modifiers: &[&str] = match self.schema.engine {
            Engine::Postgres => &["into", "from", "only"],
            Engine::MySql => &["into", "low_priority", "high_priority", "delayed", "ignore"],
        };
        let start = rest.iter().take_while(|lexeme| lexeme.is_any(modifiers)).count();
        if self.schema.engine == Engine::Postgres || verb.is_any(&["insert", "replace"]) {
            return Some(start + self.target(&rest[start..])?);
        }
        // What stands between DELETE and FROM is named again after it.
        let start = if verb.is("delete") { 1 + rest.iter().position(|lexeme| lexeme.is("from"))? } else { start };
        self.list(&rest[start..]).map(|()| 0)
    }

    /// Adds every table of a list or a join, up to `SET` or `WHERE`.
    fn list(&mut self, lexemes: &[Lexeme]) -> Option<()> {
        let (mut expects_table, mut has_join) = (true, false);
        // The depth within parentheses that hold no table of the join.
        let mut skipped = 0usize;
        for (at, &lexeme) in lexemes.iter().enumerate() {
            match lexeme {
                Symbol("(") if skipped > 0 || !expects_table || near(lexemes, at, 1).is_any(&["select", "with"]) => {
                    (skipped, expects_table) = (skipped + 1, false);
                }
                Symbol(")") => skipped = skipped.saturating_sub(1),
                _ if skipped > 0 || lexeme == Symbol("(") || near(lexemes, at, -1) == Symbol(".") => {}
                _ if lexeme.is("table") || (lexeme.is("only") && self.schema.engine == Engine::Postgres) => {}
                _ if expects_table => expects_table = self.target(&lexemes[at..]).map(|_| false)?,
                _ if near(lexemes, at, 1) == Symbol(".") || near(lexemes, at, -1) == Symbol("@") => {}
                _ if lexeme.is_any(&["set", "where"]) => break,
                _ if lexeme.is_any(&["join", "straight_join"]) => (expects_table, has_join) = (true, true),
                _ => expects_table = lexeme == Symbol(",") || (lexeme.is("using") && !has_join),
            }
        }
        (!expects_table).then_some(())
    }

    /// Adds the table whose name is at the start, and what a write to it reaches. Gives the name's length.
    fn target(&mut self, lexemes: &[Lexeme]) -> Option<usize> {
        let last = (0..).step_by(2).find(|at| near(lexemes, *at, 1) != Symbol("."))?;
        let name = lexemes.get(last)?.name()?;
        self.count += 1;
        if self.count > MAX_TARGETS {
            return None;
        }
        let mut relations = self.schema.relations.iter().filter(|relation| relation.name.eq_ignore_ascii_case(name));
        for relation in [relations.next()?].into_iter().chain(relations) {
            let Changes::Tables(reached) = &relation.changes else { return None };
            self.tables =
                reached.iter().chain([&relation.name]).fold(self.tables, |set, name| set | TableSet::of(name));
        }
        Some(last + 1)
    }
}

/// Whether a write starts here. Not so in `FOR UPDATE`, nor in the clauses of an upsert or a merge.
fn is_verb(lexemes: &[Lexeme], at: usize) -> bool {
    let (lexeme, before, after) = (lexemes[at], near(lexemes, at, -1), near(lexemes, at, 1));
    let is_verb = lexeme.is_any(&["update", "delete"])
        || (lexeme.is("insert") && after != Symbol("("))
        || (lexeme.is("replace") && at == 0)
        || (lexeme.is("merge") && after.is("into"));
    is_verb
        && before != Symbol(".")
        && !before.is_any(&["for", "do", "then", "as"])
        && !(before.is("key") && near(lexemes, at, -2).is_any(&["no", "duplicate"]))
}
