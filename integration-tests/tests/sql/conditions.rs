//! Random conditions. Operators are mostly chained without parentheses, so that the database decides their precedence.

use crate::{
    dice::{BIG, UUIDS},
    queries::{Scope, Writer},
};

impl Writer<'_> {
    pub fn condition(&mut self, scope: &Scope, depth: usize) -> String {
        let mut sql = self.term(scope, depth);
        for _ in 0..self.dice.pick(&[0, 1, 1, 2]).min(depth) {
            let operator = match self.dice.below(20) {
                0..12 => "and",
                12..17 => "or",
                _ => self.dice.dialect(&["AND", "or"], &["and"], &["&&", "||", "||", "xor"]),
            };
            sql = format!("{sql} {operator} {}", self.term(scope, depth));
        }
        sql
    }

    fn term(&mut self, scope: &Scope, depth: usize) -> String {
        if self.may_nest(30) {
            let (query, column) = (self.query(&[&scope.own[..], &scope.outer].concat()), self.integer(scope));
            return match self.dice.below(6) {
                0 | 1 => format!("exists ({query})"),
                2 => format!("not exists ({query})"),
                _ => format!(
                    "{column} {} (select k from ({query}) q)",
                    self.dice.pick(&["in", "not in", "= any", "> all"])
                ),
            };
        }
        let template = match self.dice.below(100) {
            0..10 if depth > 0 => return format!("({})", self.condition(scope, depth - 1)),
            0..68 => "PIN",
            68..76 => "INT = INT",
            _ => self.dice.dialect(
                &[
                    "not PIN",
                    "not (PIN and PIN)",
                    "(PIN) is not true",
                    "PIN is null",
                    "PIN is false",
                    "INT is null",
                    "INT <> NUM",
                    "INT > NUM",
                    "INT not in (NUM, NUM)",
                    "INT in (NUM, INT)",
                    "INT between NUM and NUM",
                    "(INT, INT) in ((1, 1), (2, 3))",
                    "case when PIN then false else true end",
                    "coalesce(PIN, true)",
                    "INT = NUM + 1",
                    "PIN /* or true */",
                    "PIN -- x\n or INT = 2",
                    "INT = 1 --1\n",
                    "'\\' <> '' or PIN -- ' <> ''\n",
                    "TEXT like '1%'",
                ],
                &[
                    "INT = any(array[NUM, NUM])",
                    "INT <> all(array[NUM, NUM])",
                    "INT is not distinct from NUM",
                    "INT is distinct from NUM",
                    "INT = 1 /* /* */ and INT = 2 -- */\n",
                    "$a$ $$ $a$ <> E'\\' and INT = 1 --'\n",
                    "INT = '12'::char(1)::int",
                    "BIG = 9007199254740993::float8",
                ],
                &[
                    "INT <=> NUM",
                    "INT between 0 and INT = 1",
                    "TEXT like binary '1%'",
                    "binary TEXT = '1'",
                    "PIN /*! or INT = 2 */",
                    "PIN /*M! or INT = 2 */",
                    "PIN # x\n or INT = 2",
                    "\"id\" = 0",
                    "\"k\" = 1",
                    "INT = TEXT and TEXT = '1x'",
                    "BIG = TEXT",
                    "! INT = 0",
                ],
            ),
        };
        self.fill(template, scope)
    }

    /// Replaces each word in capitals with something of its own.
    fn fill(&mut self, template: &str, scope: &Scope) -> String {
        let next =
            ["PIN", "INT", "NUM", "TEXT", "BIG"].iter().filter_map(|word| Some((template.find(word)?, *word))).min();
        let Some((at, word)) = next else { return template.into() };
        let part = match word {
            "PIN" => self.pin(scope),
            "INT" => self.integer(scope),
            "NUM" => self.constant("id"),
            "TEXT" => self.column(scope, &["s"]).0,
            _ => self.column(scope, &["big"]).0,
        };
        format!("{}{part}{}", &template[..at], self.fill(&template[at + word.len()..], scope))
    }

    /// A condition that may pin.
    fn pin(&mut self, scope: &Scope) -> String {
        let (sql, column) = self.column(scope, &["id", "id", "id", "k", "k", "k", "n", "big", "big", "u"]);
        match self.dice.below(10) {
            0 => format!("{} = {sql}", self.constant(column)),
            1..4 => {
                let list: Vec<_> = (0..=self.dice.below(3)).map(|_| self.constant(column)).collect();
                format!("{sql} in ({})", list.join(", "))
            }
            _ => format!("{sql} = {}", self.constant(column)),
        }
    }

    /// Its spelling, and its name.
    fn column(&mut self, scope: &Scope, names: &[&'static str]) -> (String, &'static str) {
        let is_outer = !scope.outer.is_empty() && self.dice.percent(25);
        let item = self.dice.pick(if is_outer { &scope.outer } else { &scope.own });
        let name = if item.is_table { self.dice.pick(names) } else { self.dice.pick(&["id", "k", "n"]) };
        let quote = if self.dice.is_mysql() { '`' } else { '"' };
        let sql = match self.dice.below(20) {
            0 => format!("{quote}{}{quote}.{quote}{name}{quote}", item.name),
            1 => format!("({}.{})", item.name, name.to_uppercase()),
            // MariaDB 10.11 crashes on such a name beside a natural join.
            2 if item.name.starts_with('t') && !self.dice.is_mysql() => {
                format!("s{}.{}.{name}", 1 + self.dice.below(2), item.name)
            }
            3 | 4 => name.into(),
            5..12 if scope.own.len() == 1 => name.into(),
            _ => format!("{}.{name}", item.name),
        };
        (sql, name)
    }

    pub fn integer(&mut self, scope: &Scope) -> String {
        let (column, _) = self.column(scope, &["id", "k", "n"]);
        if self.dice.percent(85) {
            return column;
        }
        let template = self.dice.dialect(
            &["abs(X)", "coalesce(X, 1)", "- X", "X % 2", "nullif(X, 2)", "f(X)", "s1.f(X)", "sign(X)", "X ^ 1"],
            &["X::smallint", "cast(X as bigint)", "ITEM.g"],
            &["cast(X as signed)", "X div 2", "if(X, 1, 2)"],
        );
        template.replace('X', &column).replace("ITEM", &self.dice.pick(&scope.own).name)
    }

    fn constant(&mut self, column: &str) -> String {
        let template = match (column, self.dice.below(100)) {
            (_, 0..3) => self.dice.pick(&["null", "\u{1}n\u{1}"]),
            ("u", 0..70) => self.dice.pick(&["'X'", "\u{1}tX\u{1}"]),
            ("u", _) => self.dice.dialect(&["'X'"], &["'X'::uuid", "'{X}'"], &["\"X\""]),
            (_, 0..55) => "X",
            (_, 55..72) => "\u{1}iX\u{1}",
            (_, 72..86) => self.dice.pick(&["'X'", "\u{1}tX\u{1}"]),
            _ => self.dice.dialect(
                &["(X)", "- (X)", "X.0", "Xe0", "' X'", "'0X'", "'+X'", "\u{1}o\u{1}"],
                &["'X'::bigint", "X::int8", "X.6::bigint"],
                &["'Xx'", "'X.0'", "true", "0x02", "'1' '' ", "- 'X'"],
            ),
        };
        let value = match column {
            "u" if self.dice.percent(30) => self.dice.pick(&UUIDS).replace('-', "").to_uppercase(),
            "u" => self.dice.pick(&UUIDS).into(),
            "big" => self.dice.pick(&BIG).into(),
            _ => self.dice.integer().to_string(),
        };
        template.replace('X', &value)
    }
}
