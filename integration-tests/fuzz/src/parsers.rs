//! Each public function feeds arbitrary bytes to one parser and to the code that uses its result, and panics if an
//! invariant is broken. It returns whether the parser accepted the bytes.

use std::{
    collections::HashMap,
    rc::Rc,
    sync::{Arc, LazyLock, atomic::AtomicU64},
};

use fenceline_config::{Config, ParseContext};
use fenceline_core::{Clocks, Moment, snapshot::Reader};
use fenceline_invalidator::cores::{
    DecodeError, Message, RecordKind, SchemaId, Schemas, SourcePlan, Stream, Undecodable, WriterSchema,
};
use fenceline_schemas::{BusId, Cause, Position, Record, Report, stamp::TierEntry, template::Template};
use fenceline_sidecar::Offline;

const MAX_VALUE_BYTES: usize = 64 << 10;
pub(crate) const SNAPSHOT_START: &[u8] = b"fenceline snapshot\n\x01\0\0\0";
const CLOCKS: Clocks = Clocks { now: Moment::START, unix_ms: 1_800_000_000_000 };

fn config(text: &str) -> Config {
    Config::parse(text, ParseContext::EMPTY).expect("it is valid")
}

/// A sidecar with no bus. Its gate is closed, so only `ref:` and the immutable keys accept fills.
static SIDECAR: LazyLock<Offline> = LazyLock::new(|| {
    let text = "[sidecar]\nmemory = '48MiB'\n[[namespace]]\nprefix = 'ref:'\nwhen_stale = 'bounded'";
    Offline::new(&config(text)).expect("it needs no server")
});

/// The first byte sets the size of the chunks in which the rest arrives. Returns the rest, and that size.
fn split_chunk_size(input: &[u8]) -> (&[u8], usize) {
    input.split_first().map_or((input, 1), |(&size, rest)| (rest, usize::from(size).pow(2).max(1 + rest.len() / 256)))
}

pub fn resp(input: &[u8]) -> bool {
    let (bytes, chunk_bytes) = split_chunk_size(input);
    let replies = SIDECAR.resp(bytes, chunk_bytes);
    assert!(replies.is_empty() || (b"+-:$*%_=".contains(&replies[0]) && replies.ends_with(b"\r\n")));
    !replies.starts_with(b"-")
}

pub fn http(input: &[u8]) -> bool {
    let (bytes, chunk_bytes) = split_chunk_size(input);
    let replies = SIDECAR.http(bytes, chunk_bytes);
    assert!(replies.is_empty() || replies.starts_with(b"HTTP/1.1 "));
    !replies.starts_with(b"HTTP/1.1 4") || replies.starts_with(b"HTTP/1.1 404")
}

/// A schema registry that holds the schemas of the captured events.
struct CapturedSchemas;

impl Schemas for CapturedSchemas {
    fn get(&mut self, id: SchemaId) -> Result<Rc<WriterSchema>, DecodeError> {
        thread_local!(static SCHEMAS: HashMap<u64, Rc<WriterSchema>> = {
            let all: HashMap<u64, serde_json::Value> = serde_json::from_str(include_str!("../../captures/avro-schemas.json")).expect("it is JSON");
            all.into_iter().map(|(id, schema)| (id, Rc::new(WriterSchema::from_avro(&[schema.to_string()]).expect("it is Avro")))).collect()
        });
        SCHEMAS.with(|schemas| schemas.get(&id.number).cloned()).ok_or_else(|| Undecodable::from("unknown").into())
    }
}

/// Reads the input as a change event: one byte for the key's length, the key, and the value.
pub fn event(input: &[u8]) -> bool {
    static CONFIG: LazyLock<Config> = LazyLock::new(|| {
        config(
            "[[source]]\nname = 'db'\ntopic_prefix = 'db'\nheartbeat_table = 'public.beat'\nproof = 'heartbeat'
             [[rule]]\ntable = 'public.branch'\nkey = 'ref:{repo_id}/{sha256({lower({name})})}'\nversion = 'version'
             [[rule]]\ntable = 'public.branch'\nprefix = 'list:{id}:'\nold_row = 'full'",
        )
    });
    let Some((key, value)) = input.split_first().and_then(|(&length, rest)| rest.split_at_checked(length.into()))
    else {
        return false;
    };
    let [key, value] = [key, value].map(|bytes| Some(bytes).filter(|bytes| !bytes.is_empty()));
    let (message, plan, mut outcomes) =
        (Message { key, value, headers: &|_| None }, SourcePlan::all(&CONFIG).remove(0), Vec::new());
    let seen =
        Stream::new(plan.clone(), "db.public.branch", None).process(message, &mut CapturedSchemas, &mut outcomes);
    let covers = |prefix: &[u8]| outcomes.iter().any(|outcome| outcome.invalidation.target() == prefix);
    assert!(!matches!(seen, RecordKind::Undecodable(_)) || (covers(b"ref:") && covers(b"list:")));
    let is_accepted = !covers(b"ref:");
    assert!(
        outcomes.iter().all(|outcome| [&b"ref:"[..], b"list:"]
            .iter()
            .any(|start| outcome.invalidation.target().starts_with(start)))
    );
    Stream::new(plan, "db.public.beat", None).process(message, &mut CapturedSchemas, &mut outcomes);
    is_accepted
}

/// Reads the input as a template, and as a whole configuration.
pub fn template(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let (template, config) = (text.parse::<Template>(), Config::parse(text, ParseContext::EMPTY));
    if let Ok(template) = &template {
        assert!(template.columns().all(|column| text.contains(column)) && template.fixed_start().len() <= text.len());
    }
    if let Err(faults) = &config {
        assert!(!faults.to_string().is_empty());
    }
    template.is_ok() || config.is_ok()
}

/// Reads the input as a bus record, as a coverage header, and as an entry of the shared tier.
pub fn bus_record(input: &[u8]) -> bool {
    let (record, entry) = (Record::decode(input), TierEntry::decode(input, MAX_VALUE_BYTES));
    if let Ok(record) = &record {
        assert_eq!(Record::decode(&record.encode()).ok().as_ref(), Some(record));
        SIDECAR.cache().apply(Position { bus: BusId(1), offset: 1 }, record, CLOCKS);
    }
    if let Some(stamped) = &entry {
        assert_eq!(
            TierEntry::decode(&stamped.stamp.encode(stamped.value.as_deref(), &stamped.dependencies), MAX_VALUE_BYTES),
            entry
        );
    }
    let report = |name: &str| Report { source: name.into(), watermark: None, cause: Cause::None, provenance: None };
    let mut covering = Record { reports: vec![report("vcs"), report("ci")], ..Record::default() };
    covering.read_coverage_header(input);
    SIDECAR.cache().apply(Position { bus: BusId(1), offset: 1 }, &covering, CLOCKS);
    record.is_ok() || entry.is_some() || covering.coverage_header().is_some()
}

/// Reads the input as a snapshot file, and as the contents of a well-formed compressed frame in one.
pub fn snapshot(input: &[u8]) -> bool {
    let framed = [SNAPSHOT_START, &zstd::encode_all(input, -5).expect("it is in memory")].concat();
    let mut is_accepted = false;
    for reader in [input, &framed].into_iter().filter_map(|file| Reader::new(file).ok()) {
        let read = reader.read(CLOCKS.now, MAX_VALUE_BYTES, |saved| {
            assert!(saved.value.as_ref().is_none_or(|value| value.len() <= MAX_VALUE_BYTES));
            SIDECAR.cache().snapshot().restore(&saved, CLOCKS.now);
        });
        is_accepted |= read.is_ok();
    }
    is_accepted
}

/// Reads the input as the memory of a map, at a time when the entries of `clients/map.v2.bin` are valid.
pub fn map(input: &[u8]) -> bool {
    let words: Vec<_> = input.as_chunks().0.iter().map(|&word| AtomicU64::new(u64::from_ne_bytes(word))).collect();
    let Some(reader) = fenceline_map::Reader::open(Arc::new(words)) else { return false };
    let keys =
        ["ref:1/main", "ref:7/main", "ref:8/main", "ref:absent", "gated", "page:kept", "traced", ""].map(str::as_bytes);
    let hits = keys.map(|key| {
        let _ = reader.epoch(key);
        reader.get(key, || 1_000_000_000)
    });
    assert!(hits.iter().flatten().flat_map(|hit| &hit.value).all(|value| value.len() < input.len()));
    hits.iter().any(Option::is_some)
}
