//! Ordinary Rails code in two pods, beside a writer in SQL.

use fenceline_integration_tests::{RedisTier, Setup, SetupOptions, eventually, ruby, run};

use super::*;

const SHOP: &str = "integration-tests/tests/frameworks/ruby/shop";
const SCHEMA: &str = "create table item (id bigint primary key, stock bigint not null default 0, \
                      updated_at timestamp not null default now()); insert into item select generate_series(0, 9999)";
/// Half of `max_lag` must exceed the replica's lag. No `settle` hides a fill that should have been refused.
const CONFIG: &str = "[freshness]\nmax_lag = '12s'\n[[namespace]]\nprefix = 'shop:'\nttl = '1h'\nsettle = '0s'\n\
                      verify_one_in = 0\n\
                      [[rule]]\ntable = 'public.item'\nkey = 'shop:item/{id}'\n\
                      [[rule]]\ntable = 'public.item'\nkey = 'shop:probe/{id}'\n";

#[test]
fn rails_application_and_random_programs_stay_within_the_bound_and_read_their_own_writes() {
    let (stack, tier, name) = (Stack::shared(), RedisTier::plain(1), "rails");
    let config = format!("{CONFIG}{}timeout = '5s'\n", tier.config);
    let options = SetupOptions { schema: SCHEMA, config: &config, topics: &["public.item"], ..SetupOptions::default() };
    let mut setup = Setup::new(&stack, BINARY, name, options);
    let replica = stack.postgres.add_standby(&["recovery_min_apply_delay=5s"]);
    let (_invalidator, pods) = setup.deployment.start_all::<2>();
    let sockets = pods.each_ref().map(|pod| pod.resp_socket().display().to_string()).join(" ");
    let world = format!(
        "export SOCKETS='{sockets}' PRIMARY_URL={} REPLICA_URL={};",
        stack.postgres.url(name),
        replica.url(name)
    );
    let is_long = std::env::var_os("FENCELINE_SWEEP").is_some();
    let (seed, programs) = if is_long { (fastrand::u32(..), 600) } else { (1, 40) };

    for (index, rails) in [6, 7].into_iter().enumerate() {
        let (row, posts) = (1 + 3000 * index, if rails > 6 || is_long { 1000 } else { 50 });
        let cases = format!("{world} FIRST_ROW={row} POSTS={posts} RAILS={rails} {} {SHOP}/cases.rb", ruby(rails));
        println!("Rails {rails}: {}", run(&cases, ""));
        let settings = format!("FIRST_ROW={} SEED={seed} PROGRAMS={programs}", row + 500);
        print!("{}", run(&format!("{world} {settings} {} {SHOP}/programs.rb", ruby(rails)), ""));
    }
    drop(replica);
    eventually("the replica's slot is free", || {
        let free = "select pg_drop_replication_slot(slot_name) from pg_replication_slots \
                    where slot_name = 'standby' and not active";
        (setup.sql(free).len() == 1).then_some(()).ok_or("it is in use")
    });
}
