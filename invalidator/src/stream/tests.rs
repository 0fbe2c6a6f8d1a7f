//! Tests of `Stream`, from the pitfalls that consumers of Debezium's streams have reported.

use std::rc::Rc;

use apache_avro::{Schema, types::Value as Avro, writer::datum::GenericDatumWriter};
use fenceline_config::{Config, ParseContext};
use fenceline_schemas::Invalidation;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::decode::{SchemaId, WriterSchema};

const REF: &str = "key = 'ref:{repo_id}/{name}'\nversion = 'version'\n";
const FULL: &str = "key = 'ref:{repo_id}/{name}'\nversion = 'version'\nold_row = 'full'\n";

/// Knows one Avro schema under every id from 1 to 9. Id 10 is out of reach.
struct OneSchema(String);

impl Schemas for OneSchema {
    fn get(&mut self, id: SchemaId) -> Result<Rc<WriterSchema>, DecodeError> {
        match id.number {
            1..=9 => Ok(Rc::new(WriterSchema::from_avro(std::slice::from_ref(&self.0))?)),
            10 => Err(DecodeError::NotYet("down".into())),
            _ => Err(Undecodable::from("unknown id").into()),
        }
    }
}

struct Partition {
    stream: Stream,
    schemas: OneSchema,
    headers: Vec<(&'static str, Vec<u8>)>,
    last: RecordKind,
}

fn partition(rule: &str) -> Partition {
    partition_of("", &format!("table = 'public.t'\n{rule}"), "db.public.t")
}

fn partition_of(source: &str, rule: &str, topic: &str) -> Partition {
    let text = format!(
        "[[source]]\nname = 'db'\ntopic_prefix = 'db'\nheartbeat_table = 'public.beat'\nproof = 'heartbeat'\n{source}\n[[rule]]\n{rule}"
    );
    let plan = SourcePlan::all(&Config::parse(&text, ParseContext::EMPTY).unwrap()).remove(0);
    assert!(plan.reads(topic));
    Partition {
        stream: Stream::new(plan, topic, None),
        schemas: OneSchema(String::new()),
        headers: Vec::new(),
        last: RecordKind::Change,
    }
}

impl Partition {
    fn bytes(&mut self, key: Option<&[u8]>, value: Option<&[u8]>) -> String {
        let headers =
            |name: &str| self.headers.iter().find(|(header, _)| *header == name).map(|(_, value)| value.as_slice());
        let mut outputs = Vec::new();
        self.last = self.stream.process(Message { key, value, headers: &headers }, &mut self.schemas, &mut outputs);
        let shown = outputs.iter().map(|RuleOutput { invalidation, widened, .. }| {
            let target = String::from_utf8_lossy(invalidation.target());
            match invalidation {
                Invalidation::Changed { version: Some(version), .. } => format!("{target}@{}", version.0),
                Invalidation::Changed { .. } => target.into_owned(),
                Invalidation::Deleted { .. } => format!("-{target}"),
                Invalidation::Prefix { .. } => {
                    format!("{target}*{}", widened.as_ref().map_or("", |(cause, _)| cause.name()))
                }
            }
        });
        shown.collect::<Vec<_>>().join(" ")
    }

    fn json(&mut self, key: Value, value: Value) -> String {
        let text = |value: Value| (!value.is_null()).then(|| value.to_string().into_bytes());
        self.bytes(text(key).as_deref(), text(value).as_deref())
    }

    fn change(&mut self, op: &str, before: Value, after: Value) -> String {
        self.json(json!({"id": 1}), envelope(op, before, after))
    }

    fn why(&self) -> &str {
        match &self.last {
            RecordKind::Undecodable(why) => &why.0,
            other => panic!("{other:?}"),
        }
    }
}

fn envelope(op: &str, before: Value, after: Value) -> Value {
    json!({"before": before, "after": after, "op": op, "source": {"schema": "public", "table": "t", "lsn": 5, "ts_ms": 1000}})
}

fn row(name: &str, version: i64) -> Value {
    json!({"id": 1, "repo_id": 7, "name": name, "version": version})
}

const NULL: Value = Value::Null;

#[test]
fn update_with_no_old_row_widens_and_disproves_a_full_old_row() {
    let mut partition = partition(FULL);
    assert_eq!(partition.change("u", NULL, row("a", 2)), "ref:*unknown_column");
    assert_eq!(partition.change("d", row("default", 1), NULL), "ref:*unknown_column");
    assert_eq!(partition.change("u", row("a", 2), row("a", 3)), "ref:7/a@3");
    assert_eq!(partition.change("d", row("a", 3), NULL), "-ref:7/a");
}

#[test]
fn unchanging_columns_narrow_the_widening() {
    assert_eq!(
        partition(&format!("{REF}unchanging = ['repo_id']")).change("u", NULL, row("a", 2)),
        "ref:7/*unknown_column"
    );
    assert_eq!(
        partition(&format!("{REF}unchanging = ['repo_id', 'name']")).change("u", NULL, row("a", 2)),
        "ref:7/a@2"
    );
}

#[test]
fn delete_with_made_up_values_never_names_a_key() {
    for rule in [REF, FULL] {
        assert_eq!(
            partition(rule).change("d", json!({"id": 1, "repo_id": 0, "name": "", "version": 1}), NULL),
            "ref:*unknown_column"
        );
        assert_eq!(
            partition(rule).change("d", json!({"id": 1, "repo_id": null, "name": null, "version": 0}), NULL),
            "ref:*unknown_column"
        );
    }
    assert_eq!(partition(FULL).change("d", json!({"id": 1, "repo_id": null, "name": null, "note": "real"}), NULL), "");
}

#[test]
fn delete_with_no_rows_and_lone_null_value_fall_back_on_the_key() {
    for (rule, expected) in [("key = 'repo:{id}'", "-repo:1"), (FULL, "ref:*unknown_column")] {
        let mut partition = partition(rule);
        assert_eq!(partition.change("d", NULL, NULL), expected);
        assert_eq!(partition.json(json!({"id": 1}), NULL), "", "it follows its delete");
        assert_eq!(partition.json(json!({"id": 1}), NULL), expected);
    }
    let mut partition = partition("key = 'repo:{id}'");
    partition.change("d", NULL, NULL);
    assert_eq!(partition.json(json!({"id": 2}), NULL), "-repo:2");
    assert_eq!(partition.bytes(None, None), "repo:*unknown_column");
}

#[test]
fn halves_of_a_primary_key_change_each_stand_alone() {
    let key = |name| json!({"repo_id": 7, "name": name});
    assert_eq!(partition(REF).json(key("new"), envelope("c", NULL, row("new", 5))), "ref:7/new@5");
    assert_eq!(partition(REF).json(key("old"), envelope("d", row("old", 0), NULL)), "-ref:7/old");
}

#[test]
fn two_rows_at_one_log_position_both_count() {
    let mut partition = partition(FULL);
    assert_eq!(["a", "b"].map(|name| partition.change("u", row(name, 1), row(name, 2))), ["ref:7/a@2", "ref:7/b@2"]);
}

#[test]
fn version_that_did_not_rise_is_none() {
    for version in [1, 2] {
        assert_eq!(partition(FULL).change("u", row("a", 2), row("a", version)), "ref:7/a");
    }
    let timed = "key = 'k:{id}'\nversion = 'version'\ntypes = { version = 'timestamp_us' }";
    assert_eq!(partition(timed).change("c", NULL, row("a", 9)), "k:1");
}

#[test]
fn placeholder_is_unknown_in_every_form() {
    let bytes_rule = "key = 'k:{id}/{name}'\ntypes = { name = 'bytes' }";
    assert_eq!(partition(REF).change("c", NULL, row("__debezium_unavailable_value", 1)), "ref:7/*unknown_column");
    assert_eq!(
        partition(bytes_rule).change("c", NULL, row("X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==", 1)),
        "k:1/*unknown_column"
    );
    for (setting, value) in [("gone", "gone"), ("hex:00ff", "AP8="), ("hex:00ff", "00ff")] {
        let mut partition = partition_of(
            &format!("unavailable_value_placeholder = '{setting}'"),
            &format!("table = 'public.t'\n{REF}"),
            "db.public.t",
        );
        assert_eq!(partition.change("c", NULL, row(value, 1)), "ref:7/*unknown_column");
    }
}

#[test]
fn default_that_may_stand_for_null_gives_its_key_no_version() {
    let fields = json!([
        {"field": "repo_id", "type": "int64"},
        {"field": "name", "type": "string", "optional": true, "default": "main"},
        {"field": "version", "type": "int64", "optional": true, "default": 100},
    ]);
    let schema = json!({"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": fields}]});
    let mut partition = partition(REF);
    let mut insert = |name, version| {
        partition.json(NULL, json!({"schema": schema, "payload": envelope("c", NULL, row(name, version))}))
    };
    assert_eq!([insert("dev", 3), insert("main", 3), insert("dev", 100)], ["ref:7/dev@3", "ref:7/main", "ref:7/dev"]);
}

#[test]
fn changed_json_schema_is_not_taken_for_the_last_one() {
    let mut partition = partition("key = 'k:{v}'");
    for (scale, expected) in [("1", "k:0.5"), ("1", "k:0.5"), ("2", "k:0.05")] {
        let field = json!({"field": "v", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": scale}});
        let schema = json!({"fields": [{"field": "after", "type": "struct", "fields": [field]}]});
        let value = format!(r#"{{"schema":{schema},"payload":{}}}"#, envelope("c", NULL, json!({"v": "BQ=="})));
        assert_eq!(partition.bytes(None, Some(value.as_bytes())), expected);
    }
}

#[test]
fn null_gives_no_key_and_values_are_not_template_text() {
    assert_eq!(partition(FULL).change("u", row("a", 1), json!({"repo_id": 7, "name": null})), "-ref:7/a");
    assert_eq!(partition(REF).change("c", NULL, row("{repo_id}\"\n", 1)), "ref:7/{repo_id}\"\n@1");
}

#[test]
fn functions_apply_to_parts_and_an_unknown_part_widens_to_before_them() {
    let rule = "key = 'c:{repo_id}:{sha256({id}:{lower({name})})}'";
    // printf '1:größe' | sha256sum
    assert_eq!(
        partition(rule).change("c", NULL, row("GRÖßE", 1)),
        "c:7:54585140086fb01aef8387a52c48d14723ead6f5a44ad7db90ea3ea6906ff951"
    );
    assert_eq!(partition(rule).change("c", NULL, row("İ", 1)), "c:7:*unknown_column");
    assert_eq!(partition(rule).change("c", NULL, json!({"id": 1, "repo_id": 7})), "c:7:*unknown_column");
}

#[test]
fn parent_rule_covers_its_children_on_delete_only() {
    let mut partition =
        partition("key = 'repo:{id}'\n[[rule]]\ntable = 'public.t'\nprefix = 'ref:{id}/'\non = ['delete']");
    assert_eq!(partition.change("u", NULL, row("a", 1)), "repo:1");
    assert_eq!(partition.change("d", NULL, NULL), "-repo:1 ref:1/*");
    assert_eq!(partition.json(NULL, envelope("t", NULL, NULL)), "ref:*truncate repo:*truncate");
}

#[test]
fn each_snapshot_widens_once_and_an_incremental_one_names_keys() {
    let mut partition = partition(REF);
    let mut read = |lsn, kind| {
        partition.json(NULL, json!({"op": "r", "after": row("a", 1), "source": {"lsn": lsn, "snapshot": kind}}))
    };
    assert_eq!(
        [read(1, "first"), read(1, "true"), read(2, "true"), read(2, "incremental")],
        ["ref:*snapshot", "", "ref:*snapshot", "ref:7/a"]
    );
}

#[test]
fn routed_topic_applies_each_rule_to_its_own_tables() {
    let rules = "table = 'public.event_*'\ntopic = 'all'\nkey = 'e:{id}'\n[[rule]]\ntable = 'public.t'\ntopic = 'all'\nkey = 't:{id}'";
    let mut partition = partition_of("", rules, "all");
    let mut insert = |table: Value| {
        partition.json(
            NULL,
            json!({"op": "c", "after": {"id": 1}, "source": {"db": "vcs", "schema": "public", "table": table}}),
        )
    };
    assert_eq!([json!("event_2026"), json!("t"), NULL, json!("other")].map(&mut insert), ["e:1", "t:1", "e:1 t:1", ""]);
    assert_eq!(partition.last, RecordKind::OtherTable);
    assert_eq!(
        partition_of("", "table = 'public.event_*'\nkey = 'e:{id}'", "db.public.event_2026").change(
            "c",
            NULL,
            row("a", 1)
        ),
        "e:1"
    );
}

#[test]
fn unwrapped_delete_is_seen_in_each_mode() {
    let (key, rule) = (json!({"id": 1}), "key = 'repo:{id}'\nversion = 'version'");
    let rewritten = json!({"id": 1, "version": 0, "__deleted": "true"});
    for records in [vec![rewritten.clone()], vec![rewritten, NULL], vec![NULL]] {
        let mut partition = partition(rule);
        assert_eq!(partition.json(key.clone(), row("a", 4)), "repo:1@4");
        assert_eq!(
            records.into_iter().map(|record| partition.json(key.clone(), record)).collect::<String>(),
            "-repo:1"
        );
    }
    let mut partition = partition(REF);
    assert_eq!(partition.json(key.clone(), row("a", 4)), "ref:*unknown_column");
    partition.headers.push(("__op", "c".into()));
    assert_eq!(partition.json(key, row("a", 4)), "ref:7/a@4");
}

#[test]
fn heartbeat_needs_the_databases_time_and_a_streamed_change() {
    let mut partition = partition_of("", &format!("table = 'public.t'\n{REF}"), "db.public.beat");
    partition.json(NULL, json!({"id": 1, "__op": "u", "__ts_ms": 5}));
    assert!(partition.why().contains("add.fields"));
    assert_eq!(
        partition.json(NULL, json!({"op": "r", "after": {}, "source": {"ts_ms": 5, "snapshot": "true"}})),
        "ref:*snapshot"
    );
    assert_eq!(partition.last, RecordKind::Change);
    for (value, position) in [
        (json!({"id": 1, "__op": "u", "__source_ts_ms": 5, "__source_sequence": "[\"8\",\"9\"]"}), LogPosition(0, 8)),
        (
            json!({"op": "u", "source": {"ts_ms": 5, "sequence": null, "file": "bin.000003", "pos": 157}}),
            LogPosition(3, 157),
        ),
        (
            json!({"op": "u", "source": {"ts_ms": 5, "commit_lsn": "00000027:00000758:0005"}}),
            LogPosition(0x27, 0x758_0005),
        ),
    ] {
        partition.json(NULL, value);
        assert!(
            matches!(&partition.last, RecordKind::Heartbeat { beat, .. } if beat.committed_ms == 5 && beat.position == Some(position))
        );
    }
}

#[test]
fn mongodb_documents_and_keys_are_read_as_rows() {
    let event =
        |op, after: Value| json!({"op": op, "before": null, "after": after, "source": {"connector": "mongodb"}});
    let document = r#"{"_id": {"$numberLong": "9007199254740993"}, "at": {"$date": 1772600767000}, "u": {"$binary": "ChssPQAAQACAAAAAAACrzQ==", "$type": "04"}}"#;
    let expected = "d:9007199254740993/2026-03-04T05:06:07Z/0a1b2c3d-0000-4000-8000-00000000abcd";
    assert_eq!(partition("key = 'd:{_id}/{at}/{u}'").json(NULL, event("c", document.into())), expected);
    for id in [r#"{"$oid": "67ab"}"#, r#""67ab""#] {
        assert_eq!(partition("key = 'd:{_id}'").json(json!({"id": id}), event("d", NULL)), "-d:67ab");
        assert_eq!(partition("key = 'd:{_id}'").json(json!({"id": id}), event("u", NULL)), "d:67ab");
    }
}

fn inserted(connector: &str, rule: &str, id: Value) -> String {
    partition(rule).json(NULL, json!({"op": "c", "after": {"id": id}, "source": {"connector": connector}}))
}

#[test]
fn value_with_two_spellings_gives_both_keys_where_no_catalog_decides() {
    let (plain, upper) = ("key = 'k:{id}'", "0A1B2C3D-0000-4000-8000-00000000ABCD");
    assert_eq!(inserted("mysql", plain, json!(-1)), "k:-1 k:18446744073709551615");
    assert_eq!(inserted("postgresql", plain, json!(-1)), "k:-1");
    assert_eq!(inserted("mysql", "key = 'k:{id}'\ntypes = { id = 'integer' }", json!(-1)), "k:-1");
    assert_eq!(inserted("sqlserver", plain, json!(upper)), format!("k:{upper} k:{}", upper.to_lowercase()));
    assert_eq!(inserted("postgresql", plain, json!(upper)), format!("k:{upper}"));
    assert_eq!(inserted("postgresql", plain, json!({"scale": 1, "value": "Dw=="})), "k:1.5 k:1.50*unknown_column");
    assert_eq!(inserted("mysql", "key = 'k:{id}{id}{id}/{id}'", json!(-1)).matches("/*unknown_column").count(), 8);
}

#[test]
fn what_mysqls_zero_date_arrives_as_widens() {
    let rule = "key = 'k:{id}'\ntypes = { id = 'date' }";
    assert_eq!(
        [NULL, json!(0), json!(1)].map(|id| inserted("mariadb", rule, id)),
        ["k:*unknown_column", "k:*unknown_column", "k:1970-01-02"]
    );
    assert_eq!([NULL, json!(0)].map(|id| inserted("postgresql", rule, id)), ["", "k:1970-01-01"]);
}

#[test]
fn rule_on_a_logical_name_takes_the_records_of_its_shards_where_no_catalog_decides() {
    let insert = |topic: &str, table: &str, row: Value| {
        let mut partition =
            partition_of("", &format!("table = 'public.orders'\ntopic = '{topic}'\nkey = 'o:{{id}}'"), topic);
        partition.json(NULL, json!({"op": "c", "after": row, "source": {"schema": "tenant", "table": table}}))
    };
    assert_eq!(insert("db.shop.orders", "shard_1", json!({"id": 1})), "o:1");
    assert_eq!(insert("all", "orders_1", json!({"id": 1})), "o:1");
    assert_eq!(insert("all", "orders_audit", json!({"at": 1})), "");
    assert_eq!(insert("all", "users", json!({"id": 1})), "");
}

#[test]
fn rule_for_updates_takes_both_halves_of_a_change_of_key() {
    let mut partition = partition("key = 'k:{id}'\non = ['update']");
    assert_eq!(partition.change("d", NULL, NULL), "");
    partition.headers.push(("__debezium.newkey", r#"{"id":2}"#.into()));
    assert_eq!(partition.change("d", NULL, NULL), "-k:1");
}

#[test]
fn unwrapped_mongodb_document_is_known_by_its_key() {
    let (mut partition, key) = (partition("key = 'd:{_id}'"), json!({"id": "67ab"}));
    assert_eq!(partition.json(key.clone(), json!({"_id": "67ab", "name": "a"})), "d:67ab");
    assert_eq!(partition.json(key, NULL), "-d:67ab");
    assert_eq!(partition.json(json!({"id": r#"{"$oid": "67ab"}"#}), NULL), "d:*unknown_column");
}

/// An insert, encoded by another implementation. With `before` null, its first byte is zero.
fn avro_insert(extra_field: Option<(&str, Avro)>) -> (String, Vec<u8>) {
    let extra =
        extra_field.as_ref().map(|(kind, _)| format!(r#"{{"name": "extra", "type": {kind}}},"#)).unwrap_or_default();
    let schema = format!(
        r#"{{"type": "record", "name": "Envelope", "namespace": "db.t", "fields": [
            {{"name": "before", "type": ["null", {{"type": "record", "name": "Value", "fields": [{extra}
                {{"name": "repo_id", "type": "long"}}, {{"name": "name", "type": "string"}}, {{"name": "version", "type": "int"}}]}}]}},
            {{"name": "after", "type": ["null", "Value"]}}, {{"name": "op", "type": "string"}}]}}"#
    );
    let fields = [("repo_id", Avro::Long(i64::MIN)), ("name", "größe".into()), ("version", Avro::Int(2))];
    let row = extra_field
        .map(|(_, value)| ("extra", value))
        .into_iter()
        .chain(fields)
        .map(|(name, value)| (name.to_owned(), value));
    let envelope = [
        ("before", Avro::Union(0, Avro::Null.into())),
        ("after", Avro::Union(1, Avro::Record(row.collect()).into())),
        ("op", "c".into()),
    ];
    let parsed = Schema::parse_str(&schema).unwrap();
    let writer = GenericDatumWriter::builder(&parsed).build().unwrap();
    (
        schema,
        writer.write_value_to_vec(Avro::Record(envelope.map(|(name, value)| (name.to_owned(), value)).into())).unwrap(),
    )
}

const AVRO_KEY: &str = "ref:-9223372036854775808/größe@2";

#[test]
fn avro_is_read_with_its_id_in_front_or_in_a_header() {
    let (schema, body) = avro_insert(None);
    assert_eq!(body[0], 0);
    let mut partition = partition(REF);
    partition.schemas.0 = schema;
    for framing in [&[0, 0, 0, 0, 3][..], &[0, 0, 0, 0, 0, 0, 0, 0, 3]] {
        assert_eq!(partition.bytes(None, Some(&[framing, &body].concat())), AVRO_KEY);
    }
    for header in [
        ("apicurio.value.globalId", 3_u64.to_be_bytes().to_vec()),
        ("apicurio.value.contentId", 3_u32.to_be_bytes().to_vec()),
    ] {
        partition.headers = vec![header];
        assert_eq!(partition.bytes(None, Some(&body)), AVRO_KEY);
    }
}

#[test]
fn avro_schema_may_gain_columns_of_any_type() {
    for extra in [
        (
            r#"{"type": "array", "items": ["null", "double"]}"#,
            Avro::Array(vec![Avro::Union(1, Avro::Double(1.5).into()); 3]),
        ),
        (r#"{"type": "map", "values": "float"}"#, Avro::Map([("a".to_owned(), Avro::Float(1.0))].into())),
        (r#"{"type": "fixed", "name": "F", "size": 2}"#, Avro::Fixed(2, vec![1, 2])),
        (r#"{"type": "enum", "name": "E", "symbols": ["a", "b"]}"#, Avro::Enum(1, "b".into())),
        (r#""boolean""#, Avro::Boolean(true)),
    ] {
        let (mut partition, (schema, body)) = (partition(REF), avro_insert(Some(extra)));
        let record = [&[0, 0, 0, 0, 2], &body[..]].concat();
        partition.schemas.0 = schema;
        assert_eq!(partition.bytes(None, Some(&record)), AVRO_KEY);
        partition.schemas.0 = avro_insert(None).0;
        let mislabelled = [&[0, 0, 0, 0, 1], &body[..]].concat();
        assert_eq!(partition.bytes(None, Some(&mislabelled)), "ref:*undecodable", "under the schema before");
    }
}

#[test]
fn registry_outage_holds_and_an_unknown_id_widens() {
    let mut partition = partition(REF);
    assert_eq!(partition.bytes(None, Some(&[0, 0, 0, 0, 10, 0])), "");
    assert_eq!(partition.last, RecordKind::NotYet("down".into()));
    assert_eq!(partition.bytes(Some(&[0, 0, 0, 0, 10, 0]), None), "");
    assert_eq!(partition.bytes(None, Some(&[0, 0, 0, 0, 11, 0])), "ref:*undecodable");
}

#[test]
fn framings_that_are_not_read_are_named() {
    let mut partition = partition(REF);
    partition.schemas.0 = "syntax = \"proto3\"; message Envelope {}".into();
    for (value, name) in [
        (&[&[3, 0][..], &[7; 20]].concat()[..], "Glue"),
        (&[0, 0, 0, 0, 1, 0, 8], "Protobuf"),
        (b"\x0a\x02hi", "Protobuf"),
        (b"{\"secret", "JSON"),
    ] {
        assert_eq!(partition.bytes(None, Some(value)), "ref:*undecodable");
        assert!(partition.why().contains(name) && !partition.why().contains("secret"), "{}", partition.why());
    }
}

proptest! {
    #[test]
    fn damaged_insert_still_invalidates_something(avro: bool, cut: bool, at: prop::sample::Index, byte: u8) {
        let (schema, body) = avro_insert(None);
        let mut value = if avro { [&[0, 0, 0, 0, 1], &body[..]].concat() } else { envelope("c", NULL, row("a", 1)).to_string().into_bytes() };
        let at = at.index(value.len());
        if cut { value.truncate(at) } else { value[at] = byte }
        let mut partition = partition(REF);
        partition.schemas.0 = schema;
        prop_assert!(!partition.bytes(None, Some(&value)).is_empty() || matches!(partition.last, RecordKind::NotYet(_)));
    }
}

#[test]
fn one_bulk_transaction_becomes_its_prefix_and_as_many_small_ones_do_not() {
    let shared = "[[namespace]]\nprefix = 'ref:'\nmode = 'shared'\n[shared_tier]\nnodes = ['redis://tier']";
    for (rows_per_commit, namespace, is_collapsed) in
        [(u32::MAX, "", true), (5000, "", false), (u32::MAX, shared, false)]
    {
        let mut partition = partition(&format!("{FULL}{namespace}"));
        let mut insert = |commit: u32| {
            let value =
                format!(r#"{{"op":"c","after":{{"repo_id":7,"name":"a","version":1}},"source":{{"ts_ms":{commit}}}}}"#);
            partition.bytes(None, Some(value.as_bytes()))
        };
        assert!((0..bulk::BULK_ROWS).all(|row| insert(row / rows_per_commit) == "ref:7/a@1"));
        let next = [(); 2].map(|()| insert(bulk::BULK_ROWS / rows_per_commit));
        assert_eq!(next, if is_collapsed { ["ref:*bulk_change", "ref:*"] } else { ["ref:7/a@1"; 2] });
        assert_eq!(Vec::from_iter((0..1024).map(|_| insert(99)))[1023], "ref:7/a@1");
    }
}
