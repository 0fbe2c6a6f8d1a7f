//! Random writes. Most change one row, since a write that invalidates many tags hides a missing one.

use crate::{dice::Dice, schemas::COLUMNS};

pub fn insert(dice: &mut Dice, table: &str) -> String {
    format!("insert into {table} {}", row(dice))
}

fn row(dice: &mut Dice) -> String {
    format!("({}) values ({})", COLUMNS.join(", "), COLUMNS.map(|column| dice.value(column)).join(", "))
}

/// `tables` are given as `schema.table`.
pub fn write(dice: &mut Dice, tables: &[String]) -> String {
    let mut name = || match dice.pick(tables) {
        _ if dice.percent(3) => "v".to_owned(),
        table if dice.percent(50) => table[3..].to_owned(),
        table => table,
    };
    let (table, other) = (name(), name());
    let column = dice.pick(&["id", "k", "k", "n", "n", "n", "big", "u", "s"]);
    let (set, id) = (format!("{column} = {}", dice.value(column)), dice.integer());
    let template = match dice.below(100) {
        0..25 => "insert into TABLE ROW",
        25..60 => "update TABLE set SET where id = ID",
        60..72 => "delete from TABLE where id = ID",
        _ => dice.dialect(
            &[
                "update TABLE set SET where k = ID",
                "update TABLE set n = w() where id = ID",
                "select w()",
                "select * from TABLE where id = ID for update",
                "truncate table TABLE",
                "delete from TABLE where id in (select k from OTHER where id = ID)",
                "insert into TABLE (id, n) select ID, max(n) from OTHER",
                "update TABLE set s = 'a''' where id = 9; delete from OTHER where id = ID",
                "update TABLE set n = 3 where s = '\\'; delete from OTHER where id = ID -- '",
            ],
            &[
                "insert into TABLE as x ROW on conflict (id) do update set SET",
                "with x as (delete from OTHER where id = ID returning k) update TABLE set SET where id in (select k from x)",
                "with x as (update TABLE set SET where id = ID returning id) select * from x",
                "update only TABLE x set SET from OTHER y where y.k = x.id and y.id = ID",
                "delete from TABLE x using OTHER y where y.k = x.id and y.id = ID",
                "merge into TABLE x using (select ID as i) y on x.id = y.i when matched then update set SET \
                 when not matched then insert (id) values (y.i)",
                "do $$ begin delete from TABLE where id = ID; end $$",
            ],
            &[
                "replace into TABLE ROW",
                "insert ignore TABLE ROW on duplicate key update SET",
                "update TABLE x join OTHER y on y.id = x.k set y.SET where x.id = ID",
                "update TABLE x, OTHER y set x.n = 1, y.SET where x.id = ID and y.id = ID",
                "delete y from TABLE x left join OTHER y using (id) where x.id = ID",
                "delete from y using TABLE x join OTHER y on y.id = x.k where x.id = ID",
                "update TABLE x /*! , OTHER y */ set y.SET where y.id = ID",
                "set @a = w()",
            ],
        ),
    };
    let parts = [("TABLE", table), ("OTHER", other), ("ROW", row(dice)), ("SET", set), ("ID", id.to_string())];
    parts.iter().fold(template.into(), |sql, (name, part)| sql.replace(name, part))
}
