//! Random schemas. Every table has the same columns, in an order of its own, and names recur in both schemas.

use fenceline_config::Tracked;

use crate::dice::Dice;

pub const COLUMNS: [&str; 6] = ["id", "k", "n", "big", "u", "s"];

#[derive(Default)]
pub struct Design {
    pub ddl: Vec<String>,
    /// As `schema.table`, with partitions and children.
    pub tables: Vec<String>,
    pub tracked: Vec<Tracked>,
}

pub fn design(dice: &mut Dice, has_uuids: bool) -> Design {
    let mut design = Design::default();
    design.ddl.push(
        match dice.is_mysql() {
            true => {
                "set foreign_key_checks = 0; drop database if exists s1; drop database if exists s2; \
                 set foreign_key_checks = 1; create database s1; create database s2"
            }
            false => "drop schema if exists s1, s2 cascade; create schema s1; create schema s2",
        }
        .into(),
    );
    // Those that a foreign key can refer to.
    let mut parents = Vec::new();
    for table in ["s1.t0", "s1.t1", "s1.t2", "s2.t0", "s2.t1", "s2.t2"] {
        design.table(dice, table, &mut parents, has_uuids);
    }
    let (read, written, hooked) = (dice.pick(&design.tables), dice.pick(&parents), dice.pick(&parents));
    let body = format!("(select max(n) from {read} where id = x)");
    let side_effect = format!("update {written} set n = case n when 1 then 2 else 1 end where id = 1");
    for schema in ["s1", "s2"] {
        design.ddl.push(format!("create view {schema}.v as select * from {} where n <> 4", dice.pick(&design.tables)));
        design.ddl.extend(match dice.is_mysql() {
            true => vec![
                format!("create function {schema}.f(x int) returns int reads sql data return {body}"),
                format!("create function {schema}.w() returns int deterministic begin {side_effect}; return 1; end"),
            ],
            false => vec![
                format!("create function {schema}.f(x int) returns int stable language sql as 'select {body}'"),
                format!("create function {schema}.w() returns int language sql as '{side_effect}; select 1'"),
                format!(
                    "create function {schema}.g(anyelement) returns int language sql as 'select max(n) from {read}'"
                ),
                // A better match for an integer than the built-in function, and than the built-in operator.
                format!("create function {schema}.sign(x int) returns int language sql as 'select {body}'"),
                format!("create function {schema}.h(x int, int) returns int language sql as 'select {body}'"),
                format!("create operator {schema}.^ (leftarg = int, rightarg = int, function = {schema}.h)"),
            ],
        });
    }
    if hooked != written {
        design.ddl.push(match dice.is_mysql() {
            true => format!("create trigger {hooked}_hook after update on {hooked} for each row {side_effect}"),
            false => format!(
                "create function s1.hook() returns trigger language plpgsql as 'begin {side_effect}; return null; end';
                 create trigger hook after update on {hooked} for each row execute function s1.hook()"
            ),
        });
    }
    design
}

impl Design {
    fn table(&mut self, dice: &mut Dice, table: &str, parents: &mut Vec<String>, has_uuids: bool) {
        let big = dice.dialect(&["big bigint"], &[], &["big bigint unsigned"]);
        let uuid = if has_uuids { "u uuid" } else { "u char(36)" };
        let mut columns = ["id int primary key", "k int", "n int", big, uuid, "s varchar(9)"];
        dice.random.shuffle(&mut columns);
        let create = format!("create table {table} ({})", columns.join(", "));
        let mut family = vec![table.to_owned()];
        match dice.below(7) {
            0 if dice.is_mysql() => self.ddl.push(format!("{create} partition by key (id) partitions 2")),
            0 => {
                self.ddl.push(format!(
                    "{create} partition by list (id); create table {table}_a partition of {table} for values in (1, 2);
                     create table {table}_b partition of {table} default"
                ));
                family.extend([format!("{table}_a"), format!("{table}_b")]);
            }
            1 if !dice.is_mysql() => {
                self.ddl.push(format!("{create}; create table {table}_a (primary key (id)) inherits ({table})"));
                family.push(format!("{table}_a"));
            }
            kind => {
                self.ddl.push(create);
                if kind == 2 && !parents.is_empty() {
                    let (parent, action) = (dice.pick(parents), dice.pick(&["cascade", "set null"]));
                    self.ddl.push(format!(
                        "alter table {table} add foreign key (k) references {parent} (id) on delete {action} on update cascade"
                    ));
                }
                parents.push(table.into());
            }
        }
        if dice.percent(40) {
            let index = if dice.is_mysql() { "by_value" } else { "" };
            self.ddl.push(format!("create index {index} on {table} ({})", dice.pick(&["n", "big", "u"])));
        }
        for table in family {
            if !dice.is_mysql() && dice.percent(92) {
                self.ddl.push(format!("alter table {table} replica identity full"));
            }
            let chances = [("id", 95), ("k", 90), ("n", 25), ("big", 90), ("u", 90)];
            let columns = chances.iter().filter(|(_, chance)| dice.percent(*chance)).map(|(name, _)| name.to_string());
            let tracked = Tracked { table: table.clone(), columns: columns.collect() };
            self.tracked.extend(dice.percent(96).then_some(tracked));
            self.tables.push(table);
        }
    }
}
