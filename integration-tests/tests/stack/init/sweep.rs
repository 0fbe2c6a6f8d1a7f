//! Random schemas, each created in two databases. `init` runs on one, and any statement that works on the other must
//! still work there.

use fastrand::Rng;
use fenceline_integration_tests::{Postgres, run};

use super::*;

const SETTINGS: [&str; 2] = ["wal_level=logical", "max_slot_wal_keep_size=1GB"];
const OWNER: &str = "create role keeper login replication";
const WRITES: [&str; 3] =
    ["insert into t (id, part, sku) values (9, 1, 'z')", "update t set price = 1", "delete from t"];
/// DDL that runs after `init`. A statement that does not fit the schema or the server's version fails in both
/// databases.
const LATER: [&str; 6] = [
    "create table t_2 partition of t for values in (2); insert into t (id, part, sku) values (2, 2, 'b')",
    "create table heir_2 () inherits (t); insert into heir_2 (id, part, sku) values (2, 2, 'b')",
    "alter table t add plain int default 1",
    "alter table t add later int generated always as (price + 1) stored",
    "alter table t add later int generated always as (price + 1) virtual",
    "alter table t alter price type bigint",
];
/// DDL that removes a table's replica identity. Only the guard, an event trigger, can keep writes working after it.
const DESTRUCTIVE: [&str; 4] = [
    "alter table t drop constraint t_pkey",
    "alter table t replica identity nothing",
    "drop index by_sku",
    "create table t_3 (like t including generated); alter table t_3 replica identity nothing;
     alter table t attach partition t_3 for values in (3); insert into t (id, part, sku) values (3, 3, 'c')",
];

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

/// The statements of a random schema. Some may fail.
fn schema(random: &mut Rng) -> Vec<String> {
    let shape = pick(random, &["", "", "partition by list (part)", "inherited"]);
    let generated =
        pick(random, &["", "", "generated always as (id * 2) stored", "generated always as (id * 2) virtual"]);
    let key = pick(random, &["(id, part)", "(id, part)", "(id, part) deferrable", "(twice, part)", "none"]);
    let mut statements = vec![
        "create table anchor (id int primary key)".to_owned(),
        format!(
            "create table t (id int not null, part int not null, sku text not null, price int) {}",
            shape.replace("inherited", "")
        ),
        format!("alter table t add twice int {}", if generated.is_empty() { "default 0" } else { generated }),
        format!("alter table t add primary key {key}"),
        "create unique index by_sku on t (sku, part); create table t_1 partition of t for values in (1)".to_owned(),
        "create unique index by_sku on t (sku, part)".to_owned(),
        "insert into t (id, part, sku) values (1, 1, 'a')".to_owned(),
    ];
    statements
        .extend((shape == "inherited").then(|| {
            "create table t_1 () inherits (t); insert into t_1 (id, part, sku) values (5, 1, 'e')".to_owned()
        }));
    for table in ["t", "t_1"] {
        let identity = pick(random, &["default", "default", "full", "nothing", "using index by_sku"]);
        statements.push(format!("alter table {table} replica identity {identity}"));
    }
    statements.extend((random.u8(..5) == 0).then(|| "create publication theirs for table t".to_owned()));
    statements
}

/// The database without `init` and the one with it, and a log of the statements so far.
struct Pair([postgres::Client; 2], String);

impl Pair {
    #[track_caller]
    fn run(&mut self, sql: &str) {
        let [plain, cached] = self
            .0
            .each_mut()
            .map(|client| client.batch_execute(sql).inspect_err(|_| _ = client.batch_execute("rollback")));
        self.1 += &format!("{sql};\n");
        assert!(plain.is_err() || cached.is_ok(), "{}{cached:?}", self.1);
    }

    #[track_caller]
    fn write(&mut self) {
        WRITES.iter().for_each(|write| self.run(&format!("begin; {write}; rollback")));
    }
}

fn copy(from: &Postgres, to: &Postgres, name: &str) -> postgres::Client {
    let (client, bin) = (to.create_empty_database(name), to.bin.display());
    run(&format!("{bin}/pg_dump --no-acl {} | {bin}/psql -q -v ON_ERROR_STOP=1 {}", from.url(name), to.url(name)), "");
    client
}

#[test]
fn no_statement_fails_that_worked_before_even_after_later_ddl_or_an_upgrade() {
    let (stack, mut random) = (Stack::shared(), seeded());
    let (old, new) = (stack.add_debians_postgres(&SETTINGS), stack.add_postgres(&SETTINGS));
    [&old, &new].iter().for_each(|server| server.connect("postgres").batch_execute(OWNER).unwrap());
    let (count, mut refused) = (if is_long() { 400 } else { 30 }, 0);
    for number in 0..count {
        let (is_upgraded, is_superuser) = (number % 3 == 0, random.bool());
        let (server, names) =
            (if is_upgraded { &old } else { &new }, ["plain", "cached"].map(|kind| format!("{kind}_{number}")));
        let mut pair = Pair(
            names.each_ref().map(|name| server.create_empty_database(name)),
            format!("-- superuser: {is_superuser}\n"),
        );
        for (client, name) in pair.0.iter_mut().zip(&names) {
            client.batch_execute(&format!("alter database {name} owner to keeper; set role keeper")).unwrap();
        }
        schema(&mut random).iter().for_each(|sql| pair.run(sql));
        pair.write();

        let url = server.url(&names[1]).replace("postgres@", if is_superuser { "postgres@" } else { "keeper@" });
        let key = pick(&mut random, &["t:{id}", "t:{sku}"]);
        let init = Init::new(&stack, &stack.connect, url).with_rules("anchor", &[("public.t", key)]);
        let (before, (code, printed)) =
            (catalog_state(&mut pair.0[1]), init.run(&["--table", "anchor", "--strimzi", "any", "--apply"]));
        pair.1 += &format!("-- {key}\n{printed}");
        if code != 0 {
            assert!(printed.contains("cannot be published") && catalog_state(&mut pair.0[1]) == before, "{}", pair.1);
            refused += 1;
        }
        pair.write();
        if is_upgraded {
            pair.0 = names.each_ref().map(|name| copy(&old, &new, name));
            pair.1 += "-- upgraded\n";
            pair.write();
        }
        // Without the guard, a generated column that is added after an upgrade may make writes fail. The profile warns
        // of that after the upgrade.
        let later = if is_superuser {
            [&LATER[..], &DESTRUCTIVE].concat()
        } else {
            LATER[..if is_upgraded { 3 } else { 6 }].to_vec()
        };
        for _ in 0..4 {
            pair.run(pick(&mut random, &later));
            pair.write();
        }
        if !is_upgraded {
            init.succeeds(&["--undo", "--apply"]);
            pair.write();
        }
    }
    println!(
        "{count} schemas on PostgreSQL {} and {}: {refused} were refused, and no statement failed",
        old.version(),
        new.version()
    );
    assert!(refused < count / 2);
}
