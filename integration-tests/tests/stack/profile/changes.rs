//! Changes of schema and of the connector, in a seeded order, under load and with two invalidators.
//!
//! Readers fill from the database as an application would. A hit is judged by the staleness that it claims for itself,
//! which is stricter than `max_lag`: its value must have been current that long ago.

use std::{
    collections::HashMap,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fenceline_integration_tests::Signal;

use super::*;

/// The first `BUSY_ROWS` are written constantly. The rest change only with a step, so no later write hides a missed
/// change.
const ROWS: i32 = 12;
const BUSY_ROWS: i32 = 3;
const SCHEMA: &str = "
    create type mood as enum ('m0'); create sequence n;
    create table t (id numeric(9,0) primary key, login text not null, v int8 default nextval('n'), mood mood default 'm0', body int8 default 0);
    create table p (id int primary key, v int8 default nextval('n')) partition by range (id);
    create table p_low partition of p for values from (1) to (7); create table p_high partition of p for values from (7) to (99);
    alter table t replica identity full; create unique index by_login on t (login);
    insert into t select id, 'user' || id from generate_series(1, 12) id; insert into p select generate_series(1, 12);
    create publication dbz_publication for table heartbeat, t, p";
const RULES: &str = "[[rule]]\ntable = 'public.t'\nkey = 't:{id}'\n[[rule]]\ntable = 'public.t'\nkey = 'login:{login}'\n\
    [[rule]]\ntable = 'public.p_*'\nkey = 'p:{id}'";
const VALUES: &str =
    "select 't:' || id, concat_ws(' ', v, mood, body) from t union all select 'login:' || login, v::text from t
    union all select 'p:' || id, v::text from p";
/// Writes that follow each step, to reveal changes that no longer arrive.
const WRITES: &str = "update t set v = nextval('n') where id = 4; update t set body = nextval('n') where id = 5;
    with gone as (delete from t where id = 6 returning id) insert into t select 6, 'user6' where not exists (select from gone);
    update t set login = case login when 'user7' then 'renamed' else 'user7' end where id = 7; update p set v = nextval('n') where id = 8";

enum Step {
    Sql(&'static str),
    /// A statement, and one that undoes it the next time that the step runs.
    Toggle(&'static str, &'static str),
    /// Connector settings as `(key, value, original)`, which are restored the next time that the step runs.
    Settings(&'static [(&'static str, &'static str, Option<&'static str>)]),
    Restart(Signal),
}

const STEPS: [Step; 18] = [
    Step::Sql("alter table t alter v type int8 using nextval('n')"),
    Step::Sql("do $$ begin execute format('alter type mood rename value %L to %L', enum_first(null::mood), 'm' || nextval('n')); end $$"),
    Step::Sql(
        "create table next (like t including all); insert into next select id, login from t; alter table next replica identity full;
         drop table t; alter table next rename to t; alter index next_login_idx rename to by_login; alter publication dbz_publication add table t",
    ),
    Step::Sql("truncate p_high; insert into p select generate_series(7, 9)"),
    Step::Sql("alter table t drop body; alter table t add body int8 default nextval('n')"),
    Step::Toggle("alter table p detach partition p_low", "update p_low set v = nextval('n'); alter table p attach partition p_low for values from (1) to (7)"),
    Step::Toggle("alter table t replica identity default", "alter table t replica identity full"),
    Step::Toggle("alter table t replica identity using index by_login", "alter table t replica identity full"),
    Step::Toggle("alter publication dbz_publication set table heartbeat, p", "alter publication dbz_publication set table heartbeat, p, t"),
    Step::Toggle("alter publication dbz_publication set (publish = 'insert, update')", "alter publication dbz_publication set (publish = 'insert, update, delete, truncate')"),
    Step::Toggle("alter table t alter id type int8", "alter table t alter id type numeric(9,0)"),
    Step::Settings(&[("table.exclude.list", "public.t", None)]),
    Step::Settings(&[("skipped.operations", "d,t", Some("none"))]),
    Step::Settings(&[("column.mask.with.4.chars", "public.t.login", None)]),
    Step::Settings(&[("decimal.handling.mode", "string", None)]),
    Step::Settings(&[("column.exclude.list", "public.t.body", None), ("skip.messages.without.change", "true", None)]),
    Step::Restart(Signal::TERM),
    Step::Restart(Signal::KILL),
];

/// For each key, each value that it has had, and when it was first seen to have another.
#[derive(Default)]
struct History(HashMap<String, HashMap<String, Option<Instant>>>);

fn keys() -> Vec<String> {
    let keys = (1..=ROWS).flat_map(|id| [format!("t:{id}"), format!("login:user{id}"), format!("p:{id}")]);
    keys.chain(["login:renamed".to_owned()]).collect()
}

/// Every key's current value, or `None` while a step has a table unavailable.
fn values(database: &mut postgres::Client) -> Option<HashMap<String, String>> {
    let rows = database.query_typed(VALUES, &[]).ok()?;
    let absent = keys().into_iter().map(|key| (key, "absent".to_owned()));
    Some(absent.chain(rows.iter().map(|row| (row.get(0), row.get(1)))).collect())
}

impl History {
    fn note(&mut self, values: HashMap<String, String>) {
        for (key, value) in values {
            let past = self.0.entry(key).or_default();
            past.values_mut().for_each(|replaced| *replaced = replaced.or(Some(Instant::now())));
            past.insert(value, None);
        }
    }
}

/// One thread both reads and keeps the history, so that every value which it fills is in there.
fn read_all(
    pod: &mut Pod,
    database: &mut postgres::Client,
    history: &mut History,
    violations: &Mutex<Vec<String>>,
) -> usize {
    let (mut hits, mut leases) = (0, Vec::new());
    for key in keys() {
        let (asked, response) = (Instant::now(), pod.get(&key));
        leases.extend(
            response
                .header("Fenceline-Lease")
                .filter(|_| response.status == 404)
                .map(|lease| (key.clone(), lease.to_owned())),
        );
        if response.status == 200 {
            let claimed = Duration::from_millis(response.header("Fenceline-Staleness-Ms").unwrap().parse().unwrap());
            let age = history.0[&key][&response.text()].map(|replaced| asked.saturating_duration_since(replaced));
            if age > Some(claimed + Duration::from_millis(1)) {
                violations.lock().unwrap().push(format!("{key} was {age:?} stale, and claimed {claimed:?}"));
            }
            hits += 1;
        }
    }
    if let Some(values) = values(database) {
        history.note(values.clone());
        leases.iter().for_each(|(key, lease)| drop(pod.put(key, &values[key], &[("Fenceline-Lease", lease)])));
    }
    hits
}

#[test]
fn no_read_passes_its_bound_through_changes_of_schema_and_connector() {
    let (stack, mut random) = (Stack::shared(), seeded());
    let topics = &["public.t", "public.p_low", "public.p_high"];
    let connector = &[("retriable.restart.connector.wait.ms", "1000"), ("slot.retry.delay.ms", "500")];
    let mut setup = Setup::new(
        &stack,
        BINARY,
        "changing",
        SetupOptions { schema: SCHEMA, config: RULES, topics, connector, ..OPTIONS },
    );
    let (first, [mut pod, mut reader]) = setup.deployment.start_all();
    let mut invalidators = [first, setup.deployment.invalidator()];
    let (is_done, hits, violations) = (AtomicBool::new(false), AtomicUsize::new(0), Mutex::new(Vec::new()));
    let end = Instant::now() + Duration::from_secs(if is_long() { 1500 } else { 400 });
    let goes_on = || {
        std::thread::sleep(Duration::from_millis(20));
        !is_done.load(Relaxed) && Instant::now() < end
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut database, mut history) = (stack.postgres.connect("changing"), History::default());
            while goes_on() {
                hits.fetch_add(read_all(&mut reader, &mut database, &mut history, &violations), Relaxed);
            }
        });
        scope.spawn(|| {
            let mut database = stack.postgres.connect("changing");
            while goes_on() {
                // A step may make the table unavailable for a moment.
                let _ = database.batch_execute(&format!(
                    "update t set v = nextval('n') where id = {}",
                    fastrand::i32(1..=BUSY_ROWS)
                ));
            }
        });
        let (mut is_on, mut order) = ([false; STEPS.len()], Vec::new());
        for _ in 0..if is_long() { 4 } else { 1 } {
            let mut round: Vec<_> = (0..STEPS.len()).collect();
            random.shuffle(&mut round);
            // A step is undone soon, or one blind rule would hide what all the later steps do.
            order.extend(round.into_iter().flat_map(|index| {
                std::iter::repeat_n(
                    index,
                    1 + usize::from(matches!(STEPS[index], Step::Toggle(..) | Step::Settings(_))),
                )
            }));
        }
        order.truncate(if is_long() { usize::MAX } else { 14 });
        order.insert(order.len() / 2, STEPS.len() - 2);
        for &index in &order {
            let (was_on, before) = (is_on[index], hits.load(Relaxed));
            is_on[index] = !was_on;
            match STEPS[index] {
                Step::Sql(sql) => drop(setup.sql(sql)),
                Step::Toggle(on, off) => drop(setup.sql(if was_on { off } else { on })),
                Step::Settings(settings) => {
                    let changes: Vec<_> =
                        settings.iter().map(|&(key, on, off)| (key, if was_on { off } else { Some(on) })).collect();
                    stack.connect.edit("changing", &changes);
                }
                Step::Restart(signal) => {
                    let replica = &mut invalidators[random.usize(..2)];
                    replica.process.stop(signal);
                    setup.sql("alter table t alter v type int8 using nextval('n')");
                    *replica = setup.deployment.invalidator();
                }
            }
            // Write immediately, and again when the step's widening has settled and the keys are cached.
            for pause_ms in [1500, 200] {
                setup.sql(WRITES);
                pod.catch_up();
                std::thread::sleep(Duration::from_millis(pause_ms));
            }
            println!(
                "step {index}: {} hits, {} violations so far",
                hits.load(Relaxed) - before,
                violations.lock().unwrap().len()
            );
        }
        is_done.store(true, Relaxed);
        println!("{} steps, {} hits", order.len(), hits.load(Relaxed));
    });
    let violations = violations.into_inner().unwrap();
    assert!(
        violations.is_empty(),
        "{} violations, such as {:#?}",
        violations.len(),
        &violations[..violations.len().min(10)]
    );
    assert!(hits.into_inner() > 1000 && Instant::now() < end);
}
