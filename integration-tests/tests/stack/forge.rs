//! The example service, with several replicas.

use fenceline_integration_tests::{Forge, QueryOptions, QuerySetup, Repository, Signal, eventually};

use super::*;

const FILE: &str = "/repos/1/files/docs/README";

#[test]
fn every_replica_of_the_example_sees_an_update_and_outlives_its_sidecar() {
    let (stack, root) = (Stack::shared(), tempfile::tempdir().unwrap());
    let mut example = example(&stack, "forge", "");
    let repository = Repository::init(&root.path().join("acme/widgets.git"), "--bare");
    let first = repository.commit(&[("docs/README", b"first")]);
    example.sql(&format!("insert into branch (repo_id, name, commit_id) values (1, 'main', '{first}')"));
    let _invalidator = example.deployment.invalidator();
    let mut replicas = [(); 3].map(|()| Forge::start(&example.deployment, &stack.postgres.url("forge"), root.path()));
    let until = |replica: &Forge, path: &str, status: u16, body: &str| {
        eventually(path, || {
            Some(replica.get(path)).filter(|got| got.0 == status && got.1.starts_with(body)).ok_or(body)
        });
    };
    for replica in &mut replicas {
        replica.pod.catch_up();
        // Held for an hour, so that only an invalidation can end them.
        eventually("the branch and its absent twin are cached", || {
            assert_eq!((replica.get(FILE), replica.get("/repos/1/branches/a/b").0), ((200, "first".to_owned()), 404));
            let mut redis = replica.pod.redis();
            let ttls = [MAIN, "ref:1/a/b"].map(|key| redis.call(&["FL.GET", key]).field("ttl_ms").parse().unwrap_or(0));
            ttls.iter().all(|&ms| ms > 1_000_000).then_some(()).ok_or(ttls)
        });
    }

    let second = repository.commit(&[("docs/README", b"second")]);
    example.sql(&format!("update branch set commit_id = '{second}', version = 2"));
    example.sql(&format!("insert into branch (repo_id, name, commit_id) values (1, 'a/b', '{first}')"));
    for replica in &replicas {
        until(replica, "/repos/1/branches/main", 200, &second);
        until(replica, FILE, 200, "second");
        until(replica, &format!("{FILE}?branch=a/b"), 200, "first");
        until(replica, "/repos/1/files/docs", 404, "");
        // No table is set up for the query cache here.
        assert_eq!(replica.get("/repos/1/tags"), (200, String::new()));
        assert_eq!(replica.pod.node.metric("fenceline_sidecar_loads_total", "found"), 8.0);
    }

    replicas[0].pod.node.process.stop(Signal::KILL);
    let third = repository.commit(&[("docs/README", b"third")]);
    example.sql(&format!("update branch set commit_id = '{third}', version = 3"));
    replicas.iter().for_each(|replica| until(replica, FILE, 200, "third"));
}

#[test]
fn branch_list_and_ahead_count_are_kept_until_a_row_that_they_depend_on_changes() {
    const PATHS: [&str; 3] = ["branches?prefix=fix/", "compare/main...fix/a", "compare/main...fix/b"];
    const KEYS: [&str; 3] = ["names:1/fix/", "ahead:1/main...fix/a", "ahead:1/main...fix/b"];
    let (stack, root) = (Stack::shared(), tempfile::tempdir().unwrap());
    let mut example = example(&stack, "derived", "");
    let repository = Repository::init(&root.path().join("acme/widgets.git"), "--bare");
    let [first, second, third] = [b"1", b"2", b"3"].map(|content| repository.commit(&[("file", content)]));
    let insert = |name, id| format!("insert into branch (repo_id, name, commit_id) values (1, '{name}', '{id}');");
    let update = |name, id| format!("update branch set commit_id = '{id}', version = 2 where name = '{name}'");
    example.sql(&(insert("main", &first) + &insert("fix/a", &second)));
    let _invalidator = example.deployment.invalidator();
    let mut forge = Forge::start(&example.deployment, &stack.postgres.url("derived"), root.path());
    // Held for an hour, so that only an invalidation can end them.
    let are_held = |forge: &Forge| {
        let mut redis = forge.pod.redis();
        KEYS.map(|key| redis.call(&["FL.GET", key]).field("ttl_ms").parse().unwrap_or(0) > 1_000_000)
    };
    let assert_shows = |forge: &Forge, bodies: [&str; 3]| {
        eventually("all are cached", || {
            let found = PATHS.map(|path| forge.get(&format!("/repos/1/{path}")).1);
            assert_eq!(found.each_ref().map(|body| body.trim_end()), bodies);
            Some(are_held(forge)).filter(|&held| held == [true; 3]).ok_or("some are not")
        });
    };
    let missing = "404 page not found";
    forge.pod.catch_up();
    assert_shows(&forge, ["fix/a", "1 ahead, 0 behind", missing]);

    let changes = [
        (insert("fix/b", &third), [false, true, false], ["fix/a\nfix/b", "1 ahead, 0 behind", "2 ahead, 0 behind"]),
        (update("main", &third), [false; 3], ["fix/a\nfix/b", "0 ahead, 1 behind", "0 ahead, 0 behind"]),
        (
            "delete from branch where name = 'fix/a'".to_owned(),
            [false, false, true],
            ["fix/b", missing, "0 ahead, 0 behind"],
        ),
    ];
    for (statement, kept, bodies) in changes {
        example.sql(&statement);
        forge.pod.catch_up();
        assert_eq!(are_held(&forge), kept, "{statement}");
        assert_shows(&forge, bodies);
    }
}

#[test]
fn removing_a_rule_makes_the_detector_fire_and_with_all_rules_it_stays_at_zero() {
    let (stack, root) = (Stack::shared(), tempfile::tempdir().unwrap());
    let mut example = example(&stack, "detector", "");
    let whole = std::fs::read_to_string(&example.deployment.config)
        .unwrap()
        .replace("ttl = \"1h\"", "ttl = '1h'\nverify_one_in = 5");
    let sections = whole.split("[[rule]]").filter(|section| !section.contains("public.branch"));
    let lacking = sections.collect::<Vec<_>>().join("[[rule]]").replace("detector.bus", "lacking.bus");
    let cells = [("whole", whole.clone()), ("lacking", lacking)].map(|(name, config)| {
        let deployment = Deployment::new(BINARY, &config, Some(stack.logs.join(name)));
        (deployment.invalidator(), Forge::start(&deployment, &stack.postgres.url("detector"), root.path()), deployment)
    });
    let [(_a, mut whole, _b), (_c, mut lacking, _d)] = cells;
    example.sql("insert into branch (repo_id, name, commit_id) select 1, n, 'old' from generate_series(0, 9) n");
    [&mut whole, &mut lacking].into_iter().for_each(|forge| forge.pod.catch_up());
    let count = |forge: &Forge, name: &str| forge.pod.node.metric(&format!("fenceline_sidecar_{name}_total"), "");
    eventually("both have sampled, and one has found changes", || {
        (0..10).for_each(|n| {
            [&whole, &lacking].iter().for_each(|forge| drop(forge.get(&format!("/repos/1/branches/{n}"))))
        });
        example.sql("update branch set commit_id = random(), version = version + 1 where random() < 0.004");
        let counts = (count(&lacking, "unannounced_changes"), count(&whole, "refreshes"));
        if counts.0 >= 5.0 && counts.1 >= 30.0 { Ok(()) } else { Err(counts) }
    });
    assert_eq!(count(&whole, "unannounced_changes"), 0.0);
    let status =
        fenceline_integration_tests::run(&format!("{BINARY} status --socket {}", lacking.pod.socket.display()), "");
    assert!(status.contains("no rule?  ref:1/"), "{status}");
}

#[test]
fn tags_are_cached_with_no_rule_and_their_author_sees_them_in_every_replica() {
    const TAGS: &str = "/repos/1/tags";
    let (stack, root) = (Stack::shared(), tempfile::tempdir().unwrap());
    let (mut database, url) = (stack.postgres.create_database("forge_tags"), stack.postgres.url("forge_tags"));
    database.batch_execute(INSERT_MAIN).unwrap();
    let setup = QuerySetup::new(&stack, BINARY, &url, QueryOptions::default());
    let impatient = format!("{url}?lock_timeout=100");
    let mut replicas = [(); 2].map(|()| Forge::start(&setup.deployment, &impatient, root.path()));
    replicas.iter_mut().for_each(|replica| replica.pod.catch_up());
    let [writer, reader] = &replicas;

    // While the table is locked, only the cache can answer.
    let mut assert_cached = |body: &str| {
        eventually("the list is cached", || {
            let listed = reader.get(TAGS).1;
            let mut lock = database.transaction().unwrap();
            lock.batch_execute("lock table tag").unwrap();
            Some(reader.get(TAGS)).filter(|got| *got == (200, body.to_owned())).ok_or(listed)
        })
    };
    assert_cached("");
    let token = writer.put(&format!("{TAGS}/v1"));
    assert_eq!(reader.get_after(TAGS, &token), (200, "v1 old\n".to_owned()));
    assert_cached("v1 old\n");
}
