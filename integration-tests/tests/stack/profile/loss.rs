//! A profile that cannot be read, or that is out of date.

use fenceline_integration_tests::throughout;

use super::*;

fn cure(pod: &mut Pod, part: &str) -> String {
    eventually(&format!("the sidecar shows a cure with {part}"), || {
        let rules = pod.status()["rules"].take();
        rules[0]["rules"][0]["cure"].as_str().filter(|cure| cure.contains(part)).map(str::to_owned).ok_or(rules.clone())
    })
}

#[test]
fn missing_privilege_locked_catalog_and_rotated_password_each_widen_once_and_name_their_cure() {
    let stack = Stack::shared();
    let secret = tempfile::NamedTempFile::new().unwrap();
    let mount = |password: &str| {
        std::fs::write(&secret, stack.postgres.url("loss").replace("postgres@", &format!("guarded:{password}@")))
            .unwrap()
    };
    mount("first-horse");
    let (source, config) =
        (format!("database_url = {{ file = {:?} }}", secret.path()), format!("{RULE}[freshness]\nmax_lag = '16s'"));
    let schema = format!("{TABLE} create role guarded login password 'first-horse'");
    let mut setup = Setup::new(
        &stack,
        BINARY,
        "loss",
        SetupOptions { schema: &schema, source: &source, config: &config, ..OPTIONS },
    );
    let mut command = setup.deployment.command("invalidator");
    command.env("FENCELINE_LOG", "trace");
    let (invalidator, mut pod) = (setup.deployment.start("invalidator", command), setup.deployment.pod());
    setup.sql(&cure(&mut pod, "GRANT SELECT ON public.heartbeat TO guarded;"));
    invalidator.until_rule_is("k:{id}", "verified");
    pod.catch_up();

    let mut locker = stack.postgres.connect("loss");
    let rotate = "alter role guarded password 'second-horse'; select pg_terminate_backend(pid) from pg_stat_activity where usename = 'guarded'";
    for (fault, part) in [
        ("begin; lock table pg_enum", "end the transaction that holds the lock"),
        (rotate, "mend the user and the password"),
    ] {
        pod.write_local("k:8", "old");
        let widenings = invalidator.widenings("");
        locker.batch_execute(fault).unwrap();
        cure(&mut pod, part);
        pod.catch_up();
        pod.assert_miss("k:8");
        assert_exact_in(&mut setup, &mut pod, "k:7", "update t set v = v + 1 where id = 7");
        assert_eq!(invalidator.widenings("") - widenings, 1.0, "{fault}");
        assert_eq!(invalidator.metric("fenceline_invalidator_profile_lost", "database"), 1.0);

        // A change made while the catalog is unreadable widens once it is readable again.
        setup.sql("alter table t rename column v to w; alter table t rename column w to v");
        if fault == rotate {
            mount("second-horse")
        } else {
            locker.batch_execute("commit").unwrap()
        }
        invalidator.until_rule_is("k:{id}", "verified");
        pod.catch_up();
        pod.assert_miss("k:8");
    }
    assert_eq!(pod.node.metric("fenceline_sidecar_reads_total", "stale"), 0.0);
    assert!(!invalidator.process.log().contains("-horse"));
}

/// As a replica does, the second database learns of the heartbeat and of a change of schema only later.
#[test]
fn watermark_is_no_newer_than_the_heartbeat_row_beside_the_catalog() {
    let stack = Stack::shared();
    let mut replica = stack.postgres.create_empty_database("lagging_copy");
    replica.batch_execute(&format!("{TABLE} create table heartbeat (id int primary key, at timestamptz); insert into heartbeat values (1, now())")).unwrap();
    let source = format!(
        "database_url = '{}'\noffsets_topic = 'connect-offsets'\n# no connect_url",
        stack.postgres.url("lagging_copy")
    );
    let setup = Setup::new(
        &stack,
        BINARY,
        "lagging",
        SetupOptions { source: &source, config: &format!("{RULE}[freshness]\nmax_lag = '10m'"), ..OPTIONS },
    );
    let (invalidator, mut pod) = (setup.deployment.invalidator(), setup.deployment.pod());
    pod.write_local("k:7", "old");
    let stuck_ms: i64 =
        replica.query_one("select floor(extract(epoch from at) * 1000)::int8 from heartbeat", &[]).unwrap().get(0);
    eventually("the cause is named", || {
        Some(pod.status()).filter(|status| status["sources"][0]["cause"] == "profile_unreadable").ok_or(())
    });
    throughout(std::time::Duration::from_secs(2), || {
        assert_eq!(
            (invalidator.metric("fenceline_invalidator_watermark_timestamp_seconds", "") * 1000.0).round() as i64,
            stuck_ms
        );
    });
    let replayed = std::time::Instant::now();
    replica.batch_execute("truncate t; update heartbeat set at = now()").unwrap();
    eventually("the watermark follows", || {
        let lag_ms = pod.status()["sources"][0]["lag_ms"].as_u64().unwrap();
        if u128::from(lag_ms) < replayed.elapsed().as_millis() + 500 { Ok(()) } else { Err(lag_ms) }
    });
    pod.assert_miss("k:7");
}

#[test]
fn unknown_transform_leaves_a_rule_unverified_and_working_and_explain_decodes_by_the_saved_profile() {
    let stack = Stack::shared();
    let connector = &[
        ("transforms", "stamp"),
        ("transforms.stamp.type", "org.apache.kafka.connect.transforms.InsertField$Value"),
        ("transforms.stamp.topic.field", "from"),
    ];
    let schema = "create table t (id numeric(12,2) primary key, v int); insert into t values (12.5, 0)";
    let mut setup = Setup::new(&stack, BINARY, "unknown_transform", SetupOptions { schema, connector, ..OPTIONS });
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    assert_eq!(invalidator.rule_state("k:{id}").unwrap(), "unverified");
    cure(&mut pod, "keep stamp from public.t");
    let status = setup.deployment.command("status").arg("--socket").arg(&pod.socket).output().unwrap().stdout;
    assert!(
        String::from_utf8(status)
            .unwrap()
            .contains("unverified: k:{id} of public.t\n            cause: stamp cannot be judged")
    );

    let [saved, events] = ["profile.json", "events.json"].map(|name| setup.deployment.config.with_file_name(name));
    let report = check_report(&setup.deployment, &["--save-profile", saved.to_str().unwrap()]);
    assert_eq!([&report["rules"][0]["state"], &report["rules"][0]["example"]], ["unverified", "k:12.50"]);
    assert_exact_in(&mut setup, &mut pod, "k:12.50", "update t set v = 1");

    std::fs::write(&events, r#"{"op": "c", "after": {"id": "BOI="}, "source": {"schema": "public", "table": "t"}}"#)
        .unwrap();
    let explained = setup.deployment.command("explain").arg(&events).arg("--profile").arg(&saved).output().unwrap();
    assert!(String::from_utf8(explained.stdout).unwrap().contains(r#"{"key":"k:12.50","record":1}"#));
    assert!(!std::fs::read_to_string(saved).unwrap().contains("password"));
}
