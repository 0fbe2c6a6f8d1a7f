//! Tracked tables on MariaDB or MySQL.

use super::*;

const SCHEMA: &str = "
    create table shop (id bigint unsigned primary key); insert into shop values (1), (2);
    create table product (id bigint unsigned primary key, shop_id bigint unsigned, size tinyint unsigned, is_new boolean, note text,
        about_id int, key (note(9), about_id), key (size), key (is_new), foreign key (shop_id) references shop (id) on delete cascade);
    create table review (id int primary key, product_id bigint unsigned, foreign key (product_id) references product (id) on delete set null);
    create table session (id varchar(40) primary key, data text); create table log (line text);
    create table old (id int primary key) engine = MyISAM;
    create user clerk; grant select on product to clerk; create user guest; grant select on log to guest";

#[test]
fn mysql_gives_exact_tags_and_a_cascade_invalidates_the_tables_that_it_reaches() {
    let stack = Stack::shared();
    let server = stack.add_mariadb();
    let mut database = server.create_empty_database("cascaded");
    database.query_drop(SCHEMA).unwrap();
    if !server.is_mysql {
        database.query_drop("create table host (address inet6); create table page (url text, unique (url))").unwrap();
    }
    let init = Init::new(&stack, &stack.connect, server.url("cascaded"));
    let printed = init.succeeds(&["--queries", "--exclude", "shop", "--apply"]);
    assert!(printed.contains("left   cascaded.old is not tracked"), "{printed}");
    let grants = |database: &mut mysql::Conn| database.query::<String, _>("show grants for clerk").unwrap().concat();
    assert!(["heartbeat`", "heartbeat_id`"].iter().all(|table| grants(&mut database).contains(table)));
    let mut bus = Watched::start(&init, "cascaded");
    assert_eq!(["product", "shop"].map(|name| bus.tracking(name)), ["id shop_id size about_id", "Untracked"]);

    let mut expect = |tags: &str, sql: &str| bus.expect(tags, || database.query_drop(sql).unwrap());
    let (id, product) = (u64::MAX, format!("product:* product:id={} product:shop_id=1 product:size=255", u64::MAX));
    expect(
        &format!("{product} review:* review:id=-1 review:product_id={id}"),
        &format!(
            "insert into product values ({id}, 1, 255, 2, 'secret', null); insert into review values (-1, {id}); insert into shop values (3)"
        ),
    );
    expect(&format!("{product} product:size=0"), "update product set size = 0");
    let cascaded = match server.logs_cascades() {
        true => format!("{} review:* review:id=-1 review:product_id={id}", product.replace("=255", "=0")),
        false => "product:... review:...".to_owned(),
    };
    expect(&cascaded, "delete from shop where id = 1");
    expect("session:* log:*", "insert into session values ('secret', 'secret'); insert into log values ('secret')");
    expect("session:* log:*", "update session set id = 'secret too'; delete from log");
    expect("", "create temporary table scratch (id int); drop table scratch; create table later (id int primary key)");
    if !server.is_mysql {
        expect("", "insert into host values ('::1'); insert into page values ('a')");
    }
    expect("log:... product:... review:... session:...", "revoke select on log from guest");
    let sent = everything_in(&stack, "fenceline_cascaded.changes");
    assert!(sent.contains("shop_id") && !sent.contains("secret") && !sent.contains("is_new"));

    // The connector does not capture the new parent, so nothing would show its cascades.
    database
        .query_drop(
            "alter table log add later_id int, add foreign key (later_id) references later (id) on delete cascade",
        )
        .unwrap();
    bus.settle();
    assert_eq!(bus.tracking("log"), if server.logs_cascades() { "" } else { "Unverified" });
    drop(bus);
    init.succeeds(&["--undo", "--apply"]);
    assert!(!grants(&mut database).contains("heartbeat"));
    assert_eq!(database.query::<String, _>("show tables like 'fenceline%'").unwrap(), [""; 0]);
}
