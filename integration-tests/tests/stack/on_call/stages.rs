//! Each stage of the pipeline is broken in turn.

use std::collections::BTreeSet;

use fenceline_integration_tests::SchemaRegistry;

use super::*;

impl Operator {
    /// Follows lag.md from its top to the stage's section, whose commands must print `sign`, and whose text must
    /// explain it.
    #[track_caller]
    fn diagnose(&self, stage: &str, sign: &str) {
        let start = RunbookStep::diagnosis("lag.md#find-the-late-stage").unwrap();
        let printed = eventually(&format!("lag.md leads to {stage}"), || {
            let printed = self.follow(&start);
            let seconds = |line: &str| line.split("=> ").nth(1)?.split(' ').next()?.parse::<f64>().ok();
            let lags = printed.lines().filter_map(|line| Some((seconds(line)?, line)));
            let worst = lags.max_by(|a, b| a.0.total_cmp(&b.0)).map_or("", |(_, line)| line);
            let agrees = printed.contains("state     stale")
                && printed.contains(&format!("stage {stage},"))
                && worst.contains(stage);
            if agrees { Ok(printed) } else { Err(printed) }
        });
        let directions = RunbookStep::section(&start.link).unwrap();
        let (_, target) = directions.split_once(&format!("[`{stage}`](")).unwrap();
        let link = format!("lag.md{}", target.split_once(')').unwrap().0);
        let found = self.follow(&RunbookStep::diagnosis(&link).unwrap());
        println!("{printed}{link}:\n{found}");
        assert!(found.contains(sign) && RunbookStep::section(&link).unwrap().contains(&format!("`{sign}`")), "{found}");
    }
}

fn assert_dashboards_have_data(prometheus: &Prometheus, pod: &mut Pod, mut write: impl FnMut()) {
    let dashboards = ["lag", "cache"]
        .map(|name| serde_json::from_str::<Value>(&read(&format!("deploy/dashboards/{name}.json"))).unwrap());
    let panels = dashboards.iter().flat_map(|dashboard| dashboard["panels"].as_array().unwrap());
    let queries =
        panels.flat_map(|panel| panel["targets"].as_array().unwrap()).map(|target| target["expr"].as_str().unwrap());
    let mut empty: Vec<_> = queries.map(|query| query.replace("$__rate_interval", "10s")).collect();
    println!("{} queries", empty.len());
    eventually("every query has data", || {
        write();
        for key in (0..20).map(|_| format!("ref:2/{}", fastrand::u32(..))) {
            pod.fill(&key, "value");
            pod.get(&key);
        }
        empty.retain(|query| !prometheus.query(query).iter().any(|(_, value)| value.is_finite()));
        if empty.is_empty() { Ok(()) } else { Err(empty.clone()) }
    });

    // The injector's metric is tested with the injector.
    let runbooks =
        fs::read_dir(repository("runbooks")).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap());
    let texts = runbooks.collect::<String>() + &read("deploy/alerts.yaml");
    let words = texts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in
        words.filter(|word| word.starts_with("fenceline_sidecar_") || word.starts_with("fenceline_invalidator_"))
    {
        assert!(!prometheus.query(name).is_empty(), "there is no metric {name}");
    }
}

#[test]
fn dashboards_have_data_the_right_alert_fires_and_the_runbooks_find_each_broken_stage() {
    let (stack, tier, registry) = (Stack::shared(), RedisTier::sentinel(), SchemaRegistry::start(None));
    let mut connect = stack.add_connect("on-call", "");
    let config = format!("{SHORT_LAG}\n{}", tier.config);
    let proof = format!("connect_url = '{}'\nschema_registry = '{}'", connect.url, registry.url);
    let settings =
        ExampleOptions { config: &config, proof: Some(&proof), connect: Some(&connect), ..ExampleOptions::default() };
    let mut example = Example::new(&stack, BINARY, "on_call", settings);
    let (invalidator, [other]) = example.start();
    let mut pod = example
        .deployment
        .pod_with(&[("FENCELINE_KAFKA_BROKERS", &format!("127.0.0.1:{}", stack.kafka.links[0].port))]);
    let prometheus = Prometheus::start(&[&invalidator.admin, &pod.node.admin, &other.node.admin]);
    let operator = Operator::new(&stack, "on_call", &connect.url, &prometheus, &invalidator, &pod);
    let firing = || {
        let alerts = prometheus.query("ALERTS{alertstate='firing'}").into_iter();
        alerts
            .map(|(labels, _)| format!("{} {}", labels["alertname"], labels["stage"]).replace('"', ""))
            .collect::<BTreeSet<_>>()
    };
    example.sql(INSERT_MAIN);
    pod.catch_up();
    assert_dashboards_have_data(&prometheus, &mut pod, || example.sql(UPDATE_MAIN));
    assert_eq!(firing(), BTreeSet::new());

    // A task that is paused just after a heartbeat never stores that offset, and then the later stage is named.
    eventually("the connector is paused with its offset stored", || {
        connect.control("on_call", "pause");
        std::thread::sleep(std::time::Duration::from_secs(4));
        let behind_s = invalidator.metric("fenceline_invalidator_stage_lag_seconds", "connect_offset");
        if behind_s > 0.0 {
            connect.control("on_call", "resume");
            pod.catch_up();
        }
        if behind_s > 0.0 { Err(behind_s) } else { Ok(()) }
    });
    operator.diagnose("database_to_kafka", "PAUSED");
    operator.follow(&RunbookStep::mitigation("lag.md#database-to-kafka").unwrap());
    pod.catch_up();

    stack.kafka.links[0].cut(true);
    operator.diagnose("bus_to_sidecar", "cannot read the bus");
    stack.kafka.links[0].cut(false);
    pod.catch_up();

    connect.kill();
    let expected = BTreeSet::from(["FencelineFailingClosed null", "FencelineLagHigh connect_offset"].map(String::from));
    eventually("the alerts fire", || if firing() == expected { Ok(()) } else { Err(firing()) });
    connect.start();
    pod.catch_up();
    eventually("the alerts end", || if firing().is_empty() { Ok(()) } else { Err(firing()) });

    registry.set_down(true);
    example.topics.produce(&example.topic("branch"), 0, "{}", b"\0\0\0\0\x07row");
    operator.diagnose("invalidator_backlog", "held for want of a schema");
    registry.set_down(false);
    pod.catch_up();

    connect.restart_with("offset.flush.interval.ms=3600000");
    operator.diagnose("connect_offset", "standing");
}
