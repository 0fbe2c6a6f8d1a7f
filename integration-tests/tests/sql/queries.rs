//! Random queries. Each gives the integer columns `id`, `k` and `n`, so that any can stand for a table.
//!
//! Names are drawn from few, so that they hide each other. The database rejects some statements, which are dropped.

use fenceline_sql::Parameter;

use crate::dice::Dice;

/// A name that a condition can use.
#[derive(Clone)]
pub struct Item {
    pub name: String,
    /// It has the other columns too.
    pub is_table: bool,
}

/// The items of one `SELECT`, and those of the queries around it.
#[derive(Clone, Default)]
pub struct Scope {
    pub own: Vec<Item>,
    pub outer: Vec<Item>,
}

pub struct Writer<'a> {
    pub dice: &'a mut Dice,
    tables: &'a [String],
    ctes: Vec<&'static str>,
    /// How many more subqueries the statement may have.
    pub subqueries: usize,
}

/// `tables` are given as `schema.table`.
pub fn statement(dice: &mut Dice, tables: &[String]) -> (String, Vec<Parameter>) {
    let subqueries = dice.pick(&[0, 0, 0, 1, 1, 2, 3]);
    let marked = Writer { dice, tables, ctes: Vec::new(), subqueries }.query(&[]);
    // A parameter is written in the wire's form between two control characters.
    let (mut sql, mut parameters) = (String::new(), Vec::new());
    for (at, part) in marked.split('\u{1}').enumerate() {
        if at % 2 == 0 {
            sql += part;
            continue;
        }
        parameters.push(match part.split_at(1) {
            ("i", integer) => Parameter::Integer(integer.parse().unwrap()),
            ("t", text) => Parameter::Text(text.into()),
            ("n", _) => Parameter::Null,
            _ => Parameter::Other,
        });
        sql += &if dice.is_mysql() { "?".into() } else { format!("${}", parameters.len()) };
    }
    (sql, parameters)
}

impl Writer<'_> {
    pub fn may_nest(&mut self, chance: usize) -> bool {
        let nests = self.subqueries > 0 && self.dice.percent(chance);
        self.subqueries -= usize::from(nests);
        nests
    }

    pub fn query(&mut self, outer: &[Item]) -> String {
        let (known, mut with) = (self.ctes.len(), Vec::new());
        let mut is_recursive = false;
        while self.may_nest(25) {
            let (name, body) = (self.dice.pick(&["t0", "t1", "t2", "c", "T1"]), self.query(&[]));
            is_recursive |= self.dice.percent(25);
            with.push(match is_recursive && self.dice.percent(60) {
                true => {
                    let (first, table) = (self.select(&[]), self.table());
                    format!(
                        "{name} as ({first} union select x.id, x.k, x.n from {table} x join {name} y on x.k = y.id)"
                    )
                }
                false => format!("{name} as ({body})"),
            });
            self.ctes.push(name);
        }
        let mut sql = self.select(outer);
        if self.may_nest(15) {
            sql = format!(
                "{sql} {} {}",
                self.dice.pick(&["union", "union all", "except", "intersect"]),
                self.select(outer)
            );
        }
        if self.dice.percent(8) {
            sql += self.dice.pick(&[" order by 1, 2, 3 limit 1", " order by 3 desc, 2, 1 limit 2 offset 1"]);
        }
        self.ctes.truncate(known);
        let recursive = if is_recursive { "recursive " } else { "" };
        if with.is_empty() { sql } else { format!("with {recursive}{} {sql}", with.join(", ")) }
    }

    fn select(&mut self, outer: &[Item]) -> String {
        let mut scope = Scope { own: Vec::new(), outer: outer.into() };
        let count = self.dice.pick(&[1, 1, 1, 2, 2, 2, 3, 3]);
        let mut from = self.joined(count, &mut scope);
        if count < 3 && self.dice.percent(12) {
            from = format!("{from}, {}", self.joined(1 + usize::from(count == 1), &mut scope));
        }
        let condition =
            if self.dice.percent(88) { format!(" where {}", self.condition(&scope, 2)) } else { String::new() };
        let own = Scope { own: scope.own.clone(), outer: Vec::new() };
        let [id, k] = ["id", "k"].map(|column| format!("{}.{column}", self.dice.pick(&own.own).name));
        let (n, all) = (self.integer(&own), [&scope.own[..], outer].concat());
        // So that a change of any item's row shows.
        let sum = own.own.iter().map(|item| format!("coalesce({}.n, 0)", item.name)).collect::<Vec<_>>().join(" + ");
        let (n, rest) = match self.dice.below(20) {
            0 => (format!("count({n})"), format!(" group by {id}, {k}")),
            1 => (format!("max({n})"), format!(" group by {id}, {k} having {id} = 1 or count(*) > 1")),
            2 => (format!("count(*) over (partition by {n})"), String::new()),
            3..8 if self.may_nest(100) => (format!("(select max(n) from ({}) q)", self.query(&all)), String::new()),
            3..10 => (n, String::new()),
            _ => (sum, String::new()),
        };
        let distinct = if self.dice.percent(8) { "distinct " } else { "" };
        format!("select {distinct}{id} as id, {k} as k, {n} as n from {from}{condition}{rest}")
    }

    /// Adds the items to the scope.
    fn joined(&mut self, count: usize, scope: &mut Scope) -> String {
        if count == 1 {
            return self.item(scope);
        }
        let (first, on_right) = (scope.own.len(), if count > 2 && self.dice.percent(35) { 2 } else { 1 });
        let (left, mut right) = (self.joined(count - on_right, scope), self.joined(on_right, scope));
        if on_right > 1 && self.dice.percent(70) {
            right = format!("({right})");
        }
        let kinds = ["join", "inner join", "left join", "left join", "left outer join", "right join"];
        let kind = self.dice.dialect(&kinds, &["full join"], &["straight_join"]);
        let sides = Scope { own: scope.own[first..].into(), outer: scope.outer.clone() };
        let [a, b] =
            [&sides.own[..count - on_right], &sides.own[count - on_right..]].map(|side| self.dice.pick(side).name);
        let link =
            format!("{a}.{} = {b}.{}", self.dice.pick(&["id", "k", "k", "n"]), self.dice.pick(&["id", "id", "k"]));
        match self.dice.below(20) {
            0 => format!("{left} {} {right}", self.dice.dialect(&["cross join"], &[], &["join"])),
            1 | 2 => format!("{left} {kind} {right} using ({})", self.dice.pick(&["id", "k"])),
            3 if self.dice.percent(40) => format!("{left} natural {kind} {right}"),
            3..7 => format!("{left} {kind} {right} on {}", self.condition(&sides, 1)),
            7..13 => format!("{left} {kind} {right} on {link} and {}", self.condition(&sides, 0)),
            _ => format!("{left} {kind} {right} on {link}"),
        }
    }

    fn item(&mut self, scope: &mut Scope) -> String {
        let is_free = |name: &str| scope.own.iter().all(|item| item.name != name);
        let free: Vec<_> = ["a", "b", "c", "d", "t0", "t1"].into_iter().filter(|name| is_free(name)).collect();
        let mut name = self.dice.pick(&free).to_owned();
        let (sql, is_table) = if self.may_nest(20) {
            let is_lateral = !scope.own.is_empty() && self.dice.percent(30);
            let body = self.query(if is_lateral { &scope.own } else { &[] });
            (format!("{}({body}) {name}", if is_lateral { "lateral " } else { "" }), false)
        } else if !self.ctes.is_empty() && self.dice.percent(50) {
            (format!("{} {name}", self.dice.pick(&self.ctes)), false)
        } else {
            let table = self.table();
            let (is_table, last) = (!self.ctes.contains(&&*table), table.rsplit('.').next().unwrap());
            match self.dice.below(20) {
                0..5 if is_free(last) => {
                    name = last.into();
                    (table, is_table)
                }
                5 if !self.dice.is_mysql() => (format!("only {table} as {name}"), is_table),
                6 if !self.dice.is_mysql() && is_table => {
                    // Its columns are in no fixed order, so this is valid only now and then.
                    (format!("{table} {name} (k, id, n, c4, c5, c6)"), false)
                }
                _ => (format!("{table} {name}"), is_table),
            }
        };
        scope.own.push(Item { name, is_table });
        sql
    }

    pub fn table(&mut self) -> String {
        match self.dice.pick(self.tables) {
            _ if self.dice.percent(2) => "v".into(),
            table if self.dice.percent(70) => table[3..].into(),
            table => table,
        }
    }
}
