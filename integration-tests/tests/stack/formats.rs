//! The formats of change events, from real converters and transforms.

use fenceline_integration_tests::{SchemaRegistry, SyntheticSource, eventually};

use super::*;

fn insert_and_delete(example: &mut Example, pod: &mut Pod) {
    assert_exact(pod, MAIN, || example.sql(INSERT_MAIN));
    assert_exact(pod, MAIN, || example.sql("delete from branch"));
}

#[test]
fn apicurios_converter_is_read_with_each_place_of_its_id() {
    let stack = Stack::shared();
    let registry = SchemaRegistry::start(None);
    let url = format!("{}/apis/registry/v2", registry.url);
    for (name, ids, settings) in [
        ("avro_header", "global", &[][..]),
        ("avro_long_id", "global", &[("headers.enabled", "false")]),
        (
            "avro_short_id",
            "content",
            &[("headers.enabled", "false"), ("as-confluent", "true"), ("use-id", "contentId")],
        ),
    ] {
        let mut overrides = Vec::new();
        for side in ["key", "value"] {
            overrides.push((format!("{side}.converter"), "io.apicurio.registry.utils.converter.AvroConverter"));
            let settings =
                [("url", url.as_str()), ("auto-register", "true")].into_iter().chain(settings.iter().copied());
            overrides.extend(settings.map(|(key, value)| (format!("{side}.converter.apicurio.registry.{key}"), value)));
        }
        let connector: Vec<_> = overrides.iter().map(|(key, value)| (key.as_str(), *value)).collect();
        let proof = format!("connect_url = '{}'\nschema_registry = '{url}'\nschema_ids = '{ids}'", stack.connect.url);
        let mut example = Example::new(
            &stack,
            BINARY,
            name,
            ExampleOptions { connector: &connector, proof: Some(&proof), ..ExampleOptions::default() },
        );
        let (_invalidator, [mut pod]) = example.start();
        assert_exact(&mut pod, MAIN, || example.sql(INSERT_MAIN));
        example.sql("alter table branch add column scores float[] default '{1.5}'");
        pod.catch_up();
        assert_exact(&mut pod, MAIN, || example.sql(UPDATE_MAIN));
    }
}

#[test]
fn registry_outage_holds_only_its_own_source_and_an_unknown_id_widens() {
    let stack = Stack::shared();
    let registry = SchemaRegistry::start(Some("Bearer sesame"));
    let columns = r#"[{"name": "repo_id", "type": "long"}, {"name": "name", "type": "string"}, {"name": "__op", "type": "string"}]"#;
    registry.insert(1, &format!(r#"{{"type": "record", "name": "Value", "fields": {columns}}}"#));
    let mut other = SyntheticSource::new(&stack, BINARY, "other", "", "");
    let second_source = "[freshness]\nmax_lag = '6s'\n[[namespace]]\nprefix = 'job:'\nttl = '1h'\n\
        [[source]]\nname = 'other'\ntopic_prefix = 'other'\nheartbeat_table = 'public.heartbeat'\nproof = 'heartbeat'\n\
        [[rule]]\nsource = 'other'\ntable = 'public.branch'\nkey = 'job:{name}'";
    let settings = format!("schema_registry = '{}'\nschema_registry_auth = {{ token = 'sesame' }}", registry.url);
    let mut source = SyntheticSource::new(&stack, BINARY, "held", &settings, second_source);
    source.start_heartbeats(std::time::Duration::ZERO);
    other.start_heartbeats(std::time::Duration::ZERO);
    let (invalidator, [mut pod]) = source.deployment.start_all();
    pod.write_local_all(&[MAIN, "ref:1/dev", "ref:9/bystander", "job:a", "job:b"], "old");

    registry.set_down(true);
    let avro = |id: u8, name: &str| [&[0, 0, 0, 0, id, 2, name.len() as u8 * 2], name.as_bytes(), b"\x02c"].concat();
    // The record is alone in its partition, so only the missing schema can hold the watermark back.
    source.topics.produce(&source.branch_topic, 0, "{}", &avro(1, "main"));
    assert_eq!(pod.until_status(MAIN, 503).json()["source"], "held");
    source.topics.produce(&source.branch_topic, 0, "{}", &avro(1, "dev"));
    other.write(0, "a");
    pod.until_status("job:a", 404);
    pod.assert_hit("job:b", "old");
    assert!(invalidator.metric("fenceline_invalidator_registry_waits_total", "held") > 0.0);

    registry.set_down(false);
    pod.catch_up();
    [MAIN, "ref:1/dev"].into_iter().for_each(|key| pod.assert_miss(key));
    pod.assert_hit("ref:9/bystander", "old");
    source.topics.produce(&source.branch_topic, 0, "{}", &avro(2, "main"));
    pod.until_status("ref:9/bystander", 404);
    assert_eq!(invalidator.metric("fenceline_invalidator_undecodable_records_total", ""), 1.0);
    assert!(!invalidator.process.log().contains("sesame"));
}

#[test]
fn unwrap_transform_is_read_in_each_delete_mode() {
    let stack = Stack::shared();
    for mode in ["rewrite", "rewrite-with-tombstone", "tombstone", "delete-to-tombstone"] {
        let connector = &[
            ("transforms", "unwrap"),
            ("transforms.unwrap.type", "io.debezium.transforms.ExtractNewRecordState"),
            ("transforms.unwrap.delete.tombstone.handling.mode", mode),
            ("transforms.unwrap.add.fields", "op,source.ts_ms,source.sequence"),
        ];
        let settings = ExampleOptions { connector, tables: &["repository"], ..ExampleOptions::default() };
        let mut example = Example::new(&stack, BINARY, &mode.replace('-', "_"), settings);
        let (invalidator, [mut pod]) = example.start();
        assert_exact(&mut pod, "repo:1", || example.sql("delete from repository"));
        assert_eq!(invalidator.widenings("unknown_column"), 0.0);
    }
}

#[test]
fn cloud_events_on_a_routed_topic_and_a_partitioned_table_are_read() {
    let stack = Stack::shared();
    let connector = &[
        ("value.converter", "io.debezium.converters.CloudEventsConverter"),
        ("transforms", "route"),
        ("transforms.route.type", "org.apache.kafka.connect.transforms.RegexRouter"),
        ("transforms.route.regex", r"routed\.public\.shard_.*"),
        ("transforms.route.replacement", "routed.shards"),
    ];
    let config = "[[rule]]\ntable = 'public.shard_*'\ntopic = 'routed.shards'\nkey = 'ref:shard/{id}'\n[[rule]]\ntable = 'public.event_*'\nkey = 'ref:event/{id}'";
    let mut example =
        Example::new(&stack, BINARY, "routed", ExampleOptions { connector, config, ..ExampleOptions::default() });
    let (_invalidator, [mut pod]) = example.start();
    insert_and_delete(&mut example, &mut pod);
    example.sql("create table shard_1 (id int primary key); create table shard_2 (id int primary key); insert into shard_1 values (1)");
    example.sql("create table event (id int primary key) partition by range (id); create table event_low partition of event default; insert into event values (1)");
    pod.catch_up();
    assert_exact(&mut pod, "ref:shard/2", || example.sql("insert into shard_2 values (2)"));
    assert_exact(&mut pod, "ref:event/1", || example.sql("delete from event"));
}

#[test]
fn exactly_once_connect_leaves_no_lag_behind_its_transaction_markers() {
    let stack = Stack::shared();
    let connect = stack.add_connect("eos", "exactly.once.source.support=enabled");
    let (connector, proof) = (&[("exactly.once.support", "required")], Some("offsets_topic = 'eos-offsets'"));
    let mut example = Example::new(
        &stack,
        BINARY,
        "exactly_once",
        ExampleOptions { connect: Some(&connect), connector, proof, ..ExampleOptions::default() },
    );
    let (_invalidator, [mut pod]) = example.start();
    assert_exact(&mut pod, MAIN, || example.sql(INSERT_MAIN));
    let offsets = || example.topics.end_offsets(&example.topic("branch")).iter().sum::<i64>();
    eventually("a marker follows the one change", || if offsets() == 2 { Ok(()) } else { Err(offsets()) });
    pod.catch_up();
}
